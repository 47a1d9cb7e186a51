//! Strings as arrays of bits. Bit 0 is the highest of the first byte, and bits past the end are zero.

use std::ops::Range;

pub fn get(bytes: &[u8], offset: u64) -> bool {
    bytes.get((offset / 8) as usize).is_some_and(|byte| byte << (offset % 8) & 0x80 != 0)
}

/// How many of the bits are set. The range lies within the string.
pub fn count(bytes: &[u8], bits: Range<u64>) -> u64 {
    let (head, whole, tail) = split_at_bytes(bits);
    let (words, rest) = bytes[whole].as_chunks::<8>();
    let in_words: u64 = words.iter().map(|word| u64::from(u64::from_ne_bytes(*word).count_ones())).sum();
    let in_rest: u64 = rest.iter().map(|byte| u64::from(byte.count_ones())).sum();
    in_words + in_rest + head.chain(tail).filter(|offset| get(bytes, *offset)).count() as u64
}

/// The first of the bits that equals `wanted`. The range lies within the string.
pub fn position(bytes: &[u8], bits: Range<u64>, wanted: bool) -> Option<u64> {
    const STRIDE: usize = 32;
    let (head, whole, _) = split_at_bytes(bits.clone());
    let barren = [if wanted { 0 } else { 0xff }; STRIDE];
    let skipped = bytes[whole].as_chunks::<STRIDE>().0.iter().take_while(|block| **block == barren).count();
    let rest = head.end + (skipped * STRIDE * 8) as u64..bits.end;
    head.chain(rest).find(|offset| get(bytes, *offset) == wanted)
}

/// The bits before the first byte boundary, the whole bytes, and the bits after them.
fn split_at_bytes(bits: Range<u64>) -> (Range<u64>, Range<usize>, Range<u64>) {
    let head_end = bits.start.next_multiple_of(8).min(bits.end);
    let tail_start = (bits.end / 8 * 8).max(head_end);
    (bits.start..head_end, (head_end / 8) as usize..(tail_start / 8) as usize, tail_start..bits.end)
}

/// A run of 1 to 64 bits, read as a big-endian number.
#[derive(Clone, Copy, Debug)]
pub struct Field {
    pub offset: u64,
    pub width: u32,
}

impl Field {
    /// How long a string must be to hold the field.
    pub fn bytes_needed(self) -> usize {
        (self.offset + u64::from(self.width)).div_ceil(8) as usize
    }

    pub fn read(self, bytes: &[u8]) -> u64 {
        (self.window(bytes) >> self.bits_after()) as u64 & self.mask()
    }

    /// Stores the low bits of `value` in a string that is long enough.
    pub fn write(self, bytes: &mut [u8], value: u64) {
        let place = |bits: u64| u128::from(bits) << self.bits_after();
        let window = self.window(bytes) & !place(self.mask()) | place(value & self.mask());
        let touched = &mut bytes[self.byte_range()];
        touched.copy_from_slice(&window.to_be_bytes()[size_of::<u128>() - touched.len()..]);
    }

    fn byte_range(self) -> Range<usize> {
        (self.offset / 8) as usize..self.bytes_needed()
    }

    fn window(self, bytes: &[u8]) -> u128 {
        self.byte_range().fold(0, |window, at| window << 8 | u128::from(bytes.get(at).copied().unwrap_or(0)))
    }

    fn bits_after(self) -> u64 {
        self.bytes_needed() as u64 * 8 - self.offset - u64::from(self.width)
    }

    fn mask(self) -> u64 {
        u64::MAX >> (64 - self.width)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn model(bytes: &[u8]) -> Vec<bool> {
        bytes.iter().flat_map(|byte| format!("{byte:08b}").into_bytes()).map(|digit| digit == b'1').collect()
    }

    proptest! {
        #[test]
        fn counts_and_positions_match_a_list_of_bits(
            filler in prop_oneof![Just(0u8), Just(0xff)],
            marks in vec((0..100usize, any::<u8>()), 0..4),
            start in 0..=800usize,
            len in prop_oneof![0..10usize, 0..800usize],
            wanted: bool,
        ) {
            let mut bytes = [filler; 100];
            marks.into_iter().for_each(|(at, byte)| bytes[at] = byte);
            let end = (start + len).min(800);
            let bits = &model(&bytes)[start..end];
            let range = start as u64..end as u64;
            prop_assert_eq!(count(&bytes, range.clone()), bits.iter().filter(|bit| **bit).count() as u64);
            let expected = bits.iter().position(|bit| *bit == wanted).map(|at| (start + at) as u64);
            prop_assert_eq!(position(&bytes, range, wanted), expected);
        }

        #[test]
        fn fields_match_a_list_of_bits(mut bytes: [u8; 12], offset in 0..32usize, width in 1..=64usize, value: u64) {
            let field = Field { offset: offset as u64, width: width as u32 };
            let mut bits = model(&bytes);
            let before = bits[offset..][..width].iter().fold(0, |number, bit| number << 1 | u64::from(*bit));
            prop_assert_eq!(field.read(&bytes), before);
            field.write(&mut bytes, value);
            bits[offset..][..width].copy_from_slice(&model(&value.to_be_bytes())[64 - width..]);
            prop_assert_eq!(model(&bytes), bits);
        }
    }
}
