//! A chain of cache lines, each holding up to seven items and a byte of each one's hash.
//!
//! Invariant: slots `0..len` hold items and have non-zero tags; every other tag is zero. A linked
//! bucket has `len == WIDTH - 1`, and its last slot holds the link. A chain is dense: only its last
//! bucket has room, and that bucket holds at least two items unless it is also the first.
#![allow(unsafe_code)]

use std::mem::{self, ManuallyDrop};

pub(super) const WIDTH: usize = 7;
const LAST: usize = WIDTH - 1;
/// The state of a bucket whose last slot links to the next bucket. Other states are item counts.
const LINKED: u8 = 0x80 | LAST as u8;

union Slot<T> {
    vacant: (),
    item: ManuallyDrop<T>,
    next: ManuallyDrop<Box<Bucket<T>>>,
}

#[repr(C, align(64))]
pub(super) struct Bucket<T> {
    /// The slots' tags, then the state.
    meta: [u8; WIDTH + 1],
    slots: [Slot<T>; WIDTH],
}

#[inline]
pub(super) fn tag_of(hash: u64) -> u8 {
    (hash as u8).max(1)
}

impl<T> Bucket<T> {
    pub fn new() -> Self {
        Self { meta: [0; WIDTH + 1], slots: std::array::from_fn(|_| Slot { vacant: () }) }
    }

    #[inline]
    fn len(&self) -> usize {
        usize::from(self.meta[WIDTH] & 0x7)
    }

    #[inline]
    fn is_linked(&self) -> bool {
        self.meta[WIDTH] == LINKED
    }

    #[inline]
    pub fn next(&self) -> Option<&Self> {
        // SAFETY: the last slot of a linked bucket holds the link.
        self.is_linked().then(|| unsafe { &**self.slots[LAST].next })
    }

    #[inline]
    fn next_mut(&mut self) -> Option<&mut Self> {
        // SAFETY: the last slot of a linked bucket holds the link.
        self.is_linked().then(|| unsafe { &mut **self.slots[LAST].next })
    }

    #[inline]
    pub fn item(&self, index: usize) -> Option<&T> {
        // SAFETY: slots below `len` hold items.
        (index < self.len()).then(|| unsafe { &*self.slots[index].item })
    }

    #[inline]
    fn item_mut(&mut self, index: usize) -> Option<&mut T> {
        // SAFETY: slots below `len` hold items.
        (index < self.len()).then(|| unsafe { &mut *self.slots[index].item })
    }

    /// The index of the first item in this bucket that has the tag and is `wanted`.
    #[inline]
    fn search(&self, tag: u8, wanted: &mut impl FnMut(&T) -> bool) -> Option<usize> {
        const LOW_BITS: u64 = u64::from_le_bytes([0x7f; 8]);
        let differences = u64::from_le_bytes(self.meta) ^ u64::from_le_bytes([tag; 8]);
        // Leaves the top bit of each byte that is zero, then clears that of the state.
        let mut matches = !(((differences & LOW_BITS) + LOW_BITS) | differences | LOW_BITS) << 8 >> 8;
        while matches != 0 {
            let index = matches.trailing_zeros() as usize / 8;
            if self.item(index).is_some_and(&mut *wanted) {
                return Some(index);
            }
            matches &= matches - 1;
        }
        None
    }

    /// Looks in this bucket alone, and reads no item.
    #[inline]
    pub fn first_with(&self, tag: u8) -> Option<&T> {
        self.item(self.search(tag, &mut |_| true)?)
    }

    #[inline]
    pub fn find(&self, tag: u8, mut wanted: impl FnMut(&T) -> bool) -> Option<&T> {
        let mut bucket = self;
        loop {
            if let Some(index) = bucket.search(tag, &mut wanted) {
                return bucket.item(index);
            }
            bucket = bucket.next()?;
        }
    }

    #[inline]
    fn locate(&mut self, tag: u8, mut wanted: impl FnMut(&T) -> bool) -> Option<(&mut Self, usize)> {
        let mut bucket = self;
        loop {
            if let Some(index) = bucket.search(tag, &mut wanted) {
                return Some((bucket, index));
            }
            bucket = bucket.next_mut()?;
        }
    }

    #[inline]
    pub fn find_mut(&mut self, tag: u8, wanted: impl FnMut(&T) -> bool) -> Option<&mut T> {
        let (bucket, index) = self.locate(tag, wanted)?;
        bucket.item_mut(index)
    }

    /// Visits the chain's items.
    pub fn for_each_mut(&mut self, mut visit: impl FnMut(&mut T)) {
        let mut next = Some(self);
        while let Some(bucket) = next {
            for index in 0..bucket.len() {
                bucket.item_mut(index).map(&mut visit);
            }
            next = bucket.next_mut();
        }
    }

    /// Appends to the chain, and returns whether that allocated a bucket.
    pub fn push(&mut self, tag: u8, item: T) -> bool {
        let mut tail = self;
        while tail.is_linked() {
            tail = tail.next_mut().expect("the bucket is linked");
        }
        if tail.len() < WIDTH {
            tail.put(tag, item);
            return false;
        }
        let mut next = Box::new(Self::new());
        let (displaced_tag, displaced) = tail.take_last().expect("the bucket is full");
        next.put(displaced_tag, displaced);
        next.put(tag, item);
        tail.slots[LAST] = Slot { next: ManuallyDrop::new(next) };
        tail.meta[WIDTH] = LINKED;
        true
    }

    /// Removes an item from the chain, and returns with it whether that freed a bucket.
    pub fn remove(&mut self, tag: u8, wanted: impl FnMut(&T) -> bool) -> Option<(T, bool)> {
        let (holder, index) = self.locate(tag, wanted)?;
        let mut tail = &mut *holder;
        while tail.is_linked() {
            tail = tail.next_mut()?;
        }
        let (last_tag, mut item) = tail.take_last()?;
        let tail_len = tail.len();
        if let Some(hole) = holder.item_mut(index) {
            mem::swap(hole, &mut item);
            holder.meta[index] = last_tag;
        }
        Some((item, tail_len == 1 && self.absorb_tail()))
    }

    /// Moves the only item of the chain's last bucket into the place of the link to it.
    fn absorb_tail(&mut self) -> bool {
        let mut parent = self;
        while parent.next().is_some_and(Self::is_linked) {
            parent = parent.next_mut().expect("the bucket is linked");
        }
        let Some((tag, item)) = parent.unlink().and_then(|mut tail| tail.take_last()) else { return false };
        parent.put(tag, item);
        true
    }

    /// Empties the chain, and returns how many buckets that freed.
    pub fn drain(&mut self, mut receive: impl FnMut(T)) -> usize {
        let mut next = self.unlink();
        while let Some((_, item)) = self.take_last() {
            receive(item);
        }
        let mut freed = 0;
        while let Some(mut bucket) = next {
            next = bucket.unlink();
            while let Some((_, item)) = bucket.take_last() {
                receive(item);
            }
            freed += 1;
        }
        freed
    }

    /// Reallocates the chain's further buckets whose address `should_move` picks.
    pub fn relocate_links(&mut self, should_move: &mut dyn FnMut(*const u8) -> bool) {
        let mut bucket = self;
        while let Some(mut next) = bucket.unlink() {
            if should_move(std::ptr::from_ref(&*next).cast()) {
                next = Box::new(mem::replace(&mut *next, Self::new()));
            }
            bucket.slots[LAST] = Slot { next: ManuallyDrop::new(next) };
            bucket.meta[WIDTH] = LINKED;
            bucket = bucket.next_mut().expect("the bucket is linked");
        }
    }

    fn put(&mut self, tag: u8, item: T) {
        let index = self.len();
        assert!(!self.is_linked());
        self.slots[index] = Slot { item: ManuallyDrop::new(item) };
        self.meta[index] = tag;
        self.meta[WIDTH] += 1;
    }

    fn take_last(&mut self) -> Option<(u8, T)> {
        assert!(!self.is_linked());
        let index = self.len().checked_sub(1)?;
        self.meta[WIDTH] -= 1;
        // SAFETY: the slot held an item, and the lower count keeps it from being read again.
        Some((mem::take(&mut self.meta[index]), unsafe { ManuallyDrop::take(&mut self.slots[index].item) }))
    }

    fn unlink(&mut self) -> Option<Box<Self>> {
        self.is_linked().then(|| {
            self.meta[WIDTH] = LAST as u8;
            // SAFETY: the slot held the link, and the new state keeps it from being read again.
            unsafe { ManuallyDrop::take(&mut self.slots[LAST].next) }
        })
    }
}

impl<T> Drop for Bucket<T> {
    fn drop(&mut self) {
        self.drain(drop);
    }
}

impl<T: Clone> Clone for Bucket<T> {
    fn clone(&self) -> Self {
        let mut copy = Self::new();
        for bucket in std::iter::successors(Some(self), |bucket| bucket.next()) {
            for (item, tag) in (0..WIDTH).map_while(|index| bucket.item(index)).zip(bucket.meta) {
                copy.push(tag, item.clone());
            }
        }
        copy
    }
}

/// Frees an array of empty buckets without reading through it, which would stall a large table.
pub(super) fn free_emptied<T>(buckets: Box<[Bucket<T>]>) {
    let mut buckets = buckets.into_vec();
    // SAFETY: a length of zero is always valid; at worst it leaks.
    unsafe { buckets.set_len(0) };
}

/// The items of one chain.
pub(super) struct Chain<'a, T> {
    bucket: &'a Bucket<T>,
    index: usize,
}

impl<'a, T> Chain<'a, T> {
    pub fn new(bucket: &'a Bucket<T>) -> Self {
        Self { bucket, index: 0 }
    }
}

impl<'a, T> Iterator for Chain<'a, T> {
    type Item = &'a T;

    #[inline]
    fn next(&mut self) -> Option<&'a T> {
        if self.index == self.bucket.len() {
            *self = Self::new(self.bucket.next()?);
        }
        self.index += 1;
        self.bucket.item(self.index - 1)
    }
}

/// Asks the processor to start loading the cache line at `address`, which need not be valid.
#[inline]
pub fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(miri)))]
    // SAFETY: a prefetch never faults, and SSE is part of every x86-64.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address.cast());
    }
    #[cfg(all(target_arch = "aarch64", not(miri)))]
    // SAFETY: a prefetch never faults, and changes no register.
    unsafe {
        std::arch::asm!("prfm pldl1keep, [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
    }
    let _ = address;
}
