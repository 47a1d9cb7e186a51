//! Has periodic work fall on the same instants in every thread and process.
//!
//! Most of what an idle server costs is waking up with cold caches. Timers that keep to multiples of their
//! period on the wall clock fire together, and the messages that they send arrive together.

use std::time::{Duration, SystemTime};

/// The wait from `now` to the next multiple of `period`. It is never longer than `period`.
pub fn until_next(now: Duration, period: Duration) -> Duration {
    period - Duration::from_nanos(now.as_nanos().checked_rem(period.as_nanos()).unwrap_or(0) as u64)
}

pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn timers_that_start_apart_fire_together() {
        let ms = Duration::from_millis;
        assert_eq!([1000, 1001, 1249].map(|now| ms(now) + until_next(ms(now), ms(250))), [ms(1250); 3]);
    }
}
