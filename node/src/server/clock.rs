//! The time as the executor last read it: once per batch, and once after each command.

use std::time::{Duration, Instant};

use picket_proto::beat::unix_time;
use rustix::time::{ClockId, clock_gettime};

pub struct Clock {
    base: Instant,
    base_ns: u64,
    base_unix_ns: u64,
    latest_ns: u64,
}

impl Default for Clock {
    fn default() -> Self {
        let (base_ns, base) = (monotonic_ns(), Instant::now());
        let mut clock = Self { base, base_ns, base_unix_ns: 0, latest_ns: base_ns };
        clock.follow_wall_clock();
        clock
    }
}

impl Clock {
    /// Reads the monotonic clock, and gives it in nanoseconds.
    #[inline]
    pub fn advance(&mut self) -> u64 {
        self.latest_ns = monotonic_ns();
        self.latest_ns
    }

    /// Unix time is derived from the monotonic clock in between. This picks up any step that it has made.
    pub fn follow_wall_clock(&mut self) {
        let unix = unix_time();
        self.base_unix_ns = (unix.as_nanos() as u64).saturating_sub(self.advance() - self.base_ns);
    }

    #[inline]
    pub fn latest_ns(&self) -> u64 {
        self.latest_ns
    }

    /// Never earlier than the arrival of the command that is running.
    #[inline]
    pub fn now(&self) -> Instant {
        self.base + Duration::from_nanos(self.latest_ns - self.base_ns)
    }

    #[inline]
    pub fn unix(&self) -> Duration {
        Duration::from_nanos(self.unix_ns())
    }

    #[inline]
    pub fn unix_ms(&self) -> u64 {
        self.unix_ns() / 1_000_000
    }

    #[inline]
    fn unix_ns(&self) -> u64 {
        self.base_unix_ns + (self.latest_ns - self.base_ns)
    }
}

#[inline]
fn monotonic_ns() -> u64 {
    let time = clock_gettime(ClockId::Monotonic);
    time.tv_sec as u64 * 1_000_000_000 + time.tv_nsec as u64
}
