//! Summary statistics of time-series values. Nodes compute them, and so does a proxy that merges
//! the answers of several nodes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Statistic {
    Average,
    Sum,
    Min,
    Max,
    Range,
    Count,
    PopulationDeviation,
    SampleDeviation,
    PopulationVariance,
    SampleVariance,
}

impl Statistic {
    pub const ALL: [Self; 10] = [
        Self::Average,
        Self::Sum,
        Self::Min,
        Self::Max,
        Self::Range,
        Self::Count,
        Self::PopulationDeviation,
        Self::SampleDeviation,
        Self::PopulationVariance,
        Self::SampleVariance,
    ];

    pub fn named(name: &[u8]) -> Option<Self> {
        Self::ALL.into_iter().find(|statistic| name.eq_ignore_ascii_case(statistic.name().as_bytes()))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Average => "avg",
            Self::Sum => "sum",
            Self::Min => "min",
            Self::Max => "max",
            Self::Range => "range",
            Self::Count => "count",
            Self::PopulationDeviation => "std.p",
            Self::SampleDeviation => "std.s",
            Self::PopulationVariance => "var.p",
            Self::SampleVariance => "var.s",
        }
    }
}

/// What every [`Statistic`] needs to know of the values seen so far.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Moments {
    count: f64,
    sum: f64,
    min: f64,
    max: f64,
    mean: f64,
    /// Squared distances from the mean, summed by Welford's method, which does not cancel.
    spread: f64,
}

impl Moments {
    /// NaN stands for a missing value, and is passed over.
    pub fn add(&mut self, value: f64) {
        if value.is_nan() {
            return;
        }
        (self.min, self.max) =
            if self.count == 0.0 { (value, value) } else { (self.min.min(value), self.max.max(value)) };
        self.count += 1.0;
        self.sum += value;
        let distance = value - self.mean;
        self.mean += distance / self.count;
        self.spread += distance * (value - self.mean);
    }

    /// Takes in the values that `other` has seen.
    pub fn merge(&mut self, other: Self) {
        if self.count == 0.0 {
            *self = other;
        } else if other.count > 0.0 {
            let (distance, share) = (other.mean - self.mean, other.count / (self.count + other.count));
            self.spread += other.spread + distance * distance * self.count * share;
            self.mean += distance * share;
            self.count += other.count;
            self.sum += other.sum;
            (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
        }
    }

    /// The fields, in the order in which they are stored and sent.
    pub fn numbers(self) -> [f64; 6] {
        [self.count, self.sum, self.min, self.max, self.mean, self.spread]
    }

    pub fn from_numbers([count, sum, min, max, mean, spread]: [f64; 6]) -> Self {
        Self { count, sum, min, max, mean, spread }
    }

    /// Of no values, the sum and count are zero and the rest NaN.
    pub fn get(&self, statistic: Statistic) -> f64 {
        match statistic {
            Statistic::Sum => self.sum,
            Statistic::Count => self.count,
            _ if self.count == 0.0 => f64::NAN,
            Statistic::Average if self.sum.is_finite() => self.sum / self.count,
            Statistic::Average => self.mean,
            Statistic::Min => self.min,
            Statistic::Max => self.max,
            Statistic::Range => self.max - self.min,
            Statistic::PopulationVariance => self.spread / self.count,
            Statistic::SampleVariance => self.spread / (self.count - 1.0).max(1.0),
            Statistic::PopulationDeviation => self.get(Statistic::PopulationVariance).sqrt(),
            Statistic::SampleDeviation => self.get(Statistic::SampleVariance).sqrt(),
        }
    }
}
