//! Lists: one packed run while short, then a deque of chunks.

mod chunk;
mod chunked;
mod run;
#[cfg(test)]
mod tests;

use chunk::Capacity;
use chunked::Chunked;
use run::{Reader, Run};

use crate::packed::{Buffer, Either, Element, Item, Limits, Storage};
use crate::{Capture, Value, ValueType};

/// One end of a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Front,
    Back,
}

impl End {
    #[inline]
    pub fn pick<T>(self, front: T, back: T) -> T {
        match self {
            Self::Front => front,
            Self::Back => back,
        }
    }
}

/// A list. Cloning a long one is cheap: the copies share their chunks until one of them writes.
#[derive(Clone)]
pub struct List(Encoding);

#[derive(Clone)]
enum Encoding {
    Packed(Buffer),
    Chunked(Box<Chunked>),
}

impl Default for List {
    fn default() -> Self {
        Self(Encoding::Packed(Buffer::default()))
    }
}

impl List {
    #[inline]
    pub fn len(&self) -> usize {
        match &self.0 {
            Encoding::Packed(run) => run.count(),
            Encoding::Chunked(list) => list.len(),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Element<'_>> {
        self.iter_from(0)
    }

    /// The elements from `index` on.
    pub fn iter_from(&self, index: usize) -> impl DoubleEndedIterator<Item = Element<'_>> {
        fn tail(run: &impl Run, index: usize) -> Reader<'_> {
            Reader(&run.bytes()[run.offset_of(index.min(run.count()))..])
        }
        let items = match &self.0 {
            Encoding::Packed(run) => Either::Small(tail(run, index)),
            Encoding::Chunked(list) => {
                let (first, index) = list.locate(index).unwrap_or((list.chunks().len(), 0));
                let chunks = list.chunks().range(first..).enumerate();
                Either::Large(
                    chunks.flat_map(move |(nth, run)| tail(&**run, if nth == 0 { index } else { 0 })),
                )
            }
        };
        items.map(Element::from)
    }

    /// The elements, starting at `end`.
    pub fn iter_inward(&self, end: End) -> impl Iterator<Item = Element<'_>> {
        let mut elements = self.iter();
        std::iter::from_fn(move || match end {
            End::Front => elements.next(),
            End::Back => elements.next_back(),
        })
    }

    #[inline]
    pub fn push(&mut self, end: End, value: &[u8], limits: &Limits) {
        let capacity = Capacity::of(limits);
        match self.make_room(value.len(), capacity) {
            Encoding::Packed(run) => run.push(end, Item::new(value)),
            Encoding::Chunked(list) => list.push(end, Item::new(value), capacity),
        }
    }

    /// Inserts `value` before the element at `index`, or last if there is none.
    pub fn insert(&mut self, index: usize, value: &[u8], limits: &Limits) {
        self.put(index.min(self.len()), 0, value, limits);
    }

    /// Overwrites the element at `index`, and tells whether there was one.
    pub fn set(&mut self, index: usize, value: &[u8], limits: &Limits) -> bool {
        let exists = index < self.len();
        if exists {
            self.put(index, 1, value, limits);
            self.pack_if_small(limits);
        }
        exists
    }

    /// Removes up to `count` elements at `end`.
    pub fn truncate(&mut self, end: End, count: usize, limits: &Limits) {
        let count = count.min(self.len());
        match &mut self.0 {
            Encoding::Packed(run) => run.truncate(end, count),
            Encoding::Chunked(list) => list.truncate(end, count),
        }
        self.pack_if_small(limits);
    }

    /// Removes up to `limit` elements equal to `value`, starting at `end`, and counts them.
    pub fn remove_matching(&mut self, value: &[u8], end: End, limit: usize, limits: &Limits) -> usize {
        let item = Item::new(value);
        let removed = match &mut self.0 {
            Encoding::Packed(run) => run.remove_matching(item, end, limit),
            Encoding::Chunked(list) => list.remove_matching(item, end, limit, Capacity::of(limits)),
        };
        self.pack_if_small(limits);
        removed
    }

    fn put(&mut self, index: usize, replaced: usize, value: &[u8], limits: &Limits) {
        let (item, capacity) = (Item::new(value), Capacity::of(limits));
        match self.make_room(value.len(), capacity) {
            Encoding::Packed(run) => run.replace_at(index..index + replaced, Some(item)),
            Encoding::Chunked(list) => list.put(index, replaced, item, capacity),
        }
    }

    #[inline]
    fn make_room(&mut self, bytes: usize, capacity: Capacity) -> &mut Encoding {
        if let Encoding::Packed(run) = &self.0
            && !capacity.holds(run.bytes().len() + bytes, run.count() + 1)
        {
            self.0 = Encoding::Chunked(Box::new(Chunked::copy_of(run)));
        }
        &mut self.0
    }

    /// Goes back only at half the limit, so that a list near the limit does not convert at every write.
    fn pack_if_small(&mut self, limits: &Limits) {
        if let Encoding::Chunked(list) = &self.0
            && list.chunks().len() == 1
            && let only = &list.chunks()[0]
            && Capacity::of(limits).holds(2 * only.bytes().len(), 2 * only.count())
        {
            let mut run = Buffer::default();
            run.append(only.bytes(), only.count());
            self.0 = Encoding::Packed(run);
        }
    }
}

impl ValueType for List {
    fn type_name(&self) -> &'static str {
        "list"
    }

    fn encoding(&self) -> &'static str {
        match &self.0 {
            Encoding::Packed(_) => "listpack",
            Encoding::Chunked(_) => "quicklist",
        }
    }

    fn is_vacant(&self) -> bool {
        self.is_empty()
    }

    fn heap_bytes(&self) -> usize {
        match &self.0 {
            Encoding::Packed(run) => run.heap_bytes(),
            Encoding::Chunked(list) => list.heap_bytes(),
        }
    }

    fn free_effort(&self) -> usize {
        match &self.0 {
            Encoding::Packed(_) => 1,
            Encoding::Chunked(list) => list.chunks().len(),
        }
    }

    fn capture(&mut self) -> Capture {
        match &self.0 {
            Encoding::Packed(_) => Capture::Whole,
            Encoding::Chunked(_) => Capture::Copy(Value::List(self.clone())),
        }
    }

    fn defrag(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        match &mut self.0 {
            Encoding::Packed(run) => run.defrag(should_move),
            Encoding::Chunked(list) => return list.defrag(cursor as usize, should_move) as u64,
        }
        0
    }
}
