//! An append-only log of entries, with consumer groups.
//!
//! Chunks and groups sit behind `Arc`, so a clone copies no entry, and a later write copies only the
//! chunk or group that it touches.

mod chunk;
mod group;
mod id;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::sync::Arc;

pub use chunk::{Chunk, ChunkLimits, Entry, Fields};
pub use group::{Consumer, Group, Pending};
pub use id::{IdText, StreamId};

use crate::{Capture, Value, ValueType};

/// Which of the oldest entries to drop.
#[derive(Clone, Copy, Debug)]
pub enum Threshold {
    MaxLen(u64),
    MinId(StreamId),
}

#[derive(Clone, Copy, Debug)]
pub enum Precision {
    Exact,
    /// Drop only whole chunks, and no more than `limit` entries.
    WholeChunks {
        limit: usize,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Stream {
    /// The greatest id ever added, whether or not its entry remains.
    pub last_id: StreamId,
    /// The greatest id deleted other than by trimming.
    pub max_deleted_id: StreamId,
    pub entries_added: u64,
    len: usize,
    chunks: VecDeque<Arc<Chunk>>,
    groups: BTreeMap<Box<[u8]>, Arc<Group>>,
}

impl Stream {
    pub const ALL_IDS: RangeInclusive<StreamId> = StreamId::MIN..=StreamId::MAX;

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The id of the oldest entry, or `0-0` if there is none.
    pub fn first_id(&self) -> StreamId {
        self.chunks.front().and_then(|chunk| chunk.entries().next()).map_or(StreamId::MIN, |entry| entry.id)
    }

    /// The id of the newest entry that remains.
    pub fn top_id(&self) -> Option<StreamId> {
        self.chunks.back().map(|chunk| chunk.last_id())
    }

    pub fn chunks(&self) -> impl ExactSizeIterator<Item = &Chunk> {
        self.chunks.iter().map(Arc::as_ref)
    }

    pub fn chunk_count(&self) -> usize {
        self.chunks.len()
    }

    /// Adds an entry. Returns false, changing nothing, unless `id` is beyond every entry's.
    pub fn append<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
        limits: ChunkLimits,
    ) -> bool {
        if self.top_id().is_some_and(|top| id <= top) {
            return false;
        }
        let bytes = fields.clone().map(|(name, value)| name.len() + value.len()).sum();
        match self.chunks.back_mut() {
            Some(tail) if tail.has_room(bytes, limits) => Arc::make_mut(tail).push(id, fields),
            full => {
                if let Some(full) = full.and_then(Arc::get_mut) {
                    full.seal();
                }
                let mut chunk = Chunk::new(id, fields.clone().map(|(name, _)| name));
                chunk.push(id, fields);
                self.chunks.push_back(Arc::new(chunk));
            }
        }
        self.len += 1;
        self.last_id = id;
        self.entries_added = self.entries_added.min(i64::MAX as u64 - 1) + 1;
        true
    }

    pub fn get(&self, id: StreamId) -> Option<Entry<'_>> {
        self.range(id..=id).next()
    }

    /// Oldest first.
    pub fn range(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        let entries = self.chunks.range(self.chunk_reaching(start)..).flat_map(|chunk| chunk.entries());
        entries.skip_while(move |entry| entry.id < start).take_while(move |entry| entry.id <= end)
    }

    /// Newest first.
    pub fn range_rev(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = Entry<'_>> {
        let (start, end) = ids.into_inner();
        let chunks = self.chunks.range(..self.chunks.len().min(self.chunk_reaching(end) + 1)).rev();
        let entries = chunks.flat_map(move |chunk| {
            let mut entries = Vec::with_capacity(chunk.len());
            entries.extend(chunk.entries().take_while(|entry| entry.id <= end));
            entries.into_iter().rev()
        });
        entries.take_while(move |entry| entry.id >= start)
    }

    /// Returns whether the entry existed.
    pub fn remove(&mut self, id: StreamId) -> bool {
        if self.get(id).is_none() {
            return false;
        }
        let index = self.chunk_reaching(id);
        if self.chunks[index].len() == 1 {
            self.chunks.remove(index);
        } else {
            Arc::make_mut(&mut self.chunks[index]).remove(id);
        }
        self.len -= 1;
        self.max_deleted_id = self.max_deleted_id.max(id);
        true
    }

    /// Drops old entries and returns how many.
    pub fn trim(&mut self, threshold: Threshold, precision: Precision) -> usize {
        let len_before = self.len;
        while let Some(oldest) = self.chunks.front_mut() {
            let excess = match threshold {
                Threshold::MaxLen(max) => (self.len as u64).saturating_sub(max) as usize,
                Threshold::MinId(min) if oldest.last_id() < min => oldest.len(),
                Threshold::MinId(min) => oldest.entries().take_while(|entry| entry.id < min).count(),
            };
            match precision {
                Precision::WholeChunks { limit } if len_before - self.len + oldest.len() > limit => break,
                _ if excess >= oldest.len() => {
                    self.len -= oldest.len();
                    self.chunks.pop_front();
                }
                Precision::Exact if excess > 0 => {
                    Arc::make_mut(oldest).remove_oldest(excess);
                    self.len -= excess;
                    break;
                }
                _ => break,
            }
        }
        len_before - self.len
    }

    /// The index of the first chunk that holds `id` or anything later.
    fn chunk_reaching(&self, id: StreamId) -> usize {
        self.chunks.partition_point(|chunk| chunk.last_id() < id)
    }

    /// In order of name.
    pub fn groups(&self) -> impl ExactSizeIterator<Item = (&[u8], &Group)> {
        self.groups.iter().map(|(name, group)| (&**name, &**group))
    }

    pub fn group(&self, name: &[u8]) -> Option<&Group> {
        self.groups.get(name).map(Arc::as_ref)
    }

    pub fn group_mut(&mut self, name: &[u8]) -> Option<&mut Group> {
        self.groups.get_mut(name).map(Arc::make_mut)
    }

    /// Returns false, changing nothing, if the name is taken.
    pub fn create_group(&mut self, name: &[u8], group: Group) -> bool {
        !self.groups.contains_key(name) && self.groups.insert(name.into(), Arc::new(group)).is_none()
    }

    pub fn remove_group(&mut self, name: &[u8]) -> bool {
        self.groups.remove(name).is_some()
    }

    /// How many entries the group has yet to be handed, unless deletions make that unknowable.
    pub fn lag(&self, group: &Group) -> Option<i64> {
        if self.entries_added == 0 {
            return Some(0);
        }
        let counted = group.entries_read.filter(|_| !self.has_gap_from(group.last_delivered));
        let read = counted.or_else(|| self.entries_added_through(group.last_delivered))?;
        Some(self.entries_added.wrapping_sub(read) as i64)
    }

    /// A group's read counter once it is handed `next`, given its last id and counter before.
    pub fn entries_read_after(&self, last: StreamId, before: Option<u64>, next: StreamId) -> Option<u64> {
        match before {
            Some(read) if last >= self.first_id() && !self.has_gap_from(last) => {
                Some(read.min(i64::MAX as u64 - 1) + 1)
            }
            _ => self.entries_added_through(next),
        }
    }

    /// Whether an entry at or after `id` was deleted.
    fn has_gap_from(&self, id: StreamId) -> bool {
        let deleted = self.max_deleted_id;
        !self.is_empty() && deleted != StreamId::MIN && deleted >= id
    }

    /// How many entries were ever added with ids up to `id`. That is known only at the ends.
    pub fn entries_added_through(&self, id: StreamId) -> Option<u64> {
        if self.entries_added == 0 || id == self.last_id || (self.is_empty() && id < self.last_id) {
            return Some(self.entries_added);
        }
        let first = self.first_id();
        let gap_start = if id == StreamId::MIN { first } else { id.successor().unwrap_or(id).min(first) };
        let known = id <= first && id < self.last_id && !self.has_gap_from(gap_start);
        known.then(|| self.entries_added.saturating_sub(self.len as u64) + u64::from(id == first))
    }
}

impl ValueType for Stream {
    fn type_name(&self) -> &'static str {
        "stream"
    }

    fn encoding(&self) -> &'static str {
        "stream"
    }

    /// An empty stream still has its last id and its groups.
    fn is_vacant(&self) -> bool {
        false
    }

    /// An estimate, from a sample of the chunks.
    fn heap_bytes(&self) -> usize {
        const SAMPLES: usize = 16;
        let sample = self.chunks.iter().step_by(self.chunks.len() / SAMPLES + 1);
        let sampled = sample.len().max(1);
        let entries = sample.map(|chunk| chunk.memory_usage()).sum::<usize>() * self.chunks.len() / sampled;
        let groups: usize = self.groups().map(|(name, group)| name.len() + group.memory_usage()).sum();
        self.chunks.capacity() * size_of::<Arc<Chunk>>() + entries + groups
    }

    fn free_effort(&self) -> usize {
        self.chunks.len() + self.groups().map(|(_, group)| 1 + group.pending_len()).sum::<usize>()
    }

    fn capture(&mut self) -> Capture {
        const MAX_WHOLE_EFFORT: usize = 8;
        if self.free_effort() <= MAX_WHOLE_EFFORT {
            Capture::Whole
        } else {
            Capture::Copy(Value::Stream(self.clone()))
        }
    }
}
