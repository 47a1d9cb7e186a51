//! The most recent part of the replication stream, which all replicas read at their own offsets.

use std::collections::VecDeque;

/// A circular buffer addressed by stream offset. An offset counts the bytes that came before it.
#[derive(Debug, Default)]
pub struct Backlog {
    bytes: VecDeque<u8>,
    capacity: usize,
    start: u64,
}

impl Backlog {
    /// An empty backlog at `offset`. Memory is taken as the stream grows, up to `capacity`.
    pub fn new(capacity: usize, offset: u64) -> Self {
        Self { bytes: VecDeque::new(), capacity, start: offset }
    }

    /// The offset of the oldest byte held.
    pub fn start(&self) -> u64 {
        self.start
    }

    /// The offset after the newest byte.
    pub fn end(&self) -> u64 {
        self.start + self.bytes.len() as u64
    }

    pub fn allocated_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    /// Extends the stream. Whatever no longer fits goes to `evicted` with its offset, oldest
    /// first, so that it can be kept elsewhere for a reader that has yet to see it.
    pub fn append(&mut self, bytes: &[u8], mut evicted: impl FnMut(u64, &[u8])) {
        let (passing, kept) = bytes.split_at(bytes.len().saturating_sub(self.capacity));
        self.trim_to(self.capacity - kept.len(), &mut evicted);
        if !passing.is_empty() {
            evicted(self.start, passing);
            self.start += passing.len() as u64;
        }
        let needed = self.bytes.len() + kept.len();
        if needed > self.bytes.capacity() {
            self.bytes.reserve_exact(needed.saturating_mul(2).min(self.capacity) - self.bytes.len());
        }
        self.bytes.extend(kept);
    }

    /// Changes the capacity, keeping the newest bytes. `evicted` is as for [`Self::append`].
    pub fn resize(&mut self, capacity: usize, mut evicted: impl FnMut(u64, &[u8])) {
        self.capacity = capacity;
        self.trim_to(capacity, &mut evicted);
        self.bytes.shrink_to(capacity);
    }

    /// The contiguous bytes at `offset`: empty at the end of the stream, `None` outside the backlog.
    pub fn read(&self, offset: u64) -> Option<&[u8]> {
        let index = usize::try_from(offset.checked_sub(self.start)?).ok()?;
        let (older, newer) = self.bytes.as_slices();
        if index < older.len() { older.get(index..) } else { newer.get(index - older.len()..) }
    }

    fn trim_to(&mut self, length: usize, evicted: &mut impl FnMut(u64, &[u8])) {
        while self.bytes.len() > length {
            let oldest = self.bytes.as_slices().0;
            let count = oldest.len().min(self.bytes.len() - length);
            evicted(self.start, &oldest[..count]);
            self.bytes.drain(..count);
            self.start += count as u64;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn read_to_end(backlog: &Backlog, from: u64) -> Vec<u8> {
        let mut bytes = Vec::new();
        while let Some(piece @ [_, ..]) = backlog.read(from + bytes.len() as u64) {
            bytes.extend(piece);
        }
        bytes
    }

    proptest! {
        #[test]
        fn evicted_and_held_bytes_make_up_the_stream(
            steps in vec((vec(any::<u8>(), 0..50), proptest::option::weighted(0.1, 1..40_usize)), 0..40),
        ) {
            const ORIGIN: u64 = 1000;
            let (mut backlog, mut capacity) = (Backlog::new(16, ORIGIN), 16);
            let (mut stream, mut evicted) = (Vec::<u8>::new(), Vec::<u8>::new());
            for (bytes, resized) in steps {
                let mut keep = |offset: u64, piece: &[u8]| {
                    assert_eq!(offset, ORIGIN + evicted.len() as u64);
                    evicted.extend(piece);
                };
                backlog.append(&bytes, &mut keep);
                if let Some(resized) = resized {
                    capacity = resized;
                    backlog.resize(capacity, &mut keep);
                }
                stream.extend(&bytes);

                prop_assert_eq!(&[evicted.clone(), read_to_end(&backlog, backlog.start())].concat(), &stream);
                prop_assert_eq!(backlog.end(), ORIGIN + stream.len() as u64);
                prop_assert!(backlog.allocated_bytes() <= capacity);
                prop_assert_eq!(backlog.read(backlog.start() - 1), None);
                prop_assert_eq!(backlog.read(backlog.end()), Some(&[][..]));
                prop_assert_eq!(backlog.read(backlog.end() + 1), None);
            }
        }
    }
}
