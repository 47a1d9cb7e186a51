//! Background work on the executor: short slices, spaced to take a set share of its time.

use std::time::{Duration, Instant};

/// No command waits longer than about this for one piece of background work.
pub const SLICE: Duration = Duration::from_millis(1);
/// How often a job with no backlog looks for work.
const REST: Duration = Duration::from_millis(100);

/// When a job runs next.
pub struct Pace {
    pub due: Instant,
    is_resting: bool,
}

impl Pace {
    pub fn new(due: Instant) -> Self {
        Self { due, is_resting: false }
    }

    pub fn rest(&mut self, now: Instant) {
        *self = Self { due: now + REST, is_resting: true };
    }

    /// Ends a rest that would otherwise take a wake-up of its own before the next tick.
    pub fn tick(&mut self, now: Instant, next_tick: Instant) {
        if self.is_resting && self.due < next_tick {
            self.due = now;
        }
    }

    /// Schedules the next slice so that slices as long as `spent` take `percent` of the time.
    pub fn resume(&mut self, now: Instant, spent: Duration, percent: u32) {
        let percent = percent.clamp(1, 100);
        *self = Self::new(now + (spent * (100 - percent) / percent).min(REST));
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
    fn a_tick_ends_a_rest_but_not_a_gap() {
        let start = Instant::now();
        let (mut resting, mut working) = (Pace::new(start), Pace::new(start));
        resting.rest(start);
        working.resume(start, SLICE, 1);
        let now = start + REST / 2;
        [&mut resting, &mut working].into_iter().for_each(|pace| pace.tick(now, now + REST));
        assert_eq!((resting.due, working.due), (now, start + 99 * SLICE));
    }

    #[test]
    fn the_gap_after_a_slice_gives_the_job_its_share() {
        let now = Instant::now();
        let mut pace = Pace::new(now);
        for (percent, gap_ms) in [(25, 3), (50, 1), (100, 0), (1, 99)] {
            pace.resume(now, SLICE, percent);
            assert_eq!(pace.due - now, Duration::from_millis(gap_ms));
        }
    }
}
