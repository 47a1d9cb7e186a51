//! How recently or how often each key is used, kept in a few bits of its entry.

use std::cell::Cell;

use crate::entry::{Entry, USAGE_BITS};

/// Recency is counted in ticks of 64 ms, which wrap after 99 days.
const TICK_SHIFT: u32 = 6;
const TICK_MASK: u32 = (1 << USAGE_BITS) - 1;
/// A frequency stamp is the minute of the last use, above a logarithmic counter.
const MINUTE_MASK: u32 = TICK_MASK >> u8::BITS;
/// New keys start above zero, so that they have time to gather hits before they are evicted.
const INITIAL_FREQUENCY: u8 = 5;

/// What is recorded when a key is used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Tracking {
    #[default]
    Recency,
    /// `lfu-log-factor` and `lfu-decay-time`.
    Frequency { log_factor: u32, decay_minutes: u32 },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usage {
    IdleSeconds(u64),
    Frequency(u8),
}

#[derive(Default)]
pub(crate) struct UsageClock {
    pub tracking: Tracking,
    pub now_ms: u64,
    /// Set for `CLIENT NO-TOUCH`.
    pub is_muted: bool,
    dice: Cell<u64>,
}

impl UsageClock {
    #[inline]
    fn tick(&self) -> u32 {
        (self.now_ms >> TICK_SHIFT) as u32 & TICK_MASK
    }

    fn minute(&self) -> u32 {
        (self.now_ms / 60_000) as u32 & MINUTE_MASK
    }

    fn frequency_stamp(&self, frequency: u8) -> u32 {
        self.minute() << u8::BITS | u32::from(frequency)
    }

    #[inline]
    pub fn stamp_new(&self, entry: &Entry) {
        entry.set_usage_stamp(match self.tracking {
            Tracking::Recency => self.tick(),
            Tracking::Frequency { .. } => self.frequency_stamp(INITIAL_FREQUENCY),
        });
    }

    #[inline]
    pub fn touch(&self, entry: &Entry) {
        match self.tracking {
            _ if self.is_muted => {}
            Tracking::Recency => entry.set_usage_stamp(self.tick()),
            Tracking::Frequency { log_factor, .. } => self.count_hit(entry, log_factor),
        }
    }

    /// The higher the counter, the less likely a hit is to raise it.
    fn count_hit(&self, entry: &Entry, log_factor: u32) {
        let frequency = self.frequency(entry);
        let odds = u64::from(frequency.saturating_sub(INITIAL_FREQUENCY)) * u64::from(log_factor) + 1;
        self.dice.set(self.dice.get().wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1));
        let is_counted = self.dice.get() <= u64::MAX / odds;
        entry.set_usage_stamp(self.frequency_stamp(frequency.saturating_add(is_counted.into())));
    }

    fn idle_minutes(&self, entry: &Entry) -> u32 {
        elapsed(self.minute(), entry.usage_stamp() >> u8::BITS, MINUTE_MASK)
    }

    fn frequency(&self, entry: &Entry) -> u8 {
        let Tracking::Frequency { decay_minutes, .. } = self.tracking else { return 0 };
        let decay = self.idle_minutes(entry).checked_div(decay_minutes).unwrap_or(0);
        (entry.usage_stamp() as u8).saturating_sub(decay.try_into().unwrap_or(u8::MAX))
    }

    fn idle_ms(&self, entry: &Entry) -> u64 {
        u64::from(elapsed(self.tick(), entry.usage_stamp(), TICK_MASK)) << TICK_SHIFT
    }

    /// The higher, the better the entry is to evict.
    pub fn coldness(&self, entry: &Entry) -> u64 {
        match self.tracking {
            Tracking::Recency => self.idle_ms(entry),
            Tracking::Frequency { .. } => {
                u64::from(u8::MAX - self.frequency(entry)) << u32::BITS | u64::from(self.idle_minutes(entry))
            }
        }
    }

    pub fn usage(&self, entry: &Entry) -> Usage {
        match self.tracking {
            Tracking::Recency => Usage::IdleSeconds(self.idle_ms(entry) / 1000),
            Tracking::Frequency { .. } => Usage::Frequency(self.frequency(entry)),
        }
    }

    /// Usage of the kind that is not being tracked is ignored.
    pub fn set_usage(&self, entry: &Entry, usage: Usage) {
        match (self.tracking, usage) {
            (Tracking::Recency, Usage::IdleSeconds(seconds)) => {
                let ticks = seconds.saturating_mul(1000).div_ceil(1 << TICK_SHIFT);
                let ticks = ticks.min(longest_elapsed(TICK_MASK).into()) as u32;
                entry.set_usage_stamp(self.tick().wrapping_sub(ticks) & TICK_MASK);
            }
            (Tracking::Frequency { .. }, Usage::Frequency(frequency)) => {
                entry.set_usage_stamp(self.frequency_stamp(frequency));
            }
            _ => {}
        }
    }
}

const fn longest_elapsed(mask: u32) -> u32 {
    mask - mask / 256
}

/// Time on a clock that wraps. A stamp just ahead of the clock means that the clock stepped back.
fn elapsed(now: u32, then: u32, mask: u32) -> u32 {
    let elapsed = now.wrapping_sub(then) & mask;
    if elapsed > longest_elapsed(mask) { 0 } else { elapsed }
}
