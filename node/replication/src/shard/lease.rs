//! A replica's promise not to take over, and how long its master may rely on it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use super::Reign;

/// How often a master renews a lease of `length`, and looks at its timers.
pub fn renewal_interval(length: Duration) -> Duration {
    (length / 5).clamp(Duration::from_millis(1), Duration::from_millis(100))
}

/// A lease as its holder knows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    /// The replica counts from when the request arrived, which cannot be earlier than this.
    pub requested_at: Instant,
    pub length: Duration,
}

impl Lease {
    /// Ends a tenth early, since the replica's clock may run faster than the master's.
    pub(super) fn expiry(self) -> Instant {
        self.requested_at + (self.length - self.length / 10)
    }
}

/// The replica's side. Clones share one state, so that another thread can answer the master while
/// the executor is busy.
#[derive(Clone, Debug)]
pub struct Grantor(Arc<Mutex<Promise>>);

#[derive(Debug)]
struct Promise {
    to: Option<Reign>,
    until: Instant,
}

impl Grantor {
    pub(super) fn new(now: Instant) -> Self {
        Self(Arc::new(Mutex::new(Promise { to: None, until: now })))
    }

    /// Promises not to serve as master for `length`, if `reign` is the one this node follows.
    #[must_use]
    pub fn grant(&self, now: Instant, reign: Reign, length: Duration) -> bool {
        let mut promise = self.promise();
        let Some(until) = now.checked_add(length).filter(|_| promise.to == Some(reign)) else { return false };
        promise.until = promise.until.max(until);
        true
    }

    /// From now on grants only to `reign`. Returns when everything granted so far has run out.
    pub(super) fn turn_to(&self, reign: Option<Reign>) -> Instant {
        let mut promise = self.promise();
        promise.to = reign;
        promise.until
    }

    fn promise(&self) -> MutexGuard<'_, Promise> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
