//! Listpacks: each element is a tag, its data, then its own size for walking backwards.

use super::{END, Element, split_array, split_bytes, split_integer};

const HEADER_BYTES: usize = 6;

pub(super) fn split_element<'a>(rest: &mut &'a [u8]) -> Option<Element<'a>> {
    let before = rest.len();
    let first = *rest.split_off_first()?;
    let element = match first {
        0x00..0x80 => Element::Integer(first.into()),
        0x80..0xC0 => split_bytes(rest, usize::from(first & 0x3F))?,
        0xC0..0xE0 => {
            let thirteen_bits = i16::from_be_bytes([first, *rest.split_off_first()?]);
            Element::Integer((thirteen_bits << 3 >> 3).into())
        }
        0xE0..0xF0 => {
            let len = u16::from_be_bytes([first & 0x0F, *rest.split_off_first()?]);
            split_bytes(rest, len.into())?
        }
        0xF0 => {
            let len = u32::from_le_bytes(split_array(rest)?);
            split_bytes(rest, len as usize)?
        }
        0xF1..=0xF3 => split_integer(rest, usize::from(first - 0xEF))?,
        0xF4 => split_integer(rest, 8)?,
        _ => return None,
    };
    rest.split_off(..trailer_bytes(before - rest.len()))?;
    Some(element)
}

/// Seven bits a byte. From two bytes up, the format moves to the next width one value early.
fn trailer_bytes(size: usize) -> usize {
    match size {
        ..0x80 => 1,
        0x80..0x3FFF => 2,
        0x3FFF..0x1F_FFFF => 3,
        0x1F_FFFF..0xFFF_FFFF => 4,
        _ => 5,
    }
}

pub(crate) struct ListpackBuilder {
    bytes: Vec<u8>,
    count: usize,
}

impl Default for ListpackBuilder {
    fn default() -> Self {
        Self { bytes: vec![0; HEADER_BYTES], count: 0 }
    }
}

impl ListpackBuilder {
    pub fn integer(&mut self, integer: i64) {
        let bytes = integer.to_le_bytes();
        match integer {
            0..0x80 => self.push(&bytes[..1], &[]),
            -0x1000..0x1000 => self.push(&[0xC0 | bytes[1] & 0x1F], &bytes[..1]),
            -0x8000..0x8000 => self.push(&[0xF1], &bytes[..2]),
            -0x80_0000..0x80_0000 => self.push(&[0xF2], &bytes[..3]),
            -0x8000_0000..0x8000_0000 => self.push(&[0xF3], &bytes[..4]),
            _ => self.push(&[0xF4], &bytes),
        }
    }

    pub fn text(&mut self, text: &[u8]) {
        let [a, b, c, d] = (text.len() as u32).to_le_bytes();
        match text.len() {
            ..0x40 => self.push(&[0x80 | a], text),
            0x40..0x1000 => self.push(&[0xE0 | b, a], text),
            _ => self.push(&[0xF0, a, b, c, d], text),
        }
    }

    fn push(&mut self, tag: &[u8], data: &[u8]) {
        self.bytes.extend_from_slice(tag);
        self.bytes.extend_from_slice(data);
        let size = tag.len() + data.len();
        let width = trailer_bytes(size);
        for index in 0..width {
            let continues = if index == 0 { 0 } else { 0x80 };
            self.bytes.push((size >> (7 * (width - 1 - index))) as u8 & 0x7F | continues);
        }
        self.count += 1;
    }

    pub fn finish(mut self) -> Vec<u8> {
        self.bytes.push(END);
        let size = self.bytes.len() as u32;
        let count = u16::try_from(self.count).unwrap_or(u16::MAX);
        self.bytes[..4].copy_from_slice(&size.to_le_bytes());
        self.bytes[4..HEADER_BYTES].copy_from_slice(&count.to_le_bytes());
        self.bytes
    }
}
