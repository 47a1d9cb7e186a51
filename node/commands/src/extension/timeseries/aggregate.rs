//! Reducing the samples of each stretch of time to one value.

use std::iter::Peekable;
use std::ops::RangeInclusive;

use picket_proto::statistic::{Moments, Statistic};

use super::chunk::Sample;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aggregator {
    Statistic(Statistic),
    First,
    Last,
    /// The mean height of the line drawn through the samples, those next to the bucket included.
    TimeWeighted,
}

impl Aggregator {
    pub fn named(name: &[u8]) -> Option<Self> {
        let mut own = [Self::First, Self::Last, Self::TimeWeighted].into_iter();
        let own = own.find(|aggregator| name.eq_ignore_ascii_case(aggregator.name().as_bytes()));
        own.or(Statistic::named(name).map(Self::Statistic))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Statistic(statistic) => statistic.name(),
            Self::First => "first",
            Self::Last => "last",
            Self::TimeWeighted => "twa",
        }
    }
}

/// Divides time into buckets, one of which starts at `align`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Grid {
    /// Above zero.
    pub duration: i64,
    /// Not negative.
    pub align: i64,
}

impl Grid {
    /// The start of the bucket that holds `time`. For the earliest bucket it may be negative.
    pub fn start_of(self, time: i64) -> i64 {
        time - (time - self.align).rem_euclid(self.duration)
    }

    /// The times that the bucket at `start` holds.
    pub fn times(self, start: i64) -> RangeInclusive<i64> {
        start.max(0)..=start.saturating_add(self.duration - 1)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Bucket {
    pub start: i64,
    /// The nearest samples outside the bucket.
    pub before: Option<Sample>,
    pub after: Option<Sample>,
    /// The first and last samples inside it.
    pub ends: Option<(Sample, Sample)>,
    /// Under the line between those.
    pub area: f64,
    pub moments: Moments,
}

impl Bucket {
    /// Takes a sample that is earlier, or later, than all the others.
    pub fn add(&mut self, sample: Sample) {
        self.moments.add(sample.value);
        let (first, last) = self.ends.get_or_insert((sample, sample));
        let end = if sample.time < first.time { first } else { last };
        self.area += area(std::mem::replace(end, sample), sample);
    }

    /// Only time within `window` counts toward a time-weighted average.
    pub fn value(&self, aggregator: Aggregator, grid: Grid, window: &RangeInclusive<i64>) -> f64 {
        let value_of = |sample: Option<Sample>| sample.map_or(f64::NAN, |sample| sample.value);
        match aggregator {
            Aggregator::Statistic(statistic) => self.moments.get(statistic),
            Aggregator::First => value_of(self.ends.map(|(first, _)| first)),
            Aggregator::Last => value_of(self.ends.map(|(_, last)| last).or(self.before)),
            Aggregator::TimeWeighted => {
                let end = self.start.saturating_add(grid.duration);
                self.time_weighted(self.start.max(*window.start()), end.min(*window.end()))
            }
        }
    }

    fn time_weighted(&self, from: i64, to: i64) -> f64 {
        let Some((first, last)) = self.ends else {
            let middle = |(a, b)| f64::midpoint(on_line(a, b, from).value, on_line(a, b, to).value);
            return self.before.zip(self.after).map_or(f64::NAN, middle);
        };
        let left = self.before.map_or(first, |before| on_line(before, first, from));
        let right = self.after.map_or(last, |after| on_line(last, after, to));
        match right.time.abs_diff(left.time) {
            0 => last.value,
            width => (area(left, first) + self.area + area(last, right)) / width as f64,
        }
    }
}

fn area(a: Sample, b: Sample) -> f64 {
    f64::midpoint(a.value, b.value) * a.time.abs_diff(b.time) as f64
}

/// The point at `time` on the line from `a` to `b`.
fn on_line(a: Sample, b: Sample, time: i64) -> Sample {
    let fraction = time.abs_diff(a.time) as f64 / b.time.abs_diff(a.time) as f64;
    Sample { time, value: a.value + (b.value - a.value) * fraction }
}

/// Groups samples into buckets, in whichever direction they come.
pub struct Buckets<I: Iterator> {
    samples: Peekable<I>,
    grid: Grid,
    backward: bool,
    /// The last sample passed, and the first beyond all of `samples`.
    behind: Option<Sample>,
    beyond: Option<Sample>,
    /// If empty buckets are wanted: the start of the next one, and the window.
    filling: Option<(Option<i64>, RangeInclusive<i64>)>,
}

impl<I: Iterator<Item = Sample>> Buckets<I> {
    /// `outside` has the nearest samples before and after those given.
    pub fn new(samples: I, grid: Grid, backward: bool, outside: [Option<Sample>; 2]) -> Self {
        let (behind, beyond) = (outside[usize::from(backward)], outside[usize::from(!backward)]);
        Self { samples: samples.peekable(), grid, backward, behind, beyond, filling: None }
    }

    /// Also yields the empty buckets of `window` that have samples on both sides.
    pub fn with_empty(mut self, window: RangeInclusive<i64>) -> Self {
        let edge = if self.backward { *window.end() } else { *window.start() };
        let first_time =
            if self.behind.is_some() { Some(edge) } else { self.samples.peek().map(|sample| sample.time) };
        self.filling = Some((first_time.map(|time| self.grid.start_of(time)), window));
        self
    }

    fn next_start(&mut self) -> Option<i64> {
        let upcoming = self.samples.peek();
        let Some((next, window)) = &mut self.filling else {
            return upcoming.map(|sample| self.grid.start_of(sample.time));
        };
        let start = (*next)?;
        *next = start.checked_add(if self.backward { -self.grid.duration } else { self.grid.duration });
        let in_window =
            (self.grid.start_of(*window.start())..=*window.end()).contains(&start) && !window.is_empty();
        (in_window && (upcoming.is_some() || self.beyond.is_some())).then_some(start)
    }
}

impl<I: Iterator<Item = Sample>> Iterator for Buckets<I> {
    type Item = Bucket;

    fn next(&mut self) -> Option<Bucket> {
        let mut bucket = Bucket { start: self.next_start()?, ..Bucket::default() };
        let (times, behind) = (self.grid.times(bucket.start), self.behind);
        while let Some(sample) = self.samples.next_if(|sample| times.contains(&sample.time)) {
            bucket.add(sample);
            self.behind = Some(sample);
        }
        let ahead = self.samples.peek().copied().or(self.beyond);
        (bucket.before, bucket.after) = if self.backward { (ahead, behind) } else { (behind, ahead) };
        Some(bucket)
    }
}
