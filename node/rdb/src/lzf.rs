//! LZF, RDB's string compression.
//!
//! Written here because the `lzf` crate clears half a megabyte for every string it compresses and
//! allocates whatever length a compressed string claims.
//!
//! The stream is a series of tokens. A first byte below 32 announces that many literal bytes plus one.
//! Otherwise its top three bits are a match length less two (7: add the next byte), and its low five
//! bits with one more byte are the distance less one.

use crate::error::{Cause, Result, ensure};

const MAX_LITERALS: usize = 32;
const MAX_DISTANCE: usize = 1 << 13;
const MAX_MATCH: usize = 264;
const TABLE_BITS: u32 = 13;
/// Above this, a claimed length is checked against the tokens before any memory is reserved for it.
const TRUSTED_LEN: usize = 64 << 10;
const DAMAGED: &str = "damaged LZF string";

pub(crate) struct Compressor {
    /// Where each hash of four bytes was last seen. It is never cleared: an entry left by an earlier
    /// string is only a bad guess, and guesses are verified.
    seen: Box<[u32; 1 << TABLE_BITS]>,
}

impl Compressor {
    pub fn new() -> Self {
        Self { seen: Box::new([0; 1 << TABLE_BITS]) }
    }

    /// Replaces the contents of `out`, which may end up longer than `input`.
    pub fn compress(&mut self, input: &[u8], out: &mut Vec<u8>) {
        out.clear();
        let word_at = |at: usize| input.get(at..)?.first_chunk().copied().map(u32::from_le_bytes);
        let (mut at, mut literals_from) = (0, 0);
        while let Some(word) = word_at(at) {
            let seen = &mut self.seen[(word.wrapping_mul(0x9E37_79B1) >> (32 - TABLE_BITS)) as usize];
            let guess = std::mem::replace(seen, at as u32) as usize;
            if guess >= at || at - guess > MAX_DISTANCE || word_at(guess) != Some(word) {
                // The longer nothing matches, the faster we skip: random data costs little.
                at += 1 + ((at - literals_from) >> 4).min(32);
                continue;
            }
            let pairs = input[guess..].iter().zip(&input[at..]).take(MAX_MATCH);
            let len = pairs.take_while(|(earlier, here)| earlier == here).count();
            push_literals(&input[literals_from..at], out);
            push_match(len, at - guess, out);
            at += len;
            literals_from = at;
        }
        push_literals(&input[literals_from..], out);
    }
}

fn push_literals(literals: &[u8], out: &mut Vec<u8>) {
    for run in literals.chunks(MAX_LITERALS) {
        out.push(run.len() as u8 - 1);
        out.extend_from_slice(run);
    }
}

fn push_match(len: usize, distance: usize, out: &mut Vec<u8>) {
    let [high, low] = (distance as u16 - 1).to_be_bytes();
    match len - 2 {
        short @ ..7 => out.extend_from_slice(&[(short as u8) << 5 | high, low]),
        long => out.extend_from_slice(&[7 << 5 | high, (long - 7) as u8, low]),
    }
}

enum Token<'a> {
    Literals(&'a [u8]),
    Match { len: usize, distance: usize },
}

impl<'a> Token<'a> {
    #[inline]
    fn split_off(input: &mut &'a [u8]) -> Option<Self> {
        let first = usize::from(*input.split_off_first()?);
        if first < MAX_LITERALS {
            return input.split_off(..=first).map(Self::Literals);
        }
        let extra = if first >> 5 == 7 { usize::from(*input.split_off_first()?) } else { 0 };
        let low = usize::from(*input.split_off_first()?);
        Some(Self::Match { len: (first >> 5) + extra + 2, distance: ((first & 31) << 8 | low) + 1 })
    }

    fn len(&self) -> usize {
        match self {
            Self::Literals(bytes) => bytes.len(),
            Self::Match { len, .. } => *len,
        }
    }
}

/// Replaces the contents of `out` with the `claimed_len` bytes that `input` stands for.
pub(crate) fn decompress(mut input: &[u8], claimed_len: usize, out: &mut Vec<u8>) -> Result<()> {
    if claimed_len > TRUSTED_LEN {
        let mut rest = input;
        let len: usize = std::iter::from_fn(|| Token::split_off(&mut rest)).map(|token| token.len()).sum();
        ensure(len == claimed_len, DAMAGED)?;
    }
    out.clear();
    out.reserve(claimed_len);
    while !input.is_empty() {
        let token = Token::split_off(&mut input).ok_or(Cause::Malformed(DAMAGED))?;
        ensure(token.len() <= claimed_len - out.len(), DAMAGED)?;
        match token {
            Token::Literals(bytes) => out.extend_from_slice(bytes),
            Token::Match { len, distance } => {
                let from = out.len().checked_sub(distance).ok_or(Cause::Malformed(DAMAGED))?;
                let end = out.len() + len;
                // A match that overlaps itself repeats a pattern, which doubles with each copy.
                while out.len() < end {
                    let step = (out.len() - from).min(end - out.len());
                    out.extend_from_within(from..from + step);
                }
            }
        }
    }
    ensure(out.len() == claimed_len, DAMAGED)
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn repetitive() -> impl Strategy<Value = Vec<u8>> {
        let run = (vec(any::<u8>(), 1..40), 1..30usize).prop_map(|(pattern, times)| pattern.repeat(times));
        vec(run, 1..8).prop_map(|runs| runs.concat())
    }

    proptest! {
        #[test]
        fn round_trips_and_agrees_with_another_implementation(inputs in vec(repetitive(), 1..3)) {
            let (mut compressor, mut packed, mut plain) = (Compressor::new(), Vec::new(), Vec::new());
            for input in inputs {
                compressor.compress(&input, &mut packed);
                decompress(&packed, input.len(), &mut plain).unwrap();
                prop_assert_eq!(&plain, &input);
                prop_assert_eq!(&::lzf::decompress(&packed, input.len()).unwrap(), &input);
            }
        }

        #[test]
        fn noise_yields_the_claimed_length_or_an_error(noise in vec(any::<u8>(), 0..64), len in 0..300usize) {
            let mut plain = Vec::new();
            prop_assert!(decompress(&noise, len, &mut plain).is_err() || plain.len() == len);
        }
    }

    #[test]
    fn a_lying_length_reserves_nothing() {
        let mut plain = Vec::new();
        assert!(decompress(&[0, b'a', 0xE0, 0xFF, 0], 1 << 40, &mut plain).is_err());
        assert_eq!(plain.capacity(), 0);
    }
}
