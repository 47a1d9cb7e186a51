//! A buffer read as a sequence of items, or of pairs of them.

use std::ops::Range;

use rand::Rng;

use super::{Buffer, Item, Storage};

/// The items of a buffer, each with the bytes that it occupies.
pub(crate) struct Items<'a> {
    bytes: &'a [u8],
    offset: usize,
}

impl<'a> Iterator for Items<'a> {
    type Item = (Item<'a>, Range<usize>);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let start = self.offset;
        let (item, len) = Item::decode(self.bytes.get(start..).filter(|rest| !rest.is_empty())?);
        self.offset += len;
        Some((item, start..self.offset))
    }
}

/// A field with its value, or a member with its score.
pub(crate) struct Pair<'a> {
    pub name: Item<'a>,
    pub value: Item<'a>,
    pub span: Range<usize>,
}

impl Buffer {
    pub fn items(&self) -> Items<'_> {
        Items { bytes: self.bytes(), offset: 0 }
    }

    pub fn pairs(&self) -> impl Iterator<Item = Pair<'_>> {
        let mut items = self.items();
        std::iter::from_fn(move || {
            let ((name, first), (value, second)) = (items.next()?, items.next()?);
            Some(Pair { name, value, span: first.start..second.end })
        })
    }

    pub fn find_pair(&self, name: &[u8]) -> Option<Pair<'_>> {
        let name = Item::new(name);
        self.pairs().find(|pair| pair.name == name)
    }

    pub fn remove_pair(&mut self, name: &[u8]) -> bool {
        let span = self.find_pair(name).map(|pair| pair.span);
        span.map(|span| self.replace(span, &[], self.count() - 1)).is_some()
    }

    pub fn find_item(&self, wanted: Item<'_>) -> Option<Range<usize>> {
        self.items().find(|(item, _)| *item == wanted).map(|(_, span)| span)
    }

    pub fn random_index(&self, rng: &mut impl Rng) -> Option<usize> {
        (self.count() > 0).then(|| rng.random_range(0..self.count()))
    }

    /// The empty span after the last item.
    pub fn end(&self) -> Range<usize> {
        self.bytes().len()..self.bytes().len()
    }

    /// Puts `items` in place of `span`, leaving `count` entries: items or pairs, as the owner counts them.
    pub fn replace(&mut self, span: Range<usize>, items: &[Item<'_>], count: usize) {
        let mut gap = self.splice(span, items.iter().map(|item| item.encoded_len()).sum(), count);
        for item in items {
            let (out, rest) = gap.split_at_mut(item.encoded_len());
            item.encode(out);
            gap = rest;
        }
    }
}
