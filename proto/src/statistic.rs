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
    pub count: f64,
    pub sum: f64,
    pub min: f64,
    pub max: f64,
    pub mean: f64,
    /// Squared distances from the mean, summed by Welford's method, which does not cancel.
    pub spread: f64,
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
