//! Which of the 16384 hash slots a key belongs to.

use crc16::{State, XMODEM};

pub type Slot = u16;

pub const SLOT_COUNT: usize = 16384;

#[inline]
pub fn key_slot(key: &[u8]) -> Slot {
    State::<XMODEM>::calculate(hash_tag(key).unwrap_or(key)) % SLOT_COUNT as u16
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

    #[test]
    fn only_the_first_non_empty_braces_are_a_tag() {
        assert_eq!(key_slot(b"{foo}.bar"), key_slot(b"foo"));
        assert_eq!(hash_tag(b"a{{b}}c"), Some(&b"{b"[..]));
        assert_eq!(hash_tag(b"a{}{b}"), None);
        assert_eq!(hash_tag(b"a{b"), None);
    }
}
