//! Finds the arguments of requests in a read buffer, without copying them.

use std::ops::Range;

use crate::number::parse_i64;
use crate::words;

/// The longest inline command, and the longest line that declares a length.
const MAX_LINE_BYTES: usize = 64 * 1024;

/// Where an argument lies, counted from the start of its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u32,
    pub end: u32,
}

impl Span {
    #[inline]
    pub fn of(self, request: &[u8]) -> &[u8] {
        &request[self.start as usize..self.end as usize]
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// `proto-max-bulk-len`.
    pub max_bulk_bytes: usize,
    /// Until this holds, only requests of the size that logging in needs are read.
    pub authenticated: bool,
}

impl Default for Limits {
    fn default() -> Self {
        Self { max_bulk_bytes: 512 << 20, authenticated: true }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProtocolError {
    #[error("Protocol error: invalid multibulk length")]
    ArrayLength,
    #[error("Protocol error: invalid bulk length")]
    BulkLength,
    #[error("Protocol error: unauthenticated multibulk length")]
    UnauthenticatedArrayLength,
    #[error("Protocol error: unauthenticated bulk length")]
    UnauthenticatedBulkLength,
    #[error("Protocol error: too big mbulk count string")]
    LongArrayLine,
    #[error("Protocol error: too big bulk count string")]
    LongBulkLine,
    #[error("Protocol error: too big inline request")]
    LongInline,
    #[error("Protocol error: unbalanced quotes in request")]
    UnbalancedQuotes,
    #[error("Protocol error: expected '$', got '{}'", char::from(*.0))]
    ExpectedBulk(u8),
    #[error("Protocol error: invalid CRLF in request")]
    MissingLineEnd,
    #[error("Protocol error: a request is limited to 4 GiB")]
    TooLarge,
}

impl ProtocolError {
    /// Whether the same bytes would be read from a client that has logged in.
    pub fn is_about_login(self) -> bool {
        matches!(self, Self::UnauthenticatedArrayLength | Self::UnauthenticatedBulkLength)
    }
}

/// A whole request at the front of the input. It may have no arguments, and then needs no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    pub len: usize,
    /// An inline request was unquoted in place, so its bytes are no longer fit to pass on.
    pub inline: bool,
}

/// Remembers how far an unfinished request was read, so that each byte is looked at once.
#[derive(Default)]
pub struct RequestParser {
    unfinished: Option<Box<(Progress, Vec<Span>)>>,
}

#[derive(Clone, Copy)]
struct Progress {
    position: usize,
    missing_args: usize,
}

impl RequestParser {
    /// Reads the request at the front of `input` and appends its arguments to `spans`.
    ///
    /// After `Ok(None)`, call again with the same bytes and more. Memory grows only with bytes received.
    #[inline]
    pub fn parse(
        &mut self,
        input: &mut [u8],
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Option<Request>, ProtocolError> {
        if self.unfinished.is_some() {
            return self.resume(input, limits, spans);
        }
        match input.first() {
            None => return Ok(None),
            Some(b'*') => {}
            Some(_) => return parse_inline(input, spans),
        }
        let line = length_line(input, 1, ProtocolError::ArrayLength, ProtocolError::LongArrayLine)?;
        let Some((count, position)) = line else { return Ok(None) };
        if count > i64::from(i32::MAX) {
            return Err(ProtocolError::ArrayLength);
        }
        if count > 10 && !limits.authenticated {
            return Err(ProtocolError::UnauthenticatedArrayLength);
        }
        let mut progress = Progress { position, missing_args: count.max(0) as usize };
        let first = spans.len();
        let request =
            read_bulks(input, limits, &mut progress, spans).inspect_err(|_| spans.truncate(first))?;
        if request.is_none() {
            self.unfinished = Some(Box::new((progress, spans.split_off(first))));
        }
        Ok(request)
    }

    /// Where the argument that is arriving says that it lies, after `parse` gave `Ok(None)` for `input`.
    pub fn awaited_argument(&self, input: &[u8]) -> Option<Range<usize>> {
        let from = Some(self.unfinished.as_ref()?.0.position + 1).filter(|from| *from <= input.len())?;
        let (len, start) =
            length_line(input, from, ProtocolError::BulkLength, ProtocolError::LongBulkLine).ok()??;
        Some(start..start + u32::try_from(len).ok()? as usize)
    }

    #[cold]
    fn resume(
        &mut self,
        input: &[u8],
        limits: Limits,
        spans: &mut Vec<Span>,
    ) -> Result<Option<Request>, ProtocolError> {
        let Some((progress, found)) = self.unfinished.as_deref_mut() else { return Ok(None) };
        let request = read_bulks(input, limits, progress, found)?;
        if request.is_some() {
            spans.append(found);
            self.unfinished = None;
        }
        Ok(request)
    }
}

#[inline]
fn read_bulks(
    input: &[u8],
    limits: Limits,
    progress: &mut Progress,
    spans: &mut Vec<Span>,
) -> Result<Option<Request>, ProtocolError> {
    while progress.missing_args > 0 {
        match input.get(progress.position) {
            None => return Ok(None),
            Some(b'$') => {}
            Some(&other) => return Err(ProtocolError::ExpectedBulk(other)),
        }
        let line = length_line(
            input,
            progress.position + 1,
            ProtocolError::BulkLength,
            ProtocolError::LongBulkLine,
        )?;
        let Some((len, start)) = line else { return Ok(None) };
        if len as u64 > limits.max_bulk_bytes as u64 || len < 0 {
            return Err(ProtocolError::BulkLength);
        }
        if len > 16384 && !limits.authenticated {
            return Err(ProtocolError::UnauthenticatedBulkLength);
        }
        let end = u32::try_from(start as u64 + len as u64).map_err(|_| ProtocolError::TooLarge)?;
        match input.get(end as usize..end as usize + 2) {
            None => return Ok(None),
            Some(b"\r\n") => {}
            Some(_) => return Err(ProtocolError::MissingLineEnd),
        }
        spans.push(Span { start: start as u32, end });
        progress.position = end as usize + 2;
        progress.missing_args -= 1;
    }
    Ok(Some(Request { len: progress.position, inline: false }))
}

/// The number at `from` and the position after its line.
#[inline(always)]
fn length_line(
    input: &[u8],
    from: usize,
    invalid: ProtocolError,
    too_long: ProtocolError,
) -> Result<Option<(i64, usize)>, ProtocolError> {
    let digit = |byte: u8| i64::from(byte - b'0');
    match input[from..] {
        [ones @ b'0'..=b'9', b'\r', b'\n', ..] => Ok(Some((digit(ones), from + 3))),
        [tens @ b'1'..=b'9', ones @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Ok(Some((digit(tens) * 10 + digit(ones), from + 4)))
        }
        ref rest => match memchr::memchr(b'\r', rest) {
            None if rest.len() > MAX_LINE_BYTES => Err(too_long),
            Some(end) if end + 1 < rest.len() => {
                let number = parse_i64(&rest[..end]).filter(|_| rest[end + 1] == b'\n').ok_or(invalid)?;
                Ok(Some((number, from + end + 2)))
            }
            _ => Ok(None),
        },
    }
}

fn parse_inline(input: &mut [u8], spans: &mut Vec<Span>) -> Result<Option<Request>, ProtocolError> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(MAX_LINE_BYTES)]) else {
        return if input.len() >= MAX_LINE_BYTES { Err(ProtocolError::LongInline) } else { Ok(None) };
    };
    let (mut start, request) = (0, Request { len: end + 1, inline: true });
    if memchr::memchr2(b'"', b'\'', &input[..end]).is_none() {
        for word in input[..end].split(u8::is_ascii_whitespace) {
            spans.extend(
                (!word.is_empty()).then_some(Span { start: start as u32, end: (start + word.len()) as u32 }),
            );
            start += word.len() + 1;
        }
        return Ok(Some(request));
    }
    // Unquoting never lengthens a line, so the words fit where it was.
    for word in words::split(&input[..end]).map_err(|_| ProtocolError::UnbalancedQuotes)? {
        input[start..start + word.len()].copy_from_slice(&word);
        spans.push(Span { start: start as u32, end: (start + word.len()) as u32 });
        start += word.len();
    }
    Ok(Some(request))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resp::encode_command;
    use proptest::collection::vec;
    use proptest::prelude::*;

    fn parse_in_chunks(
        stream: &[u8],
        chunk: usize,
        limits: Limits,
    ) -> Result<Vec<Vec<Vec<u8>>>, ProtocolError> {
        let (mut parser, mut buffer, mut requests) = (RequestParser::default(), Vec::new(), Vec::new());
        for piece in stream.chunks(chunk) {
            buffer.extend_from_slice(piece);
            let mut spans = Vec::new();
            while let Some(request) = parser.parse(&mut buffer, limits, &mut spans)? {
                requests.push(spans.drain(..).map(|span| span.of(&buffer).to_vec()).collect());
                buffer.drain(..request.len);
            }
        }
        Ok(requests)
    }

    #[test]
    fn inline_commands_are_unquoted() {
        let requests = parse_in_chunks(b"SET \"a b\" c\r\n\r\nPING\n", 3, Limits::default()).unwrap();
        assert_eq!(requests, [vec![&b"SET"[..], b"a b", b"c"], vec![], vec![b"PING"]]);
    }

    #[test]
    fn an_unfinished_argument_tells_its_place() {
        let request = b"*2\r\n$1\r\na\r\n$100\r\nbc";
        for (len, expected) in [(2, None), (8, Some(8..9)), (11, None), (14, None), (19, Some(17..117))] {
            let (mut parser, mut input) = (RequestParser::default(), request[..len].to_vec());
            assert_eq!(parser.parse(&mut input, Limits::default(), &mut Vec::new()), Ok(None));
            assert_eq!(parser.awaited_argument(&input), expected, "after {len} bytes");
        }
    }

    #[test]
    fn malformed_frames_are_named() {
        let cases: [(&[u8], _); 6] = [
            (b"*x\r\n", ProtocolError::ArrayLength),
            (b"*3000000000\r\n", ProtocolError::ArrayLength),
            (b"*1\r\n$-1\r\n", ProtocolError::BulkLength),
            (b"*1\r\n$600000000\r\n", ProtocolError::BulkLength),
            (b"*1\r\nfoo\r\n", ProtocolError::ExpectedBulk(b'f')),
            (b"*1\r\n$1\r\nabc", ProtocolError::MissingLineEnd),
        ];
        for (input, error) in cases {
            assert_eq!(parse_in_chunks(input, 100, Limits::default()), Err(error));
        }
    }

    #[test]
    fn strangers_get_small_limits() {
        let limits = Limits { authenticated: false, ..Limits::default() };
        assert_eq!(parse_in_chunks(b"*11\r\n", 9, limits), Err(ProtocolError::UnauthenticatedArrayLength));
        assert_eq!(
            parse_in_chunks(b"*1\r\n$20000\r\n", 9, limits),
            Err(ProtocolError::UnauthenticatedBulkLength)
        );
    }

    proptest! {
        #[test]
        fn any_split_gives_the_same_requests(
            commands in vec(vec(vec(any::<u8>(), 0..120), 0..12), 0..5),
            chunk in 1..300usize,
        ) {
            let mut stream = Vec::new();
            commands.iter().for_each(|command| encode_command(&mut stream, command));
            prop_assert_eq!(parse_in_chunks(&stream, chunk, Limits::default()).unwrap(), commands);
        }
    }
}
