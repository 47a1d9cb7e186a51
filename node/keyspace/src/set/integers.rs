//! A buffer read as sorted integers, all as wide as the widest.

use crate::packed::{Buffer, Storage, read_integer, width_of};

fn width(buffer: &Buffer) -> usize {
    buffer.bytes().len().checked_div(buffer.count()).unwrap_or(1)
}

pub(super) fn iter(buffer: &Buffer) -> impl Iterator<Item = i64> {
    buffer.bytes().chunks_exact(width(buffer)).map(read_integer)
}

pub(super) fn get(buffer: &Buffer, index: usize) -> i64 {
    let width = width(buffer);
    read_integer(&buffer.bytes()[index * width..][..width])
}

/// Where `number` is, or else where it belongs.
pub(super) fn search(buffer: &Buffer, number: i64) -> Result<usize, usize> {
    let (bytes, width) = (buffer.bytes(), width(buffer));
    let (mut low, mut high) = (0, buffer.count());
    while low < high {
        let middle = low.midpoint(high);
        match read_integer(&bytes[middle * width..][..width]) {
            found if found < number => low = middle + 1,
            found if found > number => high = middle,
            _ => return Ok(middle),
        }
    }
    Err(low)
}

pub(super) fn insert(buffer: &mut Buffer, index: usize, number: i64) {
    let (count, old_width) = (buffer.count(), width(buffer));
    let width = old_width.max(width_of(number));
    if width > old_width {
        let wider: Vec<u8> = iter(buffer).flat_map(|old| old.to_le_bytes().into_iter().take(width)).collect();
        buffer.splice(0..count * old_width, wider.len(), count).copy_from_slice(&wider);
    }
    let offset = index * width;
    buffer.splice(offset..offset, width, count + 1).copy_from_slice(&number.to_le_bytes()[..width]);
}

pub(super) fn remove(buffer: &mut Buffer, index: usize) {
    let width = width(buffer);
    buffer.splice(index * width..(index + 1) * width, 0, buffer.count() - 1);
}
