//! The compact encodings that Redis has used for small collections, each stored as one RDB string.

mod listpack;
mod older;

pub(crate) use listpack::ListpackBuilder;

use crate::error::{Cause, Result, ensure};

const END: u8 = 0xFF;
const DAMAGED: &str = "damaged packed collection";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Element<'a> {
    Bytes(&'a [u8]),
    Integer(i64),
}

impl<'a> Element<'a> {
    pub fn text<'b>(self, digits: &'b mut itoa::Buffer) -> &'b [u8]
    where
        'a: 'b,
    {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Integer(integer) => digits.format(integer).as_bytes(),
        }
    }

    pub fn integer(self) -> Result<i64> {
        match self {
            Self::Bytes(bytes) => picket_proto::number::parse_i64(bytes).ok_or(Cause::Malformed(DAMAGED)),
            Self::Integer(integer) => Ok(integer),
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Packing {
    Listpack,
    Ziplist,
    Intset,
    Zipmap,
}

/// A cursor over a packed collection that checks every length as it goes.
pub(crate) struct Elements<'a> {
    rest: &'a [u8],
    layout: Layout,
    /// How many more elements the header promises, if it says.
    promised: Option<u32>,
}

enum Layout {
    Listpack,
    Ziplist,
    Intset { width: usize },
    Zipmap { at_value: bool },
}

impl<'a> Elements<'a> {
    pub fn new(packing: Packing, bytes: &'a [u8]) -> Result<Self> {
        let elements = match packing {
            Packing::Listpack => Self::framed(Layout::Listpack, bytes, 0),
            // A ziplist also stores where its last element is, which a forward walk does not need.
            Packing::Ziplist => Self::framed(Layout::Ziplist, bytes, 4),
            Packing::Intset => Self::intset(bytes),
            Packing::Zipmap => Self::zipmap(bytes),
        };
        elements.ok_or(Cause::Malformed(DAMAGED))
    }

    fn framed(layout: Layout, bytes: &'a [u8], skipped: usize) -> Option<Self> {
        let mut rest = bytes.strip_suffix(&[END])?;
        let size = u32::from_le_bytes(split_array(&mut rest)?);
        rest.split_off(..skipped)?;
        let count = u16::from_le_bytes(split_array(&mut rest)?);
        let promised = (count != u16::MAX).then_some(count.into());
        (size as usize == bytes.len()).then_some(Self { rest, layout, promised })
    }

    fn intset(mut rest: &'a [u8]) -> Option<Self> {
        let width = u32::from_le_bytes(split_array(&mut rest)?) as usize;
        let promised = Some(u32::from_le_bytes(split_array(&mut rest)?));
        matches!(width, 2 | 4 | 8).then_some(Self { rest, layout: Layout::Intset { width }, promised })
    }

    fn zipmap(bytes: &'a [u8]) -> Option<Self> {
        let (&pairs, rest) = bytes.strip_suffix(&[END])?.split_first()?;
        let promised = (pairs < 254).then_some(u32::from(pairs) * 2);
        Some(Self { rest, layout: Layout::Zipmap { at_value: false }, promised })
    }

    pub fn next(&mut self) -> Result<Option<Element<'a>>> {
        if self.rest.is_empty() {
            return ensure(self.promised.is_none_or(|left| left == 0), DAMAGED).map(|()| None);
        }
        self.required().map(Some)
    }

    /// The next element, where the collection may not end.
    pub fn required(&mut self) -> Result<Element<'a>> {
        if let Some(left) = &mut self.promised {
            *left = left.checked_sub(1).ok_or(Cause::Malformed(DAMAGED))?;
        }
        let rest = &mut self.rest;
        let element = match &mut self.layout {
            Layout::Listpack => listpack::split_element(rest),
            Layout::Ziplist => older::split_ziplist_element(rest),
            Layout::Intset { width } => split_integer(rest, *width),
            Layout::Zipmap { at_value } => {
                older::split_zipmap_element(rest, std::mem::replace(at_value, !*at_value))
            }
        };
        element.ok_or(Cause::Malformed(DAMAGED))
    }
}

fn split_array<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

fn split_bytes<'a>(rest: &mut &'a [u8], len: usize) -> Option<Element<'a>> {
    rest.split_off(..len).map(Element::Bytes)
}

/// A little-endian signed integer of one to eight bytes.
fn split_integer<'a>(rest: &mut &'a [u8], width: usize) -> Option<Element<'a>> {
    let mut bytes = [0; 8];
    bytes[8 - width..].copy_from_slice(rest.split_off(..width)?);
    Some(Element::Integer(i64::from_le_bytes(bytes) >> (8 * (8 - width))))
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::Element::{Bytes, Integer};
    use super::*;

    fn all(packing: Packing, bytes: &[u8]) -> Result<Vec<Element<'_>>> {
        let mut elements = Elements::new(packing, bytes)?;
        std::iter::from_fn(|| elements.next().transpose()).collect()
    }

    #[test]
    fn reads_the_older_encodings() {
        let ziplist = b"\x1a\0\0\0\x15\0\0\0\x04\0\0\x02hi\x04\xf8\x02\xf0\xfe\xff\xff\x05\xc0\x00\x01\xff";
        let expected = [Bytes(b"hi"), Integer(7), Integer(-2), Integer(256)];
        assert_eq!(all(Packing::Ziplist, ziplist).unwrap(), expected);
        let intset = b"\x02\0\0\0\x02\0\0\0\xff\xff\x05\0";
        assert_eq!(all(Packing::Intset, intset).unwrap(), [Integer(-1), Integer(5)]);
        let zipmap = b"\x01\x01k\x02\x01vw?\xff";
        assert_eq!(all(Packing::Zipmap, zipmap).unwrap(), [Bytes(b"k"), Bytes(b"vw")]);
    }

    #[test]
    fn a_wrong_count_is_an_error() {
        assert!(all(Packing::Intset, b"\x02\0\0\0\x02\0\0\0\x01\0").is_err());
        assert!(all(Packing::Intset, b"\x02\0\0\0\x00\0\0\0\x01\0").is_err());
    }

    proptest! {
        #[test]
        fn listpacks_round_trip(items in vec((any::<i64>(), 0..64, prop_oneof![0..200usize, 4090..4100usize, 16370..16385usize]), 0..6)) {
            let filler = [b'x'; 16385];
            let mut builder = ListpackBuilder::default();
            let mut expected = Vec::new();
            for (integer, shift, len) in items {
                builder.integer(integer >> shift);
                builder.text(&filler[..len]);
                expected.extend([Integer(integer >> shift), Bytes(&filler[..len])]);
            }
            let bytes = builder.finish();
            prop_assert_eq!(all(Packing::Listpack, &bytes).unwrap(), expected);
        }
    }
}
