//! Background work on the executor: short slices, spaced to take a set share of its time.

use std::time::{Duration, Instant};

/// No command waits longer than about this for one piece of background work.
pub const SLICE: Duration = Duration::from_millis(1);
/// How often a job with no backlog looks for work.
const REST: Duration = Duration::from_millis(100);

/// When a job runs next.
pub struct Pace {
    pub due: Instant,
}

impl Pace {
    pub fn rest(&mut self, now: Instant) {
        self.due = now + REST;
    }

    /// Schedules the next slice so that slices as long as `spent` take `percent` of the time.
    pub fn resume(&mut self, now: Instant, spent: Duration, percent: u32) {
        self.due = now + (spent * (100 - percent.clamp(1, 100)) / percent.clamp(1, 100)).min(REST);
    }
}

/// Repeats `step` while it returns true and time remains. Returns the time spent if that ran out.
pub fn run_for(limit: Duration, mut step: impl FnMut() -> bool) -> Option<Duration> {
    let started = Instant::now();
    while step() {
        if started.elapsed() >= limit {
            return Some(started.elapsed());
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_gap_after_a_slice_gives_the_job_its_share() {
        let now = Instant::now();
        let mut pace = Pace { due: now };
        for (percent, gap_ms) in [(25, 3), (50, 1), (100, 0), (1, 99)] {
            pace.resume(now, SLICE, percent);
            assert_eq!(pace.due - now, Duration::from_millis(gap_ms));
        }
    }
}
