//! Ziplists (written until Redis 6.2) and zipmaps (until 2.4). Picket only reads them.

use super::{Element, split_array, split_bytes, split_integer};

/// One byte, or a marker and four.
fn split_len(rest: &mut &[u8]) -> Option<usize> {
    match *rest.split_off_first()? {
        short @ ..254 => Some(short.into()),
        254 => Some(u32::from_le_bytes(split_array(rest)?) as usize),
        255 => None,
    }
}

pub(super) fn split_ziplist_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let _previous_size = split_len(rest)?;
    let first = *rest.split_off_first()?;
    let len = match first {
        0x00..0x40 => first.into(),
        0x40..0x80 => u16::from_be_bytes([first & 0x3F, *rest.split_off_first()?]).into(),
        0x80 => u32::from_be_bytes(split_array(rest)?) as usize,
        0xFE => return split_integer(rest, 1),
        0xC0 => return split_integer(rest, 2),
        0xF0 => return split_integer(rest, 3),
        0xD0 => return split_integer(rest, 4),
        0xE0 => return split_integer(rest, 8),
        0xF1..=0xFD => return Some(Element::Integer((first - 0xF1).into())),
        _ => return None,
    };
    split_bytes(rest, len)
}

pub(super) fn split_zipmap_element<'a>(rest: &mut &'a [u8], is_value: bool) -> Option<Element<'a>> {
    let len = split_len(rest)?;
    let padding = if is_value { *rest.split_off_first()? } else { 0 };
    let element = split_bytes(rest, len)?;
    rest.split_off(..usize::from(padding))?;
    Some(element)
}
