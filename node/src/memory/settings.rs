//! Directives for the memory limit, background upkeep and the encodings of values.

use picket_keyspace::{EvictionOrder, Tracking};
use picket_proto::config::{Bool, Choice, Directive, Int, Size};
use picket_proto::directive;

use crate::config::Config;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Victims {
    LeastRecent,
    LeastFrequent,
    SoonestToExpire,
    Random,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Policy {
    NoEviction,
    AllKeys(Victims),
    /// Only keys that have an expiry.
    Volatile(Victims),
}

pub const POLICIES: Choice<'_, Policy> = Choice(&[
    ("volatile-lru", Policy::Volatile(Victims::LeastRecent)),
    ("volatile-lfu", Policy::Volatile(Victims::LeastFrequent)),
    ("volatile-random", Policy::Volatile(Victims::Random)),
    ("volatile-ttl", Policy::Volatile(Victims::SoonestToExpire)),
    ("allkeys-lru", Policy::AllKeys(Victims::LeastRecent)),
    ("allkeys-lfu", Policy::AllKeys(Victims::LeastFrequent)),
    ("allkeys-random", Policy::AllKeys(Victims::Random)),
    ("noeviction", Policy::NoEviction),
]);

impl Policy {
    fn victims(self) -> Option<Victims> {
        match self {
            Self::NoEviction => None,
            Self::AllKeys(victims) | Self::Volatile(victims) => Some(victims),
        }
    }

    pub fn order(self) -> Option<EvictionOrder> {
        self.victims().map(|victims| match victims {
            Victims::LeastRecent | Victims::LeastFrequent => EvictionOrder::Coldest,
            Victims::SoonestToExpire => EvictionOrder::SoonestToExpire,
            Victims::Random => EvictionOrder::Random,
        })
    }
}

#[derive(Clone)]
pub struct Settings {
    /// Zero is no limit.
    pub max_bytes: u64,
    pub policy: Policy,
    pub samples: usize,
    pub tenacity: u32,
    pub replica_ignores_limit: bool,
    pub lfu_log_factor: u32,
    pub lfu_decay_minutes: u32,
    pub expire_effort: u32,
    pub background_purging: bool,
    pub defrag: DefragSettings,
}

#[derive(Clone, Copy)]
pub struct DefragSettings {
    pub is_on: bool,
    pub ignore_bytes: usize,
    pub threshold_lower: usize,
    pub threshold_upper: usize,
    pub cycle_min: u32,
    pub cycle_max: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_bytes: 0,
            policy: Policy::NoEviction,
            samples: 5,
            tenacity: 10,
            replica_ignores_limit: true,
            lfu_log_factor: 10,
            lfu_decay_minutes: 1,
            expire_effort: 1,
            background_purging: true,
            defrag: DefragSettings {
                is_on: false,
                ignore_bytes: 100 << 20,
                threshold_lower: 10,
                threshold_upper: 100,
                cycle_min: 1,
                cycle_max: 25,
            },
        }
    }
}

impl Settings {
    pub(super) fn tracking(&self) -> Tracking {
        match self.policy.victims() {
            Some(Victims::LeastFrequent) => {
                Tracking::Frequency { log_factor: self.lfu_log_factor, decay_minutes: self.lfu_decay_minutes }
            }
            _ => Tracking::Recency,
        }
    }
}

const MAX_INT: u32 = i32::MAX as u32;
const MAX_SIZE: usize = i64::MAX as usize;

#[rustfmt::skip]
pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!("maxmemory", Config.memory.max_bytes, Size(0, u64::MAX),
        "The memory at which keys are evicted or writes refused; 0 for no limit."),
    directive!("maxmemory-policy", Config.memory.policy, POLICIES, "Which keys go when memory is full."),
    directive!("maxmemory-samples", Config.memory.samples, Int(1, 64), "The fewest keys examined for each eviction."),
    directive!("maxmemory-eviction-tenacity", Config.memory.tenacity, Int(0, 100),
        "How long a command may wait for evictions: 10 is half a millisecond, 100 is no bound."),
    directive!("replica-ignore-maxmemory", Config.memory.replica_ignores_limit, Bool,
        "Whether a replica leaves eviction to its master.").aliases(&["slave-ignore-maxmemory"]),
    directive!("lfu-log-factor", Config.memory.lfu_log_factor, Int(0, MAX_INT),
        "The higher, the more uses it takes to raise a key's LFU counter."),
    directive!("lfu-decay-time", Config.memory.lfu_decay_minutes, Int(0, MAX_INT),
        "Idle minutes for each step down of a key's LFU counter; 0 for no decay."),
    directive!("active-expire-effort", Config.memory.expire_effort, Int(1, 10),
        "The higher, the more time goes into finding expired keys."),
    directive!("lazyfree-lazy-eviction", Config.data.lazy_free.eviction, Bool,
        "Whether large evicted values are freed in the background."),
    directive!("lazyfree-lazy-expire", Config.data.lazy_free.expire, Bool,
        "Whether large expired values are freed in the background."),
    directive!("lazyfree-lazy-server-del", Config.data.lazy_free.server_del, Bool,
        "Whether large values that a command replaces are freed in the background."),
    directive!("lazyfree-lazy-user-del", Config.data.lazy_free.user_del, Bool, "Whether `DEL` acts like `UNLINK`."),
    directive!("lazyfree-lazy-user-flush", Config.data.lazy_free.user_flush, Bool,
        "Whether `FLUSHDB` and `FLUSHALL` default to `ASYNC`."),
    directive!("jemalloc-bg-thread", Config.memory.background_purging, Bool,
        "Whether a background thread returns unused pages to the system."),
    directive!("activedefrag", Config.memory.defrag.is_on, Bool, "Whether data is moved to empty out sparse pages."),
    directive!("active-defrag-ignore-bytes", Config.memory.defrag.ignore_bytes, Size(1, MAX_SIZE),
        "The least waste that starts defragmentation."),
    directive!("active-defrag-threshold-lower", Config.memory.defrag.threshold_lower, Int(0, 1000),
        "The least waste that starts defragmentation, in percent of allocated memory."),
    directive!("active-defrag-threshold-upper", Config.memory.defrag.threshold_upper, Int(0, 1000),
        "The percentage of waste at which defragmentation works hardest."),
    directive!("active-defrag-cycle-min", Config.memory.defrag.cycle_min, Int(1, 99),
        "Percent of the time spent defragmenting at the lower threshold."),
    directive!("active-defrag-cycle-max", Config.memory.defrag.cycle_max, Int(1, 99),
        "Percent of the time spent defragmenting at the upper threshold."),
];

#[rustfmt::skip]
pub const ENCODING_DIRECTIVES: &[Directive<Config>] = &[
    directive!("hash-max-listpack-entries", Config.data.limits.hash_max_listpack_entries, Int(0, MAX_SIZE),
        "The most fields in a packed hash.").aliases(&["hash-max-ziplist-entries"]),
    directive!("hash-max-listpack-value", Config.data.limits.hash_max_listpack_value, Size(0, MAX_SIZE),
        "The longest name or value in a packed hash.").aliases(&["hash-max-ziplist-value"]),
    directive!("list-max-listpack-size", Config.data.limits.list_max_listpack_size, Int(i32::MIN as i64, i32::MAX as i64),
        "Items in each chunk of a list; -1 to -5 give its size instead, from 4 KB to 64 KB.").aliases(&["list-max-ziplist-size"]),
    directive!("set-max-intset-entries", Config.data.limits.set_max_intset_entries, Int(0, MAX_SIZE),
        "The most members in a packed set of integers."),
    directive!("set-max-listpack-entries", Config.data.limits.set_max_listpack_entries, Int(0, MAX_SIZE),
        "The most members in any other packed set."),
    directive!("set-max-listpack-value", Config.data.limits.set_max_listpack_value, Size(0, MAX_SIZE),
        "The longest member of a packed set."),
    directive!("zset-max-listpack-entries", Config.data.limits.zset_max_listpack_entries, Int(0, MAX_SIZE),
        "The most members in a packed sorted set.").aliases(&["zset-max-ziplist-entries"]),
    directive!("zset-max-listpack-value", Config.data.limits.zset_max_listpack_value, Size(0, MAX_SIZE),
        "The longest member of a packed sorted set.").aliases(&["zset-max-ziplist-value"]),
    directive!("hll-sparse-max-bytes", Config.data.hll_sparse_max_bytes, Size(0, MAX_SIZE),
        "The size at which a HyperLogLog becomes dense."),
    directive!("stream-node-max-entries", Config.data.stream_node_max_entries, Int(0, MAX_SIZE),
        "The most entries in each chunk of a stream; 0 for no bound."),
    directive!("stream-node-max-bytes", Config.data.stream_node_max_bytes, Size(0, MAX_SIZE),
        "The most bytes in each chunk of a stream; 0 for no bound."),
];
