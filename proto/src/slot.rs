//! Which of the 16384 hash slots a key belongs to.

use std::array::from_fn;
use std::sync::LazyLock;

use crc16::{State, XMODEM};

pub type Slot = u16;

pub const SLOT_COUNT: usize = 16384;

#[inline]
pub fn key_slot(key: &[u8]) -> Slot {
    checksum(hash_tag(key).unwrap_or(key)) % SLOT_COUNT as u16
}

const STRIDE: usize = 16;

/// The CRC of each byte followed by so many zeros.
static SHIFTED: LazyLock<[[u16; 256]; STRIDE]> = LazyLock::new(|| {
    from_fn(|zeros| {
        from_fn(|byte| State::<XMODEM>::calculate(&[&[byte as u8], &[0; STRIDE][..zeros]].concat()))
    })
});

/// This CRC is linear and ignores leading zeros, so no lookup has to wait for the one before it.
#[inline]
fn checksum(bytes: &[u8]) -> u16 {
    let shifted = &*SHIFTED;
    let sum = |bytes: &[u8]| {
        bytes.iter().rev().zip(shifted).fold(0, |sum, (byte, table)| sum ^ table[usize::from(*byte)])
    };
    let (head, strides) = bytes.as_rchunks::<STRIDE>();
    strides.iter().fold(sum(head), |crc, stride| {
        let [high, low] = u16::to_be_bytes(crc).map(usize::from);
        sum(stride) ^ shifted[STRIDE - 1][high] ^ shifted[STRIDE - 2][low]
    })
}

/// The text between the first `{` and the next `}`, unless it is empty.
#[inline]
pub fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    let tag = &rest[..memchr::memchr(b'}', rest)?];
    (!tag.is_empty()).then_some(tag)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_match_the_cluster_specification() {
        assert_eq!(key_slot(b"123456789"), 0x31C3);
        assert_eq!(key_slot(b"foo"), 12182);
        assert_eq!(key_slot(b""), 0);
    }

    proptest::proptest! {
        #[test]
        fn the_checksum_is_crc16(bytes: Vec<u8>) {
            proptest::prop_assert_eq!(checksum(&bytes), State::<XMODEM>::calculate(&bytes));
        }
    }

    #[test]
    fn only_the_first_non_empty_braces_are_a_tag() {
        assert_eq!(key_slot(b"{foo}.bar"), key_slot(b"foo"));
        assert_eq!(hash_tag(b"a{{b}}c"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{b}"), None);
        assert_eq!(hash_tag(b"a{b"), None);
    }
}
