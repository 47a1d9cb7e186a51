//! A run of list elements in one piece of storage. Each item is followed by its encoded length, written
//! backwards seven bits at a time, so that the run can be read from either end.

use std::ops::Range;

use super::End;
use crate::packed::{Item, Storage};

#[inline]
fn trailer_len(item_len: usize) -> usize {
    item_len.ilog2() as usize / 7 + 1
}

/// The bytes that `item` takes in a run.
#[inline]
pub(super) fn stored_len(item: Item<'_>) -> usize {
    item.encoded_len() + trailer_len(item.encoded_len())
}

#[inline]
fn store(item: Item<'_>, out: &mut [u8]) {
    let len = item.encoded_len();
    let (body, trailer) = out.split_at_mut(len);
    item.encode(body);
    for (index, byte) in trailer.iter_mut().rev().enumerate() {
        let rest = len >> (7 * index);
        *byte = rest as u8 & 0x7f | if rest > 0x7f { 0x80 } else { 0 };
    }
}

/// Reads a run from both ends.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Iterator for Reader<'a> {
    type Item = Item<'a>;

    #[inline]
    fn next(&mut self) -> Option<Item<'a>> {
        if self.0.is_empty() {
            return None;
        }
        let (item, len) = Item::decode(self.0);
        self.0 = &self.0[len + trailer_len(len)..];
        Some(item)
    }
}

impl<'a> DoubleEndedIterator for Reader<'a> {
    #[inline]
    fn next_back(&mut self) -> Option<Item<'a>> {
        let (mut len, mut shift) = (0, 0);
        loop {
            let (&byte, rest) = self.0.split_last()?;
            self.0 = rest;
            len |= usize::from(byte & 0x7f) << shift;
            shift += 7;
            if byte < 0x80 {
                break;
            }
        }
        let (rest, item) = self.0.split_at(self.0.len() - len);
        self.0 = rest;
        Some(Item::decode(item).0)
    }
}

/// The list operations, on any storage.
pub(super) trait Run: Storage {
    /// Where element `index` starts, found from the nearer end. `index` may be the count.
    #[inline]
    fn offset_of(&self, index: usize) -> usize {
        let mut reader = Reader(self.bytes());
        if index <= self.count() / 2 {
            reader.by_ref().take(index).for_each(drop);
            self.bytes().len() - reader.0.len()
        } else {
            reader.by_ref().rev().take(self.count() - index).for_each(drop);
            reader.0.len()
        }
    }

    /// Puts `item`, or nothing, in place of the elements at `indices`.
    fn replace_at(&mut self, indices: Range<usize>, item: Option<Item<'_>>) {
        let span = self.offset_of(indices.start)..self.offset_of(indices.end);
        let count = self.count() - indices.len();
        match item {
            Some(item) => store(item, self.splice(span, stored_len(item), count + 1)),
            None => _ = self.splice(span, 0, count),
        }
    }

    #[inline]
    fn push(&mut self, end: End, item: Item<'_>) {
        let offset = end.pick(0, self.bytes().len());
        store(item, self.splice(offset..offset, stored_len(item), self.count() + 1));
    }

    fn truncate(&mut self, end: End, removed: usize) {
        self.replace_at(end.pick(0..removed, self.count() - removed..self.count()), None);
    }

    /// Appends `count` elements that are already encoded.
    fn append(&mut self, bytes: &[u8], count: usize) {
        let end = self.bytes().len();
        self.splice(end..end, bytes.len(), self.count() + count).copy_from_slice(bytes);
    }

    fn occurrences(&self, item: Item<'_>) -> usize {
        Reader(self.bytes()).filter(|stored| *stored == item).count()
    }

    /// Removes the `limit` occurrences of `item` nearest to `end`, or all if there are fewer.
    fn remove_matching(&mut self, item: Item<'_>, end: End, limit: usize) -> usize {
        let found = self.occurrences(item);
        let removed = found.min(limit);
        let doomed = end.pick(0..removed, found - removed..found);
        let mut kept = Vec::with_capacity(self.bytes().len());
        let (mut reader, mut occurrence) = (Reader(self.bytes()), 0);
        while let (rest, Some(stored)) = (reader.0, reader.next()) {
            if stored != item || !doomed.contains(&occurrence) {
                kept.extend_from_slice(&rest[..rest.len() - reader.0.len()]);
            }
            occurrence += usize::from(stored == item);
        }
        self.splice(0..self.bytes().len(), kept.len(), self.count() - removed).copy_from_slice(&kept);
        removed
    }
}

impl<S: Storage> Run for S {}
