//! What a master knows about one replica.

use std::time::{Duration, Instant};

use super::Lease;
use super::timeline::Timeline;

/// A replica this close behind is waited for, and then proposed for the set.
const JOIN_LAG: Duration = Duration::from_millis(200);
/// A replica that keeps a write waiting this long is removed, in time to save the write.
const REMOVAL_LAG: Duration = Duration::from_secs(1);

/// The steps into the in-sync set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    /// Receives the stream, and holds nothing up.
    Learner,
    /// Commits wait for it, so that it can catch up with them.
    Joining,
    /// Named in a proposal of this epoch, so it may already be in the set.
    Proposed,
    InSync,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Link {
    /// A member that has yet to turn to this master.
    Awaited,
    /// Taking a snapshot. It says nothing until it has loaded that.
    Syncing,
    Streaming,
    Closed,
}

#[derive(Debug)]
pub(super) struct Replica {
    pub standing: Standing,
    pub link: Link,
    pub acknowledged: u64,
    lease_expiry: Option<Instant>,
    /// When the last request that it granted was made, on the timeline's clock.
    heard_at: Duration,
}

impl Replica {
    pub fn new(standing: Standing, link: Link, heard_at: Duration) -> Self {
        Self { standing, link, acknowledged: 0, lease_expiry: None, heard_at }
    }

    pub fn attach(&mut self, offset: Option<u64>) {
        self.link = if offset.is_some() { Link::Streaming } else { Link::Syncing };
        self.acknowledged = offset.unwrap_or(0);
    }

    pub fn acknowledge(&mut self, offset: u64) {
        if self.is_connected() {
            (self.link, self.acknowledged) = (Link::Streaming, offset);
        }
    }

    pub fn grant(&mut self, lease: Lease, heard_at: Duration) {
        self.heard_at = self.heard_at.max(heard_at);
        self.lease_expiry = self.lease_expiry.max(Some(lease.expiry()));
    }

    pub fn is_connected(&self) -> bool {
        matches!(self.link, Link::Syncing | Link::Streaming)
    }

    /// Whether the sentinels may hold it to be in sync.
    pub fn is_promotable(&self) -> bool {
        self.standing >= Standing::Proposed
    }

    pub fn lease_expiry(&self) -> Option<Instant> {
        self.lease_expiry
    }

    pub fn has_lease(&self, now: Instant) -> bool {
        self.lease_expiry.is_some_and(|expiry| now < expiry)
    }

    pub fn is_near(&self, timeline: &Timeline) -> bool {
        timeline.lag(self.acknowledged) < JOIN_LAG
    }

    /// Whether it is worth waiting for.
    pub fn is_fit(&self, timeline: &Timeline, lease: Duration) -> bool {
        matches!(self.link, Link::Awaited | Link::Streaming)
            && timeline.since(self.heard_at) < lease
            && timeline.lag(self.acknowledged) < REMOVAL_LAG
    }
}
