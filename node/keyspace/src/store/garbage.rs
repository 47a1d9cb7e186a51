//! Freeing what has left the keyspace.

use super::database::Shard;
use crate::Entry;

/// Handing over fewer allocations than this costs more than freeing them.
const MIN_LAZY_EFFORT: usize = 64;
/// The size of a flushed database is judged from this many of its keys.
const SAMPLED_KEYS: usize = 64;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Free {
    Now,
    /// On another thread, if there is much to free.
    #[default]
    Lazily,
}

impl Free {
    pub fn lazily_if(lazy: bool) -> Self {
        if lazy { Self::Lazily } else { Self::Now }
    }
}

/// Data that is only fit to be dropped, on any thread.
pub struct Garbage {
    _content: Box<dyn Send>,
    objects: usize,
    bytes: usize,
}

impl Garbage {
    /// How many keys' values it holds.
    pub fn objects(&self) -> usize {
        self.objects
    }

    /// About how much memory dropping it frees.
    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

#[derive(Default)]
pub(super) struct Disposal {
    pub collector: Option<Box<dyn Fn(Garbage) + Send>>,
    pub of_replaced: Free,
}

impl Disposal {
    #[inline]
    pub fn entry(&self, entry: Entry, free: Free) {
        if free == Free::Lazily && entry.value().free_effort() > MIN_LAZY_EFFORT {
            let bytes = entry.memory_usage();
            self.collect(entry, 1, bytes);
        }
    }

    pub fn shards(&self, shards: Vec<Shard>, free: Free) {
        let keys = shards.iter().map(|shard| shard.table.len()).sum();
        if free == Free::Lazily && keys > 0 {
            let sample = shards.iter().flat_map(|shard| shard.table.iter()).take(SAMPLED_KEYS);
            let per_key = sample.map(Entry::memory_usage).sum::<usize>() / SAMPLED_KEYS.min(keys);
            let tables: usize = shards.iter().map(|shard| shard.table.heap_bytes()).sum();
            self.collect(shards, keys, tables + per_key * keys);
        }
    }

    pub fn collect(&self, content: impl Send + 'static, objects: usize, bytes: usize) {
        if let Some(collector) = &self.collector {
            collector(Garbage { _content: Box::new(content), objects, bytes });
        }
    }
}
