//! Metrics read from a server's `INFO`, so that the two can never disagree.

use super::Kind::{self, Counter, Gauge};
use super::Metrics;

/// The field, and the metric's kind, name and help.
#[rustfmt::skip]
const FIELDS: &[(&str, Kind, &str, &str)] = &[
    ("uptime_in_seconds", Gauge, "uptime_seconds", "Time since the server started"),
    ("used_cpu_user", Counter, "cpu_user_seconds", "CPU time in the program"),
    ("used_cpu_sys", Counter, "cpu_system_seconds", "CPU time in the kernel"),
    ("connected_clients", Gauge, "connected_clients", "Open client connections"),
    ("blocked_clients", Gauge, "blocked_clients", "Clients waiting in a blocking command"),
    ("maxclients", Gauge, "max_clients", "The limit on client connections"),
    ("total_connections_received", Counter, "connections_received", "Connections accepted"),
    ("rejected_connections", Counter, "connections_rejected", "Connections refused at the limit"),
    ("total_commands_processed", Counter, "commands_processed", "Commands run"),
    ("total_net_input_bytes", Counter, "net_input_bytes", "Bytes read from the network"),
    ("total_net_output_bytes", Counter, "net_output_bytes", "Bytes written to the network"),
    ("used_memory", Gauge, "memory_used_bytes", "Memory allocated"),
    ("used_memory_rss", Gauge, "memory_resident_bytes", "Memory resident"),
    ("maxmemory", Gauge, "memory_max_bytes", "The limit on memory, or 0 for none"),
    ("keyspace_hits", Counter, "keyspace_hits", "Reads that found their key"),
    ("keyspace_misses", Counter, "keyspace_misses", "Reads that did not"),
    ("expired_keys", Counter, "expired_keys", "Keys that expired"),
    ("evicted_keys", Counter, "evicted_keys", "Keys evicted to stay within the limit on memory"),
    ("pubsub_channels", Gauge, "pubsub_channels", "Channels with subscribers"),
    ("loading", Gauge, "loading", "Whether it is loading data"),
    ("rdb_changes_since_last_save", Gauge, "unsaved_changes", "Changes since the last snapshot"),
    ("rdb_last_save_time", Gauge, "last_save_timestamp_seconds", "When the last snapshot was saved"),
    ("rdb_last_bgsave_status", Gauge, "last_save_ok", "Whether the last snapshot succeeded"),
    ("aof_last_write_status", Gauge, "aof_write_ok", "Whether the AOF can be written"),
    ("aof_last_bgrewrite_status", Gauge, "aof_rewrite_ok", "Whether the last AOF rewrite succeeded"),
    ("aof_current_size", Gauge, "aof_bytes", "The size of the AOF"),
    ("role", Gauge, "master", "Whether it is a master"),
    ("connected_slaves", Gauge, "connected_replicas", "Replicas that follow it"),
    ("master_link_status", Gauge, "master_link_up", "Whether the replica is linked to its master"),
    ("master_repl_offset", Gauge, "replication_offset_bytes", "Its position in the replication stream"),
    ("sync_full", Counter, "full_syncs", "Full copies sent to replicas"),
];

impl Metrics {
    /// From the text of `INFO everything`. A field that is absent gives no metric.
    pub fn from_info(info: &str) -> Self {
        let mut metrics = Self::default();
        for (field, value) in info.lines().filter_map(|line| line.split_once(':')) {
            let mut add = |kind, name, help, labels: &[_], value: Option<f64>| {
                if let Some(value) = value {
                    metrics.family(kind, name, help).add(labels, value);
                }
            };
            let part = |name: &str| {
                number(value.split(',').find_map(|part| part.strip_prefix(name)?.strip_prefix('='))?)
            };
            if let Some(&(_, kind, name, help)) = FIELDS.iter().find(|row| row.0 == field) {
                add(kind, name, help, &[], number(value));
            } else if let Some(command) = field.strip_prefix("cmdstat_") {
                let (labels, seconds) = ([("command", command)], part("usec").map(|micros| micros / 1e6));
                add(Counter, "command_calls", "Calls of the command", &labels, part("calls"));
                add(Counter, "command_seconds", "Time spent running the command", &labels, seconds);
            } else if let Some(code) = field.strip_prefix("errorstat_") {
                add(
                    Counter,
                    "error_replies",
                    "Errors sent, by their first word",
                    &[("code", code)],
                    part("count"),
                );
            } else if let Some(db) = field.strip_prefix("db") {
                add(Gauge, "keys", "Keys in the database", &[("db", db)], part("keys"));
                add(Gauge, "expiring_keys", "Keys that have an expiry", &[("db", db)], part("expires"));
            }
        }
        metrics
    }
}

fn number(text: &str) -> Option<f64> {
    match text {
        "ok" | "up" | "master" => Some(1.0),
        "err" | "down" | "slave" => Some(0.0),
        _ => text.parse().ok(),
    }
}
