//! A histogram of durations that is cheap enough to update on every command.

/// Each doubling is cut into this many equal buckets, so a percentile is right to within an eighth.
const STEP_BITS: u32 = 3;
const STEPS: usize = 1 << STEP_BITS;
const BUCKETS: usize = 40 * STEPS;

pub struct Histogram([u64; BUCKETS]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; BUCKETS])
    }
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, nanos: u64) {
        let shift = (nanos | STEPS as u64).ilog2() - STEP_BITS;
        self.0[(shift as usize * STEPS + (nanos >> shift) as usize).min(BUCKETS - 1)] += 1;
    }

    /// Each bucket's largest duration in nanoseconds, with the count up to and including it.
    pub fn cumulative(&self) -> impl Iterator<Item = (u64, u64)> {
        self.0.iter().enumerate().scan(0, |total, (bucket, count)| {
            let shift = (bucket / STEPS).saturating_sub(1);
            *total += count;
            Some(((((bucket - shift * STEPS) as u64 + 1) << shift) - 1, *total))
        })
    }

    pub fn count(&self) -> u64 {
        self.0.iter().sum()
    }

    pub fn percentile(&self, percent: f64) -> u64 {
        let rank = ((self.count() as f64 * percent / 100.0).ceil() as u64).max(1);
        self.cumulative().find(|(_, count)| *count >= rank).map_or(0, |(nanos, _)| nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn a_percentile_is_within_an_eighth(nanos in 0..1u64 << 40) {
            let mut histogram = Histogram::default();
            histogram.record(nanos);
            proptest::prop_assert!((nanos..=nanos + nanos / 8).contains(&histogram.percentile(50.0)));
        }
    }
}
