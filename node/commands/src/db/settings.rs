//! The settings that data commands go by.

use picket_keyspace::Limits;
use picket_keyspace::stream::ChunkLimits;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// `proto-max-bulk-len`
    pub max_string_len: usize,
    pub limits: Limits,
    pub hll_sparse_max_bytes: usize,
    pub stream_node_max_entries: usize,
    pub stream_node_max_bytes: usize,
    pub lazy_free: LazyFree,
}

impl Settings {
    pub fn chunk_limits(&self) -> ChunkLimits {
        ChunkLimits { max_entries: self.stream_node_max_entries, max_bytes: self.stream_node_max_bytes }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_string_len: 512 << 20,
            limits: Limits::default(),
            hll_sparse_max_bytes: 3000,
            stream_node_max_entries: 100,
            stream_node_max_bytes: 4096,
            lazy_free: LazyFree::default(),
        }
    }
}

/// Which deletions leave large values to another thread: the `lazyfree-lazy-*` directives.
#[derive(Clone, Copy, Debug)]
pub struct LazyFree {
    pub eviction: bool,
    pub expire: bool,
    pub server_del: bool,
    pub user_del: bool,
    pub user_flush: bool,
}

impl Default for LazyFree {
    fn default() -> Self {
        Self { eviction: true, expire: true, server_del: true, user_del: true, user_flush: true }
    }
}
