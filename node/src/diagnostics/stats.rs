//! The counters behind `INFO`.

use std::collections::BTreeMap;
use std::time::Instant;

use super::histogram::Histogram;
use crate::table::{Row, Table};

/// Scripts can invent error codes without end.
const MAX_ERROR_CODES: usize = 128;

#[derive(Default)]
pub struct CommandStats {
    pub calls: u64,
    pub nanos: u64,
    pub rejected: u64,
    pub failed: u64,
    pub durations: Option<Box<Histogram>>,
}

#[derive(Default)]
pub struct Stats {
    /// By the row's id.
    pub commands: Vec<CommandStats>,
    pub tracks_latency: bool,
    pub errors: BTreeMap<String, u64>,
    pub error_replies: u64,
    pub connections: u64,
    pub rejected_connections: u64,
    pub evicted_clients: u64,
    pub output_limit_disconnections: u64,
    pub query_limit_disconnections: u64,
    /// Bytes read and written, by clients that have gone.
    pub closed_traffic: (u64, u64),
    pub traffic_at_reset: (u64, u64),
    /// Commands, bytes read and bytes written, per second.
    pub rates: [f64; 3],
    last_sample: Option<(Instant, [u64; 3])>,
}

impl Stats {
    pub fn new(table: &Table) -> Self {
        Self { commands: table.rows().iter().map(|_| CommandStats::default()).collect(), ..Self::default() }
    }

    #[inline]
    pub fn count_call(&mut self, row: &Row, nanos: u64) {
        let stats = &mut self.commands[row.id];
        stats.calls += 1;
        stats.nanos += nanos;
        if self.tracks_latency {
            stats.durations.get_or_insert_default().record(nanos);
        }
    }

    pub fn count_error(&mut self, code: &str) {
        self.error_replies += 1;
        let is_word = (1..=32).contains(&code.len())
            && code.bytes().all(|byte| byte.is_ascii_graphic() && byte != b':');
        let code = if is_word { code } else { "ERR" };
        if let Some(count) = self.errors.get_mut(code) {
            *count += 1;
        } else if self.errors.len() < MAX_ERROR_CODES {
            self.errors.insert(code.to_owned(), 1);
        }
    }

    pub fn total_commands(&self) -> u64 {
        self.commands.iter().map(|stats| stats.calls).sum()
    }

    pub fn sample_rates(&mut self, now: Instant, (read, written): (u64, u64)) {
        let totals = [self.total_commands(), read, written];
        if let Some((then, before)) = self.last_sample.replace((now, totals)) {
            self.rates = std::array::from_fn(|index| {
                totals[index].saturating_sub(before[index]) as f64 / (now - then).as_secs_f64()
            });
        }
    }
}
