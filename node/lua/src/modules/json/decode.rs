use std::borrow::Cow;

use super::{DECODE_DEPTH, DECODE_INVALID};
use crate::modules::MAX_NESTING;
use crate::vm::{Raise, Stack};

pub fn decode(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    super::expect_one_argument(stack)?;
    let text = stack.text_argument(1)?;
    if text.get(..2).is_some_and(|start| start.contains(&0)) {
        return Err(Raise::message("JSON parser does not support UTF-16 or UTF-32"));
    }
    let settings = stack.push_bound_value();
    let mut decoder = Decoder {
        // A zero byte ends the text, as it does for the C library whose users rely on that.
        text: text.split(|&byte| byte == 0).next().unwrap_or_default(),
        position: 0,
        token_start: 0,
        max_depth: DECODE_DEPTH.get(stack, settings).min(MAX_NESTING),
        loose_numbers: DECODE_INVALID.get(stack, settings) == 1,
    };
    let first = decoder.token();
    decoder.value(stack, first, 0)?;
    match decoder.token() {
        Token::End => Ok(1),
        other => Err(decoder.unexpected(&other, "the end")),
    }
}

enum Token<'a> {
    /// One of `{}[]:,`.
    Mark(u8),
    String(Cow<'a, [u8]>),
    Number(f64),
    Boolean(bool),
    Null,
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    text: &'a [u8],
    position: usize,
    token_start: usize,
    max_depth: usize,
    /// Whether to take infinities, NaN, hexadecimal, a plus sign and leading zeros.
    loose_numbers: bool,
}

impl<'a> Decoder<'a> {
    fn value(&mut self, stack: &mut Stack<'_>, token: Token<'_>, depth: usize) -> Result<(), Raise> {
        stack.reserve(2)?;
        stack.check_memory()?;
        match token {
            Token::String(text) => stack.push_bytes(&text),
            Token::Number(number) => stack.push_number(number),
            Token::Boolean(value) => stack.push_boolean(value),
            Token::Null => stack.push_null(),
            Token::Mark(b'[' | b'{') if depth >= self.max_depth => {
                let (depth, position) = (depth + 1, self.position);
                let complaint =
                    format!("Found too many nested data structures ({depth}) at character {position}");
                return Err(Raise::message(complaint));
            }
            Token::Mark(b'[') => self.array(stack, depth + 1)?,
            Token::Mark(b'{') => self.object(stack, depth + 1)?,
            other => return Err(self.unexpected(&other, "value")),
        }
        Ok(())
    }

    fn array(&mut self, stack: &mut Stack<'_>, depth: usize) -> Result<(), Raise> {
        let table = stack.push_table(0, 0);
        for position in 1.. {
            match self.token() {
                Token::Mark(b']') if position == 1 => break,
                token => self.value(stack, token, depth)?,
            }
            stack.set_element(table, position);
            match self.token() {
                Token::Mark(b',') => {}
                Token::Mark(b']') => break,
                other => return Err(self.unexpected(&other, "comma or array end")),
            }
        }
        Ok(())
    }

    fn object(&mut self, stack: &mut Stack<'_>, depth: usize) -> Result<(), Raise> {
        let table = stack.push_table(0, 0);
        for field in 1usize.. {
            match self.token() {
                Token::Mark(b'}') if field == 1 => break,
                Token::String(name) => stack.push_bytes(&name),
                other => return Err(self.unexpected(&other, "object key string")),
            }
            match self.token() {
                Token::Mark(b':') => {}
                other => return Err(self.unexpected(&other, "colon")),
            }
            let token = self.token();
            self.value(stack, token, depth)?;
            stack.set_entry(table)?;
            match self.token() {
                Token::Mark(b',') => {}
                Token::Mark(b'}') => break,
                other => return Err(self.unexpected(&other, "comma or object end")),
            }
        }
        Ok(())
    }

    fn unexpected(&self, token: &Token<'_>, expected: &str) -> Raise {
        let found = match token {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(_) => "T_COMMA",
            Token::String(_) => "T_STRING",
            Token::Number(_) => "T_NUMBER",
            Token::Boolean(_) => "T_BOOLEAN",
            Token::Null => "T_NULL",
            Token::End => "T_END",
            Token::Invalid(problem) => problem,
        };
        Raise::message(format!("Expected {expected} but found {found} at character {}", self.token_start + 1))
    }

    fn rest(&self) -> &'a [u8] {
        &self.text[self.position..]
    }

    fn token(&mut self) -> Token<'a> {
        self.position += span(self.rest(), |byte| b" \t\r\n".contains(byte));
        self.token_start = self.position;
        let (token, length) = match self.rest() {
            [] => (Token::End, 0),
            [mark @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (Token::Mark(*mark), 1),
            [b'"', ..] => return self.string(),
            [b't', b'r', b'u', b'e', ..] => (Token::Boolean(true), 4),
            [b'f', b'a', b'l', b's', b'e', ..] => (Token::Boolean(false), 5),
            [b'n', b'u', b'l', b'l', ..] => (Token::Null, 4),
            rest @ [first, ..] => match number(rest) {
                Some((number, length)) if self.loose_numbers || is_standard(&rest[..length]) => {
                    (Token::Number(number), length)
                }
                _ if *first == b'-' || first.is_ascii_digit() => (Token::Invalid("invalid number"), 0),
                _ => (Token::Invalid("invalid token"), 0),
            },
        };
        self.position += length;
        token
    }

    fn string(&mut self) -> Token<'a> {
        self.position += 1;
        let mut unescaped = Vec::new();
        loop {
            let (plain, rest) = self.rest().split_at(span(self.rest(), |byte| !b"\"\\".contains(byte)));
            self.position += plain.len();
            if rest.first() == Some(&b'"') && unescaped.is_empty() {
                self.position += 1;
                return Token::String(plain.into());
            }
            unescaped.extend(plain);
            let escape = match rest {
                [] => Err("unexpected end of string"),
                [b'"', ..] => {
                    self.position += 1;
                    return Token::String(unescaped.into());
                }
                [_, b'u', ..] => unicode_escape(rest).ok_or("invalid unicode escape code"),
                [_, byte @ (b'"' | b'\\' | b'/'), ..] => Ok((char::from(*byte), 2)),
                [_, b'b', ..] => Ok(('\x08', 2)),
                [_, b't', ..] => Ok(('\t', 2)),
                [_, b'n', ..] => Ok(('\n', 2)),
                [_, b'f', ..] => Ok(('\x0c', 2)),
                [_, b'r', ..] => Ok(('\r', 2)),
                _ => Err("invalid escape code"),
            };
            match escape {
                Ok((character, length)) => {
                    unescaped.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    self.position += length;
                }
                Err(problem) => {
                    self.token_start = self.position;
                    return Token::Invalid(problem);
                }
            }
        }
    }
}

fn span(text: &[u8], belongs: impl Fn(&u8) -> bool) -> usize {
    text.iter().take_while(|byte| belongs(byte)).count()
}

/// Reads `\uXXXX`, or two of them for a surrogate pair. Returns the character and the bytes read.
fn unicode_escape(text: &[u8]) -> Option<(char, usize)> {
    let units = text.chunks_exact(6).map_while(|escape| {
        let mut unit = [0; 2];
        hex::decode_to_slice(escape.strip_prefix(b"\\u")?, &mut unit).ok()?;
        Some(u16::from_be_bytes(unit))
    });
    let character = char::decode_utf16(units).next()?.ok()?;
    Some((character, 6 * character.len_utf16()))
}

/// Reads the longest number that starts the text. Returns it and its length.
fn number(text: &[u8]) -> Option<(f64, usize)> {
    let sign = usize::from(matches!(text.first(), Some(b'+' | b'-')));
    let body = &text[sign..];
    let starts_with =
        |word: &&str| body.get(..word.len()).is_some_and(|b| b.eq_ignore_ascii_case(word.as_bytes()));
    if starts_with(&"0x") && body.get(2).is_some_and(u8::is_ascii_hexdigit) {
        let digits = body[2..].iter().map_while(|&byte| char::from(byte).to_digit(16));
        let (size, count) =
            digits.fold((0.0, 0), |(size, count), digit| (size * 16.0 + f64::from(digit), count + 1));
        return Some((if text[0] == b'-' { -size } else { size }, sign + 2 + count));
    }
    let length = match body.first()? {
        b'.' if sign == 0 => return None,
        b'0'..=b'9' | b'.' => decimal_length(body),
        _ => ["infinity", "inf", "nan"].into_iter().find(starts_with)?.len(),
    };
    Some((str::from_utf8(&text[..sign + length]).ok()?.parse().ok()?, sign + length))
}

fn decimal_length(text: &[u8]) -> usize {
    let digits_from = |start: usize| span(&text[start..], u8::is_ascii_digit);
    let mut end = digits_from(0);
    if text.get(end) == Some(&b'.') {
        end += 1 + digits_from(end + 1);
    }
    let exponent = match text[end..] {
        [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => end + 2,
        [b'e' | b'E', b'0'..=b'9', ..] => end + 1,
        _ => return end,
    };
    exponent + digits_from(exponent)
}

fn is_standard(number: &[u8]) -> bool {
    match number.strip_prefix(b"-").unwrap_or(number) {
        [b'0', b'0'..=b'9' | b'x' | b'X', ..] => false,
        digits => digits.first().is_some_and(u8::is_ascii_digit),
    }
}
