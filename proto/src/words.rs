//! Lines of quoted words, as in inline commands, configuration files and `MONITOR`.

use std::fmt::Write;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("Unbalanced quotes")]
pub struct UnbalancedQuotes;

/// Splits at white space. Double quotes take `\n` and `\xff` escapes; single quotes take only `\'`.
pub fn split(line: &[u8]) -> Result<Vec<Vec<u8>>, UnbalancedQuotes> {
    let mut words = Vec::new();
    let mut rest = line.trim_ascii_start();
    while !rest.is_empty() {
        let plain = rest.iter().take_while(|b| !b.is_ascii_whitespace() && !b"\"'".contains(b)).count();
        let mut word = rest[..plain].to_vec();
        rest = &rest[plain..];
        if let [quote @ (b'"' | b'\''), inside @ ..] = rest {
            rest = read_quoted(*quote, inside, &mut word)?;
        }
        words.push(word);
        rest = rest.trim_ascii_start();
    }
    Ok(words)
}

fn read_quoted<'a>(quote: u8, mut rest: &'a [u8], word: &mut Vec<u8>) -> Result<&'a [u8], UnbalancedQuotes> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|value| value as u8);
    loop {
        let (byte, used) = match (quote, rest) {
            (_, []) => return Err(UnbalancedQuotes),
            (_, [end, after @ ..]) if *end == quote => {
                let ends_word = after.first().is_none_or(u8::is_ascii_whitespace);
                return if ends_word { Ok(after) } else { Err(UnbalancedQuotes) };
            }
            (b'"', [b'\\', b'x', high, low, ..]) if let Some((high, low)) = hex(high).zip(hex(low)) => {
                (high << 4 | low, 4)
            }
            (b'"', [b'\\', escaped, ..]) => {
                (ESCAPES.iter().find(|(letter, _)| letter == escaped).map_or(*escaped, |(_, byte)| *byte), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, ..]) => (*byte, 1),
        };
        word.push(byte);
        rest = &rest[used..];
    }
}

const ESCAPES: [(u8, u8); 7] =
    [(b'n', b'\n'), (b'r', b'\r'), (b't', b'\t'), (b'a', 7), (b'b', 8), (b'"', b'"'), (b'\\', b'\\')];

/// One line of printable ASCII in double quotes, which [`split`] reads back. Safe to put in a log.
pub fn quote(word: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in word {
        match ESCAPES.iter().find(|(_, escaped)| *escaped == byte) {
            Some((letter, _)) => text.extend(['\\', char::from(*letter)]),
            None if (b' '..=b'~').contains(&byte) => text.push(char::from(byte)),
            None => drop(write!(text, "\\x{byte:02x}")),
        }
    }
    text + "\""
}

/// The word itself if [`split`] would read it back, and otherwise its quoted form.
pub fn quote_if_needed(word: &str) -> String {
    let plain = !word.is_empty() && word.bytes().all(|b| b.is_ascii_graphic() && !b"\"'\\".contains(&b));
    if plain { word.to_owned() } else { quote(word.as_bytes()) }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn quotes_group_and_escape() {
        let words = split(br#" set "a b\x41\n" 'it\'s' "" "#).unwrap();
        assert_eq!(words, [&b"set"[..], b"a bA\n", b"it's", b""]);
        assert_eq!(split(br#"set "a"#), Err(UnbalancedQuotes));
        assert_eq!(split(br#"set "a"b"#), Err(UnbalancedQuotes));
    }

    proptest! {
        #[test]
        fn quoted_words_read_back(word: Vec<u8>) {
            prop_assert_eq!(split(quote(&word).as_bytes()).unwrap(), [word]);
        }
    }
}
