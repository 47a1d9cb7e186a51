//! The stored forms of a score.

use crate::packed::Item;

const SIGN: u64 = 1 << 63;

/// An integer that sorts as the score does. The two zeros are one score.
#[inline]
pub(super) fn to_stamp(score: f64) -> u64 {
    let bits = (score + 0.0).to_bits();
    if bits & SIGN == 0 { bits | SIGN } else { !bits }
}

#[inline]
pub(crate) fn from_stamp(stamp: u64) -> f64 {
    f64::from_bits(if stamp & SIGN == 0 { !stamp } else { stamp & !SIGN })
}

/// Most scores are short decimals. Those pack as their digits, with the divisor's index in the low two bits.
const DIVISORS: [f64; 4] = [1.0, 1e2, 1e4, 1e6];

pub(super) fn pack(score: f64, scratch: &mut [u8; 8]) -> Item<'_> {
    let decimal = DIVISORS.iter().zip(0..).find_map(|(divisor, index)| {
        let packed = ((score * divisor).round() as i64).checked_mul(4)? | index;
        Some(Item::Integer(packed)).filter(|item| unpack(*item) == score)
    });
    *scratch = score.to_ne_bytes();
    decimal.unwrap_or(Item::Bytes(scratch))
}

#[inline]
pub(super) fn unpack(item: Item<'_>) -> f64 {
    match item {
        Item::Integer(packed) => (packed >> 2) as f64 / DIVISORS[(packed & 3) as usize],
        Item::Bytes(bytes) => f64::from_ne_bytes(bytes.try_into().expect("a packed score is eight bytes")),
    }
}
