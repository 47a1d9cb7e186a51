//! Small changes to valid input, of the kinds that break parsers.

use rand::Rng;
use rand::rngs::StdRng;
use rand::seq::IndexedRandom;

/// Numbers at the edges of the types that may hold them, and near misses.
pub const EDGES: &[&str] = &[
    "",
    "0",
    "-0",
    "1",
    "-1",
    "2",
    "64",
    "255",
    "65536",
    "2147483647",
    "-2147483648",
    "4294967295",
    "4294967296",
    "4611686018427387904",
    "9223372036854775806",
    "9223372036854775807",
    "-9223372036854775807",
    "-9223372036854775808",
    "18446744073709551615",
    "18446744073709551616",
    "18446744073709551615-18446744073709551615",
    "#9223372036854775807",
    "1e308",
    "-1e308",
    "5e-324",
    "inf",
    "-inf",
    "nan",
    "é",
];

const BYTES: &[u8] = b"\x00\x01\x02\x3f\x40\x7f\x80\x81\xc0\xc3\xe0\xf0\xf4\xfe\xff\r\n \"'\\*$-";

/// Makes one to a few changes.
pub fn mutate(bytes: &mut Vec<u8>, rng: &mut StdRng) {
    for _ in 0..rng.random_range(1..=3) {
        let start = rng.random_range(0..=bytes.len());
        let upto = |length: usize| start..bytes.len().min(start + length);
        let old = bytes.get(start).copied().unwrap_or_default();
        let (range, new) = match rng.random_range(0..10) {
            0 => (upto(1), vec![old ^ 1 << rng.random_range(0..8)]),
            1 => (upto(1), vec![old.wrapping_add_signed(if rng.random() { 1 } else { -1 })]),
            2 => (upto(1), vec![rng.random_range(0..32)]),
            3 | 4 => (upto(rng.random_range(0..=1)), Vec::from_iter(BYTES.choose(rng).copied())),
            5 => (upto(rng.random_range(1..16)), Vec::new()),
            6 => {
                let from = rng.random_range(0..=bytes.len());
                (
                    upto(rng.random_range(0..8)),
                    bytes[from..bytes.len().min(from + rng.random_range(1..24))].to_vec(),
                )
            }
            7 => {
                let length = 1 << rng.random_range(1..=3);
                (upto(length), vec![if rng.random() { 0xff } else { 0 }; length])
            }
            // A 64-bit length, as RDB writes one.
            8 => (upto(1), [&[0x81][..], &(u64::MAX >> rng.random_range(0..40)).to_be_bytes()].concat()),
            _ => {
                let digits = bytes[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
                (upto(digits), edge(rng))
            }
        };
        bytes.splice(range, new);
    }
}

pub fn edge(rng: &mut StdRng) -> Vec<u8> {
    EDGES[rng.random_range(0..EDGES.len())].into()
}
