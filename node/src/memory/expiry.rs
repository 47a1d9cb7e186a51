//! Deleting expired keys that nobody asks for.

use std::time::{Duration, Instant};

use picket_commands::Db;
use picket_keyspace::KeyList;

use super::pace::{Pace, SLICE, run_for};

pub struct ExpiryCycle {
    pub pace: Pace,
    pub is_on: bool,
    /// The share of expired keys among those examined lately.
    pub stale_share: f64,
    pub slices_used_up: u64,
    pub time_spent: Duration,
    due: KeyList,
}

impl ExpiryCycle {
    pub fn new(now: Instant) -> Self {
        Self {
            pace: Pace::new(now),
            is_on: true,
            stale_share: 0.0,
            slices_used_up: 0,
            time_spent: Duration::ZERO,
            due: KeyList::default(),
        }
    }

    pub fn run(&mut self, db: &mut Db, effort: u32, started: Instant) {
        self.pace.rest(started);
        if !self.is_on || !db.may_delete_expired() {
            return;
        }
        let (mut examined, mut expired, mut fields_in_round) = (0, 0, 0);
        let used_up = run_for(SLICE, || {
            let progress = db.expire_step(&mut self.due);
            examined += progress.examined + progress.expired_fields as usize;
            expired += progress.expired + progress.expired_fields as usize;
            fields_in_round += progress.expired_fields;
            !progress.is_round_over || std::mem::take(&mut fields_in_round) > 0
        });
        let stale_share = expired as f64 / examined.max(1) as f64;
        self.stale_share += (stale_share - self.stale_share) * 0.05;
        self.time_spent += started.elapsed();
        if let Some(spent) = used_up {
            self.slices_used_up += 1;
            self.pace.resume(started + spent, spent, percent_of_time(stale_share, effort));
        }
    }
}

/// Searching pays in proportion to what it finds, so that is how time is given to it, up to a ceiling.
fn percent_of_time(stale_share: f64, effort: u32) -> u32 {
    let ceiling = 23 + 2 * effort;
    ((stale_share * 100.0 * f64::from(effort)) as u32).clamp(2 * effort, ceiling)
}
