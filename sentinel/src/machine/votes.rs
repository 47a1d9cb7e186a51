//! The other sentinels' opinions.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub type SentinelId = u64;

/// Each sentinel's latest ballot: the whole list of subjects that it holds to be down.
///
/// A ballot replaces the one before and is repeated while it holds, so a lost or late one
/// does no lasting harm.
#[derive(Debug, Clone)]
pub struct Votes<Subject> {
    ballots: BTreeMap<SentinelId, (Duration, BTreeSet<Subject>)>,
}

impl<Subject> Default for Votes<Subject> {
    fn default() -> Self {
        Self { ballots: BTreeMap::new() }
    }
}

impl<Subject: Ord> Votes<Subject> {
    /// Returns whether the ballot differs from that sentinel's last.
    pub fn record(&mut self, now: Duration, from: SentinelId, down: BTreeSet<Subject>) -> bool {
        let changed = self.ballots.get(&from).map_or(!down.is_empty(), |(_, last)| *last != down);
        self.ballots.insert(from, (now, down));
        changed
    }

    pub fn expire(&mut self, now: Duration, lifetime: Duration) {
        self.ballots.retain(|_, (received, _)| now.saturating_sub(*received) < lifetime);
    }

    pub fn count(&self, subject: &Subject) -> usize {
        self.ballots.values().filter(|(_, down)| down.contains(subject)).count()
    }

    pub fn hears(&self, sentinel: SentinelId) -> bool {
        self.ballots.contains_key(&sentinel)
    }
}
