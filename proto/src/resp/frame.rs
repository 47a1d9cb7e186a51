//! Replies as the side that asked sees them.

use super::Reply;
use crate::number::parse_i64;

const MAX_DEPTH: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub enum Frame {
    Simple(String),
    Error(String),
    Integer(i64),
    Bulk(Vec<u8>),
    /// RESP3's null, or RESP2's null bulk string.
    Null,
    NullArray,
    Boolean(bool),
    Double(f64),
    BigNumber(String),
    Verbatim([u8; 3], Vec<u8>),
    Array(Vec<Frame>),
    Set(Vec<Frame>),
    Push(Vec<Frame>),
    Map(Vec<(Frame, Frame)>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FrameError {
    #[error("the reply is not valid RESP")]
    Malformed,
    #[error("the reply nests more than {MAX_DEPTH} levels deep")]
    TooDeep,
}

/// One element without its children.
struct Token<'a> {
    kind: u8,
    /// A line's text or a string's bytes; `None` for a RESP2 null.
    body: Option<&'a [u8]>,
    children: u64,
    len: usize,
}

#[inline]
fn token(input: &[u8]) -> Result<Option<Token<'_>>, FrameError> {
    let Some(&kind) = input.first() else { return Ok(None) };
    if !b"$+:*-_%~>,#(=!|".contains(&kind) {
        return Err(FrameError::Malformed);
    }
    let Some(newline) = input.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
    let line = input[1..newline].strip_suffix(b"\r").ok_or(FrameError::Malformed)?;
    let mut token = Token { kind, body: Some(line), children: 0, len: newline + 1 };
    if b"+:-_,#(".contains(&kind) {
        return Ok(Some(token));
    }
    let count = parse_i64(line).filter(|count| *count < 1 << 40).ok_or(FrameError::Malformed)?;
    match (kind, u64::try_from(count)) {
        (_, Err(_)) => token.body = None,
        (b'$' | b'=' | b'!', Ok(len)) => {
            let Some(body) = input.get(token.len..token.len + len as usize + 2) else { return Ok(None) };
            token.len += body.len();
            token.body = Some(body.strip_suffix(b"\r\n").ok_or(FrameError::Malformed)?);
        }
        (b'%', Ok(pairs)) => token.children = pairs * 2,
        // Attributes come before the reply that they describe.
        (b'|', Ok(pairs)) => token.children = pairs * 2 + 1,
        (_, Ok(len)) => token.children = len,
    }
    Ok(Some(token))
}

/// Finds where a reply ends without building it, looking at each element once.
#[derive(Default)]
pub struct FrameScanner {
    position: usize,
    missing: u64,
}

impl FrameScanner {
    /// The length of the reply at the front of `input`. After `Ok(None)`, call again with more bytes.
    #[inline]
    pub fn scan(&mut self, input: &[u8]) -> Result<Option<usize>, FrameError> {
        self.missing = self.missing.max(1);
        while self.missing > 0 {
            let Some(token) = token(&input[self.position..])? else { return Ok(None) };
            self.position += token.len;
            self.missing = (self.missing - 1).checked_add(token.children).ok_or(FrameError::Malformed)?;
        }
        Ok(Some(std::mem::take(&mut self.position)))
    }
}

impl Frame {
    /// The reply at the front of `input` and its length, or `None` if it has not all arrived.
    pub fn parse(input: &[u8]) -> Result<Option<(Frame, usize)>, FrameError> {
        let Some(len) = FrameScanner::default().scan(input)? else { return Ok(None) };
        Ok(Some((Self::read(&mut &input[..len], 0)?, len)))
    }

    fn read(input: &mut &[u8], depth: usize) -> Result<Frame, FrameError> {
        use FrameError::Malformed;
        if depth > MAX_DEPTH {
            return Err(FrameError::TooDeep);
        }
        let Token { kind, body, children, len } = token(input)?.ok_or(Malformed)?;
        *input = &input[len..];
        let Some(body) = body else { return Ok(if kind == b'*' { Frame::NullArray } else { Frame::Null }) };
        let text = || String::from_utf8_lossy(body).into_owned();
        let mut items = Vec::new();
        for _ in 0..children {
            items.push(Self::read(input, depth + 1)?);
        }
        Ok(match (kind, body) {
            (b'+', _) => Frame::Simple(text()),
            (b'-' | b'!', _) => Frame::Error(text()),
            (b':', _) => Frame::Integer(parse_i64(body).ok_or(Malformed)?),
            (b'$', _) => Frame::Bulk(body.to_vec()),
            (b'_', _) => Frame::Null,
            (b'#', _) => Frame::Boolean(body == b"t"),
            (b',', _) => Frame::Double(text().parse().map_err(|_| Malformed)?),
            (b'(', _) => Frame::BigNumber(text()),
            (b'=', [a, b, c, b':', text @ ..]) => Frame::Verbatim([*a, *b, *c], text.to_vec()),
            (b'*', _) => Frame::Array(items),
            (b'~', _) => Frame::Set(items),
            (b'>', _) => Frame::Push(items),
            (b'%', _) => Frame::Map(into_pairs(items)),
            (b'|', _) => items.pop().ok_or(Malformed)?,
            _ => return Err(Malformed),
        })
    }

    pub fn write(&self, reply: &mut Reply<'_>) {
        match self {
            Frame::Simple(text) => reply.simple(text),
            Frame::Error(text) => reply.error(text),
            Frame::Integer(value) => reply.integer(*value),
            Frame::Bulk(bytes) => reply.bulk(bytes),
            Frame::Null => reply.null(),
            Frame::NullArray => reply.null_array(),
            Frame::Boolean(value) => reply.boolean(*value),
            Frame::Double(value) => reply.double(*value),
            Frame::BigNumber(digits) => reply.big_number(digits),
            Frame::Verbatim(format, text) => reply.verbatim(*format, text),
            Frame::Array(items) => reply.array(items.len()),
            Frame::Set(items) => reply.set(items.len()),
            Frame::Push(items) => reply.push(items.len()),
            Frame::Map(pairs) => {
                reply.map(pairs.len());
                pairs.iter().flat_map(|(key, value)| [key, value]).for_each(|item| item.write(reply));
            }
        }
        self.as_list().unwrap_or_default().iter().for_each(|item| item.write(reply));
    }

    /// The bytes of any kind of string but an error.
    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Frame::Simple(text) => Some(text.as_bytes()),
            Frame::Bulk(bytes) | Frame::Verbatim(_, bytes) => Some(bytes),
            _ => None,
        }
    }

    pub fn as_str(&self) -> Option<&str> {
        std::str::from_utf8(self.as_bytes()?).ok()
    }

    /// An integer, or a string that holds one.
    pub fn as_integer(&self) -> Option<i64> {
        if let Frame::Integer(value) = self { Some(*value) } else { parse_i64(self.as_bytes()?) }
    }

    pub fn as_error(&self) -> Option<&str> {
        if let Frame::Error(text) = self { Some(text) } else { None }
    }

    /// The elements of an array, set or push.
    pub fn as_list(&self) -> Option<&[Frame]> {
        if let Frame::Array(items) | Frame::Set(items) | Frame::Push(items) = self {
            Some(items)
        } else {
            None
        }
    }

    /// Looks `name` up in a map, or in the flat array that RESP2 uses for one.
    pub fn get(&self, name: &str) -> Option<&Frame> {
        let named = |key: &Frame| key.as_str() == Some(name);
        match self {
            Frame::Map(pairs) => pairs.iter().find(|(key, _)| named(key)).map(|(_, value)| value),
            _ => self.as_list()?.chunks_exact(2).find(|pair| named(&pair[0])).map(|pair| &pair[1]),
        }
    }
}

fn into_pairs(items: Vec<Frame>) -> Vec<(Frame, Frame)> {
    let mut items = items.into_iter();
    std::iter::from_fn(|| items.next().zip(items.next())).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::Protocol;

    const EVERY_KIND: &[u8] =
        b"*9\r\n+OK\r\n-ERR x\r\n:-7\r\n_\r\n#t\r\n,1.5\r\n(12\r\n=5\r\ntxt:a\r\n%1\r\n$1\r\nk\r\n~1\r\n>0\r\n";

    #[test]
    fn a_reply_is_written_back_as_it_was_read() {
        let (frame, len) = Frame::parse(EVERY_KIND).unwrap().unwrap();
        let mut out = Vec::new();
        frame.write(&mut Reply::new(&mut out, Protocol::Resp3));
        assert_eq!((&out[..], len), (EVERY_KIND, EVERY_KIND.len()));
    }

    #[test]
    fn the_scanner_resumes_at_any_byte() {
        let mut scanner = FrameScanner::default();
        for len in 0..EVERY_KIND.len() {
            assert_eq!(scanner.scan(&EVERY_KIND[..len]), Ok(None));
        }
        assert_eq!(scanner.scan(EVERY_KIND), Ok(Some(EVERY_KIND.len())));
    }

    #[test]
    fn hostile_replies_cost_nothing() {
        assert_eq!(Frame::parse(b"*99999999999\r\n"), Ok(None));
        assert_eq!(Frame::parse(b"HTTP/1.1"), Err(FrameError::Malformed));
        assert_eq!(Frame::parse(("*1\r\n".repeat(9999) + "_\r\n").as_bytes()), Err(FrameError::TooDeep));
    }
}
