//! Writing of RDB's lengths and strings.
//!
//! Encoding happens where the data lives and must be quick, so a [`Chunk`] only notes which strings
//! are worth compressing. A [`Packer`], on any thread, does the compression.

use std::ops::Range;

use crate::format::prefix;
use crate::lzf::Compressor;

const SHORTEST_COMPRESSED: usize = 21;

pub(crate) fn push_number(out: &mut Vec<u8>, number: u64) {
    if number < 1 << 6 {
        out.push(number as u8);
    } else if number < 1 << 14 {
        out.extend_from_slice(&[prefix::LEN_14 | (number >> 8) as u8, number as u8]);
    } else if let Ok(number) = u32::try_from(number) {
        out.push(prefix::LEN_32);
        out.extend_from_slice(&number.to_be_bytes());
    } else {
        out.push(prefix::LEN_64);
        out.extend_from_slice(&number.to_be_bytes());
    }
}

/// Valid RDB bytes, not yet compressed.
#[derive(Default)]
pub struct Chunk {
    bytes: Vec<u8>,
    long_strings: Vec<LongString>,
}

struct LongString {
    prefix_at: usize,
    text: Range<usize>,
}

impl Chunk {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub(crate) fn is_compressible(&self) -> bool {
        !self.long_strings.is_empty()
    }

    pub(crate) fn byte(&mut self, byte: u8) {
        self.bytes.push(byte);
    }

    pub(crate) fn raw(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    pub(crate) fn number(&mut self, number: u64) {
        push_number(&mut self.bytes, number);
    }

    pub(crate) fn time_ms(&mut self, time_ms: u64) {
        self.raw(&time_ms.to_le_bytes());
    }

    pub(crate) fn string(&mut self, text: &[u8]) {
        if let Some(integer) = picket_proto::number::parse_i64(text).and_then(|n| i32::try_from(n).ok()) {
            return self.integer(integer);
        }
        let prefix_at = self.len();
        self.number(text.len() as u64);
        if text.len() >= SHORTEST_COMPRESSED {
            self.long_strings.push(LongString { prefix_at, text: self.len()..self.len() + text.len() });
        }
        self.raw(text);
    }

    fn integer(&mut self, integer: i32) {
        let (prefix, width) = match integer {
            -0x80..0x80 => (prefix::INT_8, 1),
            -0x8000..0x8000 => (prefix::INT_16, 2),
            _ => (prefix::INT_32, 4),
        };
        self.byte(prefix);
        self.raw(&integer.to_le_bytes()[..width]);
    }
}

/// Turns chunks into their stored form.
pub struct Packer {
    compressor: Option<Compressor>,
    compressed: Vec<u8>,
}

impl Packer {
    pub fn new(compress: bool) -> Self {
        Self { compressor: compress.then(Compressor::new), compressed: Vec::new() }
    }

    pub fn pack(&mut self, chunk: Chunk) -> Vec<u8> {
        let Some(compressor) = &mut self.compressor else { return chunk.bytes };
        let (mut out, mut copied) = (Vec::new(), 0);
        for LongString { prefix_at, text } in chunk.long_strings {
            compressor.compress(&chunk.bytes[text.clone()], &mut self.compressed);
            if self.compressed.len() + 4 >= text.len() {
                continue;
            }
            out.extend_from_slice(&chunk.bytes[copied..prefix_at]);
            out.push(prefix::LZF);
            push_number(&mut out, self.compressed.len() as u64);
            push_number(&mut out, text.len() as u64);
            out.extend_from_slice(&self.compressed);
            copied = text.end;
        }
        if copied == 0 {
            return chunk.bytes;
        }
        out.extend_from_slice(&chunk.bytes[copied..]);
        out
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::Input;

    fn text() -> impl Strategy<Value = Vec<u8>> {
        let integer = (any::<i64>(), 0..64u32).prop_map(|(n, shift)| (n >> shift).to_string().into_bytes());
        prop_oneof![integer, vec(any::<u8>(), 0..80), vec(b'0'..b'2', 0..300)]
    }

    proptest! {
        #[test]
        fn numbers_and_strings_round_trip(items in vec((any::<u64>(), 0..64u32, text()), 0..8), compress: bool) {
            let mut chunk = Chunk::default();
            for (number, shift, text) in &items {
                chunk.number(number >> shift);
                chunk.string(text);
            }
            let bytes = Packer::new(compress).pack(chunk);
            let mut input = Input::from_bytes(&bytes);
            for (number, shift, text) in &items {
                prop_assert_eq!(input.number().unwrap(), number >> shift);
                prop_assert_eq!(input.string().unwrap(), text);
            }
            prop_assert_eq!(input.offset(), bytes.len() as u64);
        }
    }
}
