//! The parsers of requests and of replies.

use picket_proto::resp::{Frame, FrameScanner, Limits, Protocol, Reply, RequestParser};
use rand::Rng;
use rand::rngs::StdRng;

use crate::fuzz;
use crate::mutate::mutate;

const REQUESTS: &[u8] =
    b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$12\r\nhello\r\nworld\r\nECHO \"a\\x41 b\" 'c\\'d'\r\n*0\r\n\r\nPING\n*1\r\n$0\r\n\r\n";

const REPLIES: &[u8] =
    b"*4\r\n+OK\r\n:-12\r\n$3\r\nabc\r\n%1\r\n,1.5\r\n~2\r\n#t\r\n_\r\n>2\r\n=7\r\ntxt:abc\r\n(123\r\n\
    -ERR no\r\n$-1\r\n*-1\r\n|1\r\n+a\r\n+b\r\n:1\r\n";

/// The requests in `input`, and whether an error ended them, when bytes arrive `step()` at a time.
fn requests(
    mut input: Vec<u8>,
    limits: Limits,
    mut step: impl FnMut() -> usize,
) -> (Vec<Vec<Vec<u8>>>, bool) {
    let (mut parser, mut found, mut start, mut end) = (RequestParser::default(), Vec::new(), 0, 0);
    loop {
        let mut spans = Vec::new();
        match parser.parse(&mut input[start..end], limits, &mut spans) {
            Ok(Some(request)) => {
                let bytes = &input[start..end][..request.len];
                found.push(spans.iter().map(|span| span.of(bytes).to_vec()).collect());
                start += request.len;
            }
            Ok(None) if end < input.len() => end = input.len().min(end + step()),
            outcome => return (found, outcome.is_err()),
        }
    }
}

fn mutated(valid: &[u8], rng: &mut StdRng) -> Vec<u8> {
    let mut input = valid.to_vec();
    mutate(&mut input, rng);
    input
}

#[test]
fn requests_parse_alike_however_they_are_cut() {
    fuzz(
        5000,
        || (),
        |(), rng| {
            let (input, limits) =
                (mutated(REQUESTS, rng), Limits { max_bulk_bytes: 1 << 20, authenticated: rng.random() });
            let whole = requests(input.clone(), limits, || input.len());
            assert_eq!(
                requests(input.clone(), limits, || rng.random_range(1..9)),
                whole,
                "{}",
                input.escape_ascii()
            );
        },
    );
}

#[test]
fn replies_scan_as_they_parse_and_write_back() {
    fuzz(
        5000,
        || (),
        |(), rng| {
            let input = mutated(REPLIES, rng);
            let mut rest = &input[..];
            while let Ok(Some((frame, length))) = Frame::parse(rest) {
                let mut scanner = FrameScanner::default();
                let scanned = (1..=rest.len()).find_map(|end| scanner.scan(&rest[..end]).unwrap());
                assert_eq!(scanned, Some(length), "{}", rest.escape_ascii());
                let mut written = Vec::new();
                frame.write(&mut Reply::new(&mut written, Protocol::Resp3));
                assert_eq!(Frame::parse(&written).unwrap().map(|(_, length)| length), Some(written.len()));
                rest = &rest[length..];
            }
        },
    );
}
