//! One time series: its samples, the policies for taking new ones, and its downsampling rules.

use std::ops::RangeInclusive;

use super::aggregate::{Aggregator, Bucket, Buckets, Grid};
use super::chunk::Sample;
use super::samples::Samples;

pub const ALL_TIME: RangeInclusive<i64> = 0..=i64::MAX;

pub type Name = Box<[u8]>;

/// What to do with a second sample for one timestamp.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum OnDuplicate {
    #[default]
    Block,
    First,
    Last,
    Min,
    Max,
    Sum,
}

impl OnDuplicate {
    /// In the order of the variants, which is also their stored form.
    pub const NAMES: [(&str, Self); 6] = [
        ("block", Self::Block),
        ("first", Self::First),
        ("last", Self::Last),
        ("min", Self::Min),
        ("max", Self::Max),
        ("sum", Self::Sum),
    ];

    fn resolve(self, old: f64, new: f64) -> Result<f64, Refusal> {
        match self {
            Self::Block => Err(Refusal::Duplicate),
            Self::First => Ok(old),
            Self::Last => Ok(new),
            Self::Min => Ok(old.min(new)),
            Self::Max => Ok(old.max(new)),
            Self::Sum => Some(old + new).filter(|sum| sum.is_finite()).ok_or(Refusal::Overflow),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    Duplicate,
    TooOld,
    Overflow,
}

/// Keeps another series filled with one aggregate per bucket of this one.
#[derive(Clone, Debug, PartialEq)]
pub struct Rule {
    pub destination: Name,
    pub aggregator: Aggregator,
    pub grid: Grid,
    /// The newest bucket, which reaches the destination once a later one begins.
    pub open: Option<Bucket>,
}

impl Rule {
    pub fn sample_for(&self, bucket: &Bucket) -> Sample {
        Sample { time: bucket.start.max(0), value: bucket.value(self.aggregator, self.grid, &ALL_TIME) }
    }
}

/// What a rule's destination is to do after a change to its source.
#[derive(Debug, PartialEq)]
pub struct Downsampled {
    pub destination: Name,
    pub clear: Option<RangeInclusive<i64>>,
    pub put: Vec<Sample>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Series {
    pub samples: Samples,
    /// How far behind the newest sample others are kept. Zero keeps all.
    pub retention_ms: i64,
    pub on_duplicate: OnDuplicate,
    /// A new sample within both this time and this value of the last one is dropped.
    pub ignore: (i64, f64),
    pub labels: Vec<(Name, Name)>,
    /// The series whose rule fills this one.
    pub source: Option<Name>,
    pub rules: Vec<Rule>,
}

impl Series {
    pub fn label(&self, name: &[u8]) -> Option<&[u8]> {
        self.labels.iter().find(|(own, _)| **own == *name).map(|(_, value)| &**value)
    }

    /// The part of `times` that retention keeps. Older samples linger, unseen, until their whole chunk
    /// can go.
    pub fn retained(&self, times: RangeInclusive<i64>) -> RangeInclusive<i64> {
        let newest = self.samples.last().filter(|_| self.retention_ms > 0);
        newest.map_or(0, |newest| newest.time - self.retention_ms).max(*times.start())..=*times.end()
    }

    /// The nearest samples before and after `times`, among those that `wanted` accepts.
    pub fn around(
        &self,
        times: &RangeInclusive<i64>,
        wanted: impl Fn(&Sample) -> bool,
    ) -> [Option<Sample>; 2] {
        let before = self.samples.range_rev(self.retained(0..=times.start() - 1)).find(&wanted);
        let after = times
            .end()
            .checked_add(1)
            .and_then(|next| self.samples.range(self.retained(next..=i64::MAX)).find(&wanted));
        [before, after]
    }

    /// The last sample, if the `ignore` setting says that `sample` adds nothing to it.
    pub fn makes_redundant(&self, sample: Sample, policy: OnDuplicate) -> Option<Sample> {
        let (max_time, max_value) = self.ignore;
        let is_near = |last: &Sample| {
            (0..=max_time).contains(&(sample.time - last.time))
                && (sample.value - last.value).abs() <= max_value
        };
        self.samples.last().filter(is_near).filter(|_| policy == OnDuplicate::Last && self.source.is_none())
    }

    pub fn add(&mut self, mut sample: Sample, policy: OnDuplicate) -> Result<Vec<Downsampled>, Refusal> {
        if self.retained(sample.time..=sample.time).is_empty() {
            return Err(Refusal::TooOld);
        }
        if let Some(old) = self.samples.get(sample.time) {
            sample.value = policy.resolve(old.value, sample.value)?;
        }
        let before = self.samples.last();
        self.samples.put(sample);
        self.samples.drop_before(*self.retained(ALL_TIME).start());
        if before.is_some_and(|before| sample.time <= before.time) {
            return Ok(self.downsample_again(sample.time..=sample.time));
        }

        let mut changes = Vec::new();
        for rule in &mut self.rules {
            let start = rule.grid.start_of(sample.time);
            if let Some(closed) = rule.open.take_if(|open| open.start != start) {
                let put = vec![rule.sample_for(&Bucket { after: Some(sample), ..closed })];
                changes.push(Downsampled { destination: rule.destination.clone(), clear: None, put });
            }
            rule.open.get_or_insert(Bucket { start, before, ..Bucket::default() }).add(sample);
        }
        Ok(changes)
    }

    /// Returns how many samples went.
    pub fn remove(&mut self, times: RangeInclusive<i64>) -> (usize, Vec<Downsampled>) {
        let times = self.retained(times);
        if self.samples.count(times.clone()) == 0 {
            return (0, Vec::new());
        }
        // Removing the newest samples moves retention back, which must not revive old ones.
        self.samples.remove(0..=self.retained(ALL_TIME).start() - 1);
        (self.samples.remove(times.clone()), self.downsample_again(times))
    }

    /// Changes the retention, without reviving samples that the old one had ended.
    pub fn set_retention(&mut self, retention_ms: i64) {
        self.samples.remove(0..=self.retained(ALL_TIME).start() - 1);
        self.retention_ms = retention_ms;
        self.samples.drop_before(*self.retained(ALL_TIME).start());
    }

    pub fn absorb(&mut self, change: Downsampled) {
        if let Some(times) = change.clear {
            self.samples.remove(times);
        }
        change.put.into_iter().for_each(|sample| self.samples.put(sample));
        self.samples.drop_before(*self.retained(ALL_TIME).start());
    }

    /// Recomputes every bucket that a change within `times` bears on.
    fn downsample_again(&mut self, times: RangeInclusive<i64>) -> Vec<Downsampled> {
        let mut rules = std::mem::take(&mut self.rules);
        let changes = rules.iter_mut().map(|rule| self.redo(rule, &times)).collect();
        self.rules = rules;
        changes
    }

    fn redo(&self, rule: &mut Rule, changed: &RangeInclusive<i64>) -> Downsampled {
        let grid = rule.grid;
        let (mut from, mut to) = (*changed.start(), *changed.end());
        let newest = self.samples.last().map(|newest| newest.time);
        let uses_neighbours = rule.aggregator == Aggregator::TimeWeighted;
        if uses_neighbours {
            let [before, after] = self.around(changed, |_| true);
            (from, to) = (before.map_or(from, |before| before.time), after.map_or(to, |after| after.time));
        }
        // If the newest samples went, an earlier bucket is the open one again.
        from = from.min(newest.unwrap_or(from));
        rule.open.take_if(|open| open.start >= grid.start_of(from) && open.start <= to);

        let times = *grid.times(grid.start_of(from)).start()..=*grid.times(grid.start_of(to)).end();
        let outside = if uses_neighbours { self.around(&times, |_| true) } else { [None; 2] };
        let mut put = Vec::new();
        for bucket in Buckets::new(self.samples.range(self.retained(times.clone())), grid, false, outside) {
            if Some(bucket.start) == newest.map(|newest| grid.start_of(newest)) {
                rule.open = Some(bucket);
            } else {
                put.push(rule.sample_for(&bucket));
            }
        }
        Downsampled { destination: rule.destination.clone(), clear: Some(times), put }
    }
}
