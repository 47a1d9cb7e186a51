use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;

use picket_proto::number::parse_i64;

/// An element as it is stored: text that spells an integer exactly is kept as that integer.
///
/// | First byte | Holds |
/// |---|---|
/// | `0nnnnnnn` | an integer below 128 |
/// | `10llllll` | up to 63 bytes |
/// | `110nnnnn` | a 13-bit integer, with the next byte |
/// | `1110llll` | up to 4095 bytes, the length ending in the next byte |
/// | `11110www` | an integer in the next `www + 1` bytes |
/// | `11111000` | any number of bytes, the length in the next eight |
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Item<'a> {
    Integer(i64),
    Bytes(&'a [u8]),
}

const SHORT_BYTES: u8 = 0x80;
const SHORT_INTEGER: u8 = 0xc0;
const MEDIUM_BYTES: u8 = 0xe0;
const WIDE_INTEGER: u8 = 0xf0;
const LONG_BYTES: u8 = 0xf8;

impl<'a> Item<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        parse_i64(text).map_or(Self::Bytes(text), Self::Integer)
    }

    #[inline]
    pub fn encoded_len(self) -> usize {
        match self {
            Self::Integer(0..128) => 1,
            Self::Integer(-4096..4096) => 2,
            Self::Integer(number) => 1 + width_of(number),
            Self::Bytes(bytes) if bytes.len() < 64 => 1 + bytes.len(),
            Self::Bytes(bytes) if bytes.len() < 4096 => 2 + bytes.len(),
            Self::Bytes(bytes) => 9 + bytes.len(),
        }
    }

    /// Fills `out`, which is [`Self::encoded_len`] long.
    #[inline]
    pub fn encode(self, out: &mut [u8]) {
        match self {
            Self::Integer(number @ 0..128) => out[0] = number as u8,
            Self::Integer(number @ -4096..4096) => {
                out.copy_from_slice(&[SHORT_INTEGER | (number >> 8) as u8 & 0x1f, number as u8]);
            }
            Self::Integer(number) => {
                let width = out.len() - 1;
                out[0] = WIDE_INTEGER | (width - 1) as u8;
                out[1..].copy_from_slice(&number.to_le_bytes()[..width]);
            }
            Self::Bytes(bytes) => {
                let len = bytes.len();
                let (header, body) = out.split_at_mut(out.len() - len);
                match header {
                    [tag] => *tag = SHORT_BYTES | len as u8,
                    [tag, low] => (*tag, *low) = (MEDIUM_BYTES | (len >> 8) as u8, len as u8),
                    _ => {
                        header[0] = LONG_BYTES;
                        header[1..].copy_from_slice(&(len as u64).to_le_bytes());
                    }
                }
                body.copy_from_slice(bytes);
            }
        }
    }

    /// The item that `bytes` starts with, and its encoded length.
    #[inline]
    pub fn decode(bytes: &'a [u8]) -> (Self, usize) {
        let tag = bytes[0];
        let body = |start: usize, len: usize| (Self::Bytes(&bytes[start..start + len]), start + len);
        match tag {
            ..SHORT_BYTES => (Self::Integer(tag.into()), 1),
            SHORT_BYTES..SHORT_INTEGER => body(1, usize::from(tag & 0x3f)),
            SHORT_INTEGER..MEDIUM_BYTES => {
                (Self::Integer((i16::from_be_bytes([tag, bytes[1]]) << 3 >> 3).into()), 2)
            }
            MEDIUM_BYTES..WIDE_INTEGER => body(2, usize::from(tag & 0x0f) << 8 | usize::from(bytes[1])),
            WIDE_INTEGER..LONG_BYTES => {
                let width = usize::from(tag & 7) + 1;
                (Self::Integer(read_integer(&bytes[1..=width])), 1 + width)
            }
            LONG_BYTES.. => body(9, read_integer(&bytes[1..9]) as usize),
        }
    }
}

/// The fewest bytes that hold `number` with its sign.
pub(crate) fn width_of(number: i64) -> usize {
    (64 - (number ^ number >> 63).leading_zeros() as usize) / 8 + 1
}

/// Reads a signed little-endian integer of one to eight bytes.
#[inline]
pub(crate) fn read_integer(bytes: &[u8]) -> i64 {
    let unused = 64 - 8 * bytes.len();
    bytes.iter().rev().fold(0, |number, &byte| number << 8 | i64::from(byte)) << unused >> unused
}

/// A member, field or value read from a collection. It dereferences to its bytes.
#[derive(Clone, Copy)]
pub struct Element<'a>(Text<'a>);

#[derive(Clone, Copy)]
enum Text<'a> {
    Borrowed(&'a [u8]),
    Digits { digits: [u8; 20], len: u8 },
}

impl<'a> From<&'a [u8]> for Element<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self(Text::Borrowed(bytes))
    }
}

impl From<i64> for Element<'_> {
    fn from(number: i64) -> Self {
        let mut buffer = itoa::Buffer::new();
        let text = buffer.format(number).as_bytes();
        let mut digits = [0; 20];
        digits[..text.len()].copy_from_slice(text);
        Self(Text::Digits { digits, len: text.len() as u8 })
    }
}

impl<'a> From<Item<'a>> for Element<'a> {
    #[inline]
    fn from(item: Item<'a>) -> Self {
        match item {
            Item::Integer(number) => number.into(),
            Item::Bytes(bytes) => bytes.into(),
        }
    }
}

impl Deref for Element<'_> {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Text::Borrowed(bytes) => bytes,
            Text::Digits { digits, len } => &digits[..usize::from(*len)],
        }
    }
}

impl AsRef<[u8]> for Element<'_> {
    #[inline]
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl PartialEq for Element<'_> {
    fn eq(&self, other: &Self) -> bool {
        **self == **other
    }
}

impl Eq for Element<'_> {}

impl Hash for Element<'_> {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (**self).hash(state);
    }
}

impl fmt::Debug for Element<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "\"{}\"", self.escape_ascii())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::packed::strategies::element;

    proptest! {
        #[test]
        fn an_item_decodes_to_the_text_it_was_made_from(text in element()) {
            let item = Item::new(&text);
            let mut encoded = vec![0; item.encoded_len()];
            item.encode(&mut encoded);
            prop_assert_eq!(Item::decode(&encoded), (item, encoded.len()));
            prop_assert_eq!(&*Element::from(item), &text[..]);
        }
    }
}
