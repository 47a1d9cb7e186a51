use std::ops::Range;

use super::run::Run;
use crate::packed::{Limits, Storage};

/// How much one chunk may hold.
#[derive(Clone, Copy)]
pub(super) struct Capacity {
    bytes: usize,
    count: usize,
}

impl Capacity {
    #[inline]
    pub fn of(limits: &Limits) -> Self {
        // Redis counts a listpack's own overhead; doing the same keeps OBJECT ENCODING in step.
        const OVERHEAD: usize = 7;
        match limits.list_max_listpack_size {
            level @ ..0 => Self { bytes: (2048 << -level.max(-5)) - OVERHEAD, count: usize::MAX },
            count => Self { bytes: 8192 - OVERHEAD, count: count.max(1) as usize },
        }
    }

    #[inline]
    pub fn holds(self, bytes: usize, count: usize) -> bool {
        bytes <= self.bytes && count <= self.count
    }
}

/// Storage with spare room at both ends, so that pushing and popping move nothing.
#[derive(Clone, Debug, Default)]
pub(super) struct Chunk {
    bytes: Vec<u8>,
    start: usize,
    count: usize,
}

impl Chunk {
    pub fn copy_of(run: &impl Storage) -> Self {
        Self { bytes: run.bytes().to_vec(), start: 0, count: run.count() }
    }

    /// Moves the later half of the elements to a new chunk.
    pub fn split(&mut self) -> Self {
        let kept = self.count / 2;
        let bytes = self.bytes()[self.offset_of(kept)..].to_vec();
        let later = Self { bytes, start: 0, count: self.count - kept };
        self.replace_at(kept..self.count, None);
        self.shrink_to_fit();
        later
    }

    pub fn shrink_to_fit(&mut self) {
        self.close_front_gap();
        self.bytes.shrink_to_fit();
    }

    pub fn address(&self) -> *const u8 {
        self.bytes.as_ptr()
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.bytes.capacity()
    }

    fn close_front_gap(&mut self) {
        self.bytes.drain(..self.start);
        self.start = 0;
    }

    #[cold]
    fn open_front_gap(&mut self, needed: usize) {
        let gap = needed.max(self.bytes().len());
        let mut bytes = Vec::with_capacity(gap + self.bytes().len());
        bytes.resize(gap, 0);
        bytes.extend_from_slice(self.bytes());
        (self.bytes, self.start) = (bytes, gap);
    }
}

impl Storage for Chunk {
    #[inline]
    fn bytes(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    fn count(&self) -> usize {
        self.count
    }

    #[inline]
    fn splice(&mut self, range: Range<usize>, len: usize, count: usize) -> &mut [u8] {
        self.count = count;
        if range.start == 0 {
            self.start += range.end;
            if self.start < len {
                self.open_front_gap(len);
            }
            self.start -= len;
        } else {
            if self.bytes.len() + len > self.bytes.capacity() {
                self.close_front_gap();
            }
            let old_size = self.bytes.len();
            let new_size = old_size - range.len() + len;
            self.bytes.resize(new_size.max(old_size), 0);
            self.bytes.copy_within(self.start + range.end..old_size, self.start + range.start + len);
            self.bytes.truncate(new_size);
        }
        &mut self.bytes[self.start + range.start..][..len]
    }
}
