//! The hash table behind the keyspace and the large collections.
//!
//! Buckets lie in the order of their items' hashes, whatever the table's size. A place in the table
//! is therefore a [`position`] in hash space, which keeps its meaning across any resize. Resizing
//! sweeps that space from low to high, a few buckets for each write, so an item is always in
//! exactly one known bucket and a lookup never probes two arrays.

mod bucket;
#[cfg(test)]
mod tests;

use rand::Rng;
use smallvec::SmallVec;

pub use bucket::prefetch;
use bucket::{Bucket, Chain, WIDTH, tag_of};

/// How many items are fetched from memory together. More would push each other out of the cache.
pub const PREFETCH_WINDOW: usize = 32;

/// The table grows beyond this many items for each bucket, and shrinks below `MIN_LOAD`.
const MAX_LOAD: usize = WIDTH;
const MIN_LOAD: usize = 2;
const CROWDED_SLACK: usize = 16;
const BUCKETS_PER_STEP: usize = 4;
const SPACE: u64 = 1 << 32;

/// What a [`Table`] holds. Seven items fill a cache line when each is one thin pointer.
pub trait Item {
    /// The hash under which the item was inserted.
    fn hash(&self) -> u64;

    /// Starts loading what [`Item::hash`] reads.
    fn prefetch(&self) {}
}

/// Where a hash lies in scan order. A scan whose cursor is above it has passed the item.
#[inline]
pub const fn position(hash: u64) -> u64 {
    hash >> 32
}

#[inline]
fn index_of(position: u64, bucket_count: usize) -> usize {
    ((position * bucket_count as u64) >> 32) as usize
}

/// The lowest position that belongs to a bucket.
fn start_of(index: usize, bucket_count: usize) -> u64 {
    ((index as u64) << 32).div_ceil(bucket_count as u64)
}

/// The first of 1, 2, 3, 4, 6, 8, 12... that is at least `minimum`. Steps this small keep the load,
/// and so the memory for each item, within a narrow band; allocators have a size class for each.
fn bucket_count_for(minimum: usize) -> usize {
    let power = minimum.next_power_of_two();
    if power / 4 * 3 >= minimum.max(1) { power / 4 * 3 } else { power }
}

#[derive(Clone)]
pub struct Table<T> {
    buckets: Box<[Bucket<T>]>,
    resize: Option<Box<Resize<T>>>,
    len: usize,
    /// Buckets that hang off the arrays.
    linked: usize,
}

#[derive(Clone)]
struct Resize<T> {
    /// The new array, built only as far as the sweep has come.
    buckets: Vec<Bucket<T>>,
    bucket_count: usize,
    /// How many of the old buckets have been emptied.
    moved: usize,
}

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self { buckets: Box::default(), resize: None, len: 0, linked: 0 }
    }
}

impl<T: Item> Table<T> {
    /// A table that takes `capacity` items without resizing. It allocates for them at once.
    pub fn with_capacity(capacity: usize) -> Self {
        let buckets = (0..bucket_count_for(capacity.div_ceil(MAX_LOAD))).map(|_| Bucket::new()).collect();
        Self { buckets, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn bucket_count(&self) -> usize {
        self.buckets.len()
    }

    /// The table's own memory, without what its items point to.
    pub fn heap_bytes(&self) -> usize {
        let growing = self.resize.as_ref().map_or(0, |resize| resize.buckets.capacity());
        (self.buckets.len() + growing + self.linked) * size_of::<Bucket<T>>()
    }

    #[inline]
    fn bucket(&self, position: u64) -> Option<&Bucket<T>> {
        let index = index_of(position, self.buckets.len());
        match &self.resize {
            Some(resize) if index < resize.moved => {
                resize.buckets.get(index_of(position, resize.bucket_count))
            }
            _ => self.buckets.get(index),
        }
    }

    #[inline]
    fn bucket_mut(&mut self, position: u64) -> Option<&mut Bucket<T>> {
        let index = index_of(position, self.buckets.len());
        match &mut self.resize {
            Some(resize) if index < resize.moved => {
                resize.buckets.get_mut(index_of(position, resize.bucket_count))
            }
            _ => self.buckets.get_mut(index),
        }
    }

    #[inline]
    pub fn get(&self, hash: u64, wanted: impl FnMut(&T) -> bool) -> Option<&T> {
        self.bucket(position(hash))?.find(tag_of(hash), wanted)
    }

    /// The item may be changed or replaced, as long as its hash stays the same.
    #[inline]
    pub fn get_mut(&mut self, hash: u64, wanted: impl FnMut(&T) -> bool) -> Option<&mut T> {
        self.bucket_mut(position(hash))?.find_mut(tag_of(hash), wanted)
    }

    /// Adds an item that the caller knows to be absent.
    pub fn insert(&mut self, hash: u64, item: T) {
        if self.buckets.is_empty() {
            *self = Self::with_capacity(1);
        }
        let bucket = self.bucket_mut(position(hash)).expect("every position has a bucket");
        self.linked += usize::from(bucket.push(tag_of(hash), item));
        self.len += 1;
        if self.resize.is_some() || self.len > self.buckets.len() * MAX_LOAD {
            self.resize_step();
        }
    }

    pub fn remove(&mut self, hash: u64, wanted: impl FnMut(&T) -> bool) -> Option<T> {
        let (item, unlinked) = self.bucket_mut(position(hash))?.remove(tag_of(hash), wanted)?;
        self.linked -= usize::from(unlinked);
        self.len -= 1;
        if self.len == 0 {
            *self = Self::default();
        } else if self.needs_resizing() {
            self.resize_step();
        }
        Some(item)
    }

    /// Starts loading the items that these hashes probably mean, each in its table: first every bucket,
    /// then the buckets that those link to and the items. It takes [`PREFETCH_WINDOW`] of them at most.
    #[inline]
    pub fn prefetch_items<'a>(searches: impl Iterator<Item = (&'a Self, u64)>)
    where
        T: 'a,
    {
        let mut pending: SmallVec<[(&Bucket<T>, u8); PREFETCH_WINDOW]> = searches
            .take(PREFETCH_WINDOW)
            .filter_map(|(table, hash)| Some((table.bucket(position(hash))?, tag_of(hash))))
            .inspect(|(bucket, _)| prefetch(*bucket))
            .collect();
        while !pending.is_empty() {
            let mut linked = 0;
            for index in 0..pending.len() {
                let (bucket, tag) = pending[index];
                if let Some(item) = bucket.first_with(tag) {
                    item.prefetch();
                } else if let Some(next) = bucket.next() {
                    prefetch(next);
                    pending[linked] = (next, tag);
                    linked += 1;
                }
            }
            pending.truncate(linked);
        }
    }

    /// Whether a resize is under way or due.
    #[inline]
    pub fn needs_resizing(&self) -> bool {
        self.resize.is_some() || self.better_bucket_count().is_some()
    }

    /// The part of [`Table::heap_bytes`] that goes when the present resize is over.
    pub fn transient_bytes(&self) -> usize {
        if self.resize.is_some() { size_of_val(&*self.buckets) } else { 0 }
    }

    /// Does a bounded part of a resize, if one is under way or due. Writes call this by themselves.
    pub fn resize_step(&mut self) {
        let Some(mut resize) = self.resize.take().or_else(|| self.plan_resize()) else { return };
        let old_count = self.buckets.len();
        let end = old_count.min(resize.moved + BUCKETS_PER_STEP);
        let needed = index_of(start_of(end, old_count) - 1, resize.bucket_count) + 1;
        resize.buckets.resize_with(needed, Bucket::new);

        let sources = &mut self.buckets[resize.moved..end];
        sources.iter().flat_map(Chain::new).for_each(T::prefetch);
        for source in sources {
            let mut added = 0;
            let freed = source.drain(|item| {
                let hash = item.hash();
                let target = &mut resize.buckets[index_of(position(hash), resize.bucket_count)];
                added += usize::from(target.push(tag_of(hash), item));
            });
            self.linked = self.linked + added - freed;
        }

        resize.moved = end;
        if end < old_count {
            self.resize = Some(resize);
        } else {
            bucket::free_emptied(std::mem::replace(&mut self.buckets, resize.buckets.into_boxed_slice()));
        }
    }

    fn plan_resize(&self) -> Option<Box<Resize<T>>> {
        let bucket_count = self.better_bucket_count()?;
        Some(Box::new(Resize { buckets: Vec::with_capacity(bucket_count), bucket_count, moved: 0 }))
    }

    #[inline]
    fn better_bucket_count(&self) -> Option<usize> {
        let current = self.buckets.len();
        if self.len > current * MAX_LOAD {
            return Some(bucket_count_for(current + 1));
        }
        // Deleting in scan order leaves the rest crowded into one end of hash space, where each halving
        // doubles the chains. Many links are the sign of that, and such a table waits until it is far emptier.
        let is_crowded = self.linked * CROWDED_SLACK > self.len;
        let bound = if is_crowded { current / CROWDED_SLACK } else { current * MIN_LOAD };
        (self.len < bound && current > 1).then(|| bucket_count_for(current / 2))
    }

    /// The buckets in use, in hash order, as two runs.
    fn runs(&self) -> (&[Bucket<T>], &[Bucket<T>]) {
        match &self.resize {
            Some(resize) => (&resize.buckets, &self.buckets[resize.moved..]),
            None => (&[], &self.buckets),
        }
    }

    pub fn iter(&self) -> Iter<'_, T> {
        let (low, high) = self.runs();
        Iter { buckets: low.iter().chain(high), chain: None, remaining: self.len }
    }

    /// An item picked uniformly, in constant expected time.
    pub fn random(&self, rng: &mut (impl Rng + ?Sized)) -> Option<&T> {
        /// Picking among this many places in every chain, held or not, makes all items equally likely.
        const PLACES: usize = 2 * WIDTH;
        if self.len <= PLACES {
            return self.iter().nth(rng.random_range(0..self.len.max(1)));
        }
        let (low, high) = self.runs();
        loop {
            let index = rng.random_range(0..low.len() + high.len());
            let bucket = low.get(index).unwrap_or_else(|| &high[index - low.len()]);
            let places =
                if bucket.next().is_some() { Chain::new(bucket).count().max(PLACES) } else { PLACES };
            if let Some(item) = Chain::new(bucket).nth(rng.random_range(0..places)) {
                return Some(item);
            }
        }
    }

    /// The positions that the bucket holding `position` covers at present.
    fn span(&self, position: u64) -> (u64, u64) {
        let count = self.buckets.len();
        let index = index_of(position, count);
        match &self.resize {
            Some(resize) if index < resize.moved => {
                let index = index_of(position, resize.bucket_count);
                let end = start_of(index + 1, resize.bucket_count).min(start_of(resize.moved, count));
                (start_of(index, resize.bucket_count), end)
            }
            _ => (start_of(index, count), start_of(index + 1, count)),
        }
    }

    /// Visits the items from `cursor` to the end of its bucket, and returns the next cursor: 0 starts a
    /// scan and 0 ends it. An item that is present throughout is visited exactly once.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(&'a T)) -> u64 {
        let Some(bucket) = self.bucket(cursor.min(SPACE - 1)).filter(|_| cursor < SPACE) else { return 0 };
        let (start, end) = self.span(cursor);
        // Loading one bucket ahead hides the latency of a long scan.
        if let Some(ahead) = self.bucket(end % SPACE) {
            (0..WIDTH).map_while(|index| ahead.item(index)).for_each(T::prefetch);
        }
        for item in Chain::new(bucket) {
            if start == cursor || position(item.hash()) >= cursor {
                visit(item);
            }
        }
        end % SPACE
    }

    /// Like [`Table::scan`]. Items may be changed or replaced, as long as their hashes stay the same.
    pub fn scan_mut(&mut self, cursor: u64, mut visit: impl FnMut(&mut T)) -> u64 {
        if cursor >= SPACE || self.buckets.is_empty() {
            return 0;
        }
        let next = self.scan(cursor, |_| {});
        let (start, _) = self.span(cursor);
        self.bucket_mut(cursor).expect("every position has a bucket").for_each_mut(|item| {
            if start == cursor || position(item.hash()) >= cursor {
                visit(item);
            }
        });
        next
    }

    /// Reallocates the parts of the table at `cursor` whose address `should_move` picks.
    pub fn defrag(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) {
        /// Larger arrays have pages of their own, which moving cannot pack any tighter.
        const MAX_MOVED_BUCKETS: usize = 256;
        let is_small = (1..MAX_MOVED_BUCKETS).contains(&self.buckets.len());
        if cursor == 0 && is_small && should_move(self.buckets.as_ptr().cast()) {
            self.buckets = self.buckets.iter_mut().map(|old| std::mem::replace(old, Bucket::new())).collect();
        }
        if let Some(bucket) = self.bucket_mut(cursor % SPACE) {
            bucket.relocate_links(should_move);
        }
    }
}

/// The items of a [`Table`], in no promised order.
pub struct Iter<'a, T> {
    buckets: std::iter::Chain<std::slice::Iter<'a, Bucket<T>>, std::slice::Iter<'a, Bucket<T>>>,
    chain: Option<Chain<'a, T>>,
    remaining: usize,
}

impl<'a, T: Item> Iterator for Iter<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        loop {
            if let Some(item) = self.chain.as_mut().and_then(Chain::next) {
                self.remaining -= 1;
                return Some(item);
            }
            self.chain = Some(Chain::new(self.buckets.next()?));
            if let Some(ahead) = self.buckets.clone().next() {
                (0..WIDTH).map_while(|index| ahead.item(index)).for_each(T::prefetch);
            }
        }
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<T: Item> ExactSizeIterator for Iter<'_, T> {}
