//! Memory's and the keyspace's lines in `INFO`.

use std::sync::atomic::Ordering::Relaxed;

use picket_proto::config::Syntax;
use picket_proto::number::human_size;

use super::allocator::{self, Figures};
use super::settings::POLICIES;
use crate::client::Kind;
use crate::hooks;
use crate::info::Info;
use crate::server::Server;

/// Where the memory is, in bytes.
pub(super) struct Breakdown {
    pub used: usize,
    pub peak: usize,
    pub at_start: usize,
    pub resident: usize,
    pub allocator: Figures,
    pub clients: usize,
    pub replicas: usize,
    pub uncounted: usize,
    /// Each database that has keys, with the memory of its tables and of its expiry schedules.
    pub tables: Vec<(usize, (usize, usize))>,
}

impl Breakdown {
    pub fn of(server: &Server) -> Self {
        let (used, keyspace) = (allocator::used(), server.db.keyspace());
        let buffers = |of_replicas: bool| {
            let clients =
                server.clients.iter().filter(|client| (client.kind == Kind::Replica) == of_replicas);
            clients.map(|client| client.memory()).sum()
        };
        let occupied = (0..keyspace.db_count()).filter(|db| keyspace.len(*db) > 0);
        Self {
            used,
            peak: server.memory.peak.max(used),
            at_start: server.memory.at_start,
            resident: resident_bytes(),
            allocator: allocator::figures(),
            clients: buffers(false),
            replicas: buffers(true),
            uncounted: hooks::uncounted_memory(server),
            tables: occupied.map(|db| (db, keyspace.overhead(db))).collect(),
        }
    }

    pub fn overhead(&self) -> usize {
        let tables: usize = self.tables.iter().map(|(_, (tables, schedules))| tables + schedules).sum();
        self.at_start + self.clients + self.replicas.max(self.uncounted) + tables
    }

    pub fn dataset(&self) -> usize {
        self.used.saturating_sub(self.overhead())
    }

    pub fn since_start(&self) -> usize {
        self.used.saturating_sub(self.at_start)
    }

    /// Each layer between the data and the system: its names in `INFO` and `MEMORY STATS`, what it
    /// takes, and what it holds.
    pub fn layers(&self) -> [(&'static str, &'static str, usize, usize); 4] {
        let Figures { allocated, active, resident } = self.allocator;
        [
            ("allocator_frag", "allocator-fragmentation", active, allocated),
            ("allocator_rss", "allocator-rss", resident, active),
            ("rss_overhead", "rss-overhead", self.resident, resident),
            ("mem_fragmentation", "fragmentation", self.resident, self.used),
        ]
    }
}

pub(super) fn ratio(part: usize, whole: usize) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn resident_bytes() -> usize {
    let sizes = std::fs::read_to_string("/proc/self/statm").unwrap_or_default();
    let pages = sizes.split(' ').nth(1).and_then(|pages| pages.parse().ok()).unwrap_or(0usize);
    pages * rustix::param::page_size()
}

fn size_field(info: &mut Info, name: &str, bytes: u64) {
    info.field(name, bytes);
    info.field(format_args!("{name}_human"), human_size(bytes));
}

pub fn memory(server: &Server, info: &mut Info) {
    let (memory, settings, backlog) = (Breakdown::of(server), &server.config.memory, &server.memory.backlog);
    size_field(info, "used_memory", memory.used as u64);
    size_field(info, "used_memory_rss", memory.resident as u64);
    size_field(info, "used_memory_peak", memory.peak as u64);
    info.field("used_memory_peak_perc", format_args!("{:.2}%", 100.0 * ratio(memory.used, memory.peak)));
    info.field("used_memory_overhead", memory.overhead());
    info.field("used_memory_startup", memory.at_start);
    info.field("used_memory_dataset", memory.dataset());
    let dataset_share = ratio(memory.dataset(), memory.since_start());
    info.field("used_memory_dataset_perc", format_args!("{:.2}%", 100.0 * dataset_share));
    info.field("allocator_allocated", memory.allocator.allocated);
    info.field("allocator_active", memory.allocator.active);
    info.field("allocator_resident", memory.allocator.resident);
    size_field(info, "total_system_memory", server.machine_memory);
    size_field(info, "maxmemory", settings.max_bytes);
    info.field("maxmemory_policy", POLICIES.show(&settings.policy));
    for (name, _, takes, holds) in memory.layers() {
        info.field(format_args!("{name}_ratio"), format_args!("{:.2}", ratio(takes, holds)));
        info.field(format_args!("{name}_bytes"), takes as i64 - holds as i64);
    }
    info.field("mem_not_counted_for_evict", memory.uncounted);
    info.field("mem_clients_slaves", memory.replicas);
    info.field("mem_clients_normal", memory.clients);
    info.field("mem_allocator", allocator::name());
    info.field("mem_overhead_db_hashtable_rehashing", server.db.keyspace().transient_bytes());
    info.field("active_defrag_running", server.memory.defrag.percent_of_time());
    info.field("lazyfree_pending_objects", backlog.objects.load(Relaxed));
    info.field("lazyfreed_objects", backlog.objects_freed.load(Relaxed));
}

pub fn stats(server: &Server, info: &mut Info) {
    let (expiry, defrag) = (&server.memory.expiry, &server.memory.defrag);
    info.field("expired_stale_perc", format_args!("{:.2}", 100.0 * expiry.stale_share));
    info.field("expired_time_cap_reached_count", expiry.slices_used_up);
    info.field("expire_cycle_cpu_milliseconds", expiry.time_spent.as_millis());
    info.field("active_defrag_hits", defrag.moved);
    info.field("active_defrag_misses", defrag.left_in_place);
    info.field("total_active_defrag_time", defrag.time_spent.as_millis());
}

pub fn keyspace(server: &Server, info: &mut Info) {
    let keyspace = server.db.keyspace();
    for db in (0..keyspace.db_count()).filter(|db| keyspace.len(*db) > 0) {
        let census = keyspace.census(db);
        let mean_ttl = census.mean_expires_at.map_or(0, |time| time.saturating_sub(keyspace.now_ms()));
        let (keys, expires, subexpiry) = (census.keys, census.expiring, census.with_expiring_fields);
        info.field(
            format_args!("db{db}"),
            format_args!("keys={keys},expires={expires},avg_ttl={mean_ttl},subexpiry={subexpiry}"),
        );
    }
}
