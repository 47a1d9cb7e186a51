//! What the range commands ask of one series.

use std::cell::Cell;
use std::ops::RangeInclusive;

use super::aggregate::{Aggregator, Buckets, Grid};
use super::chunk::Sample;
use super::series::Series;
use super::{error, parse};
use crate::{Args, Error, Rest};

/// Two samples far apart could otherwise ask for a reply of any size.
const MAX_EMPTY_BUCKETS: usize = 1_000_000;

/// Which time stands for a bucket in the reply.
#[derive(Clone, Copy, Default)]
enum Stamp {
    #[default]
    Start,
    Middle,
    End,
}

pub struct Query {
    pub backward: bool,
    pub latest: bool,
    pub count: usize,
    pub aggregation: Option<(Aggregator, Grid)>,
    window: RangeInclusive<i64>,
    /// Sorted.
    only_times: Option<Vec<i64>>,
    only_values: Option<RangeInclusive<f64>>,
    align: Option<i64>,
    stamp: Option<Stamp>,
    with_empty: bool,
    /// Counted over all the series of one command.
    empty_buckets: Cell<usize>,
}

impl Query {
    /// Reads the two times at `index` and the options after them. `other` takes any option that is
    /// not about one series.
    pub fn parse<'a>(
        args: Args<'a>,
        index: usize,
        backward: bool,
        mut other: impl FnMut(&mut Rest<'a>) -> Result<(), Error>,
    ) -> Result<Self, Error> {
        let mut query = Self {
            backward,
            latest: false,
            count: usize::MAX,
            aggregation: None,
            window: parse::window(args.at(index), args.at(index + 1))?,
            only_times: None,
            only_values: None,
            align: None,
            stamp: None,
            with_empty: false,
            empty_buckets: Cell::new(0),
        };
        let open_ends = [args.at(index) == b"-", args.at(index + 1) == b"+"];
        let mut rest = args.rest(index + 2);
        while !rest.is_empty() {
            if rest.flag("ALIGN") {
                query.align = Some(query.read_align(&mut rest, open_ends)?);
            } else if !query.read_option(&mut rest)? {
                other(&mut rest)?;
            }
        }
        match &mut query.aggregation {
            Some((_, grid)) => grid.align = query.align.unwrap_or(0),
            None if query.align.is_some() || query.stamp.is_some() || query.with_empty => {
                return Err(error("ALIGN, BUCKETTIMESTAMP and EMPTY can only be used with AGGREGATION"));
            }
            None => {}
        }
        Ok(query)
    }

    fn read_align(&self, rest: &mut Rest<'_>, open_ends: [bool; 2]) -> Result<i64, Error> {
        match rest.choice(&[("START", 0), ("-", 0), ("END", 1), ("+", 1)]) {
            Some(0) if open_ends[0] => {
                Err(error("start alignment can only be used with explicit start timestamp"))
            }
            Some(1) if open_ends[1] => {
                Err(error("end alignment can only be used with explicit end timestamp"))
            }
            Some(0) => Ok(*self.window.start()),
            Some(_) => Ok(*self.window.end()),
            None => parse::natural(rest.next(), "unknown ALIGN parameter"),
        }
    }

    fn read_option(&mut self, rest: &mut Rest<'_>) -> Result<bool, Error> {
        use Stamp::*;
        if rest.flag("LATEST") {
            self.latest = true;
        } else if rest.flag("EMPTY") {
            self.with_empty = true;
        } else if rest.flag("COUNT") {
            let count = rest.integer().ok().filter(|count| *count > 0);
            self.count = count.ok_or_else(|| error("Invalid COUNT value"))? as usize;
        } else if rest.flag("AGGREGATION") {
            self.aggregation = Some(parse::aggregation(rest)?);
        } else if rest.flag("BUCKETTIMESTAMP") {
            const NAMES: &[(&str, Stamp)] = &[
                ("-", Start),
                ("START", Start),
                ("LOW", Start),
                ("~", Middle),
                ("MID", Middle),
                ("+", End),
                ("END", End),
                ("HIGH", End),
            ];
            self.stamp = Some(rest.choice(NAMES).ok_or_else(|| error("unknown BUCKETTIMESTAMP parameter"))?);
        } else if rest.flag("FILTER_BY_VALUE") {
            let (min, max) =
                rest.float().ok().zip(rest.float().ok()).ok_or_else(|| error("Couldn't parse MIN or MAX"))?;
            self.only_values = Some(min..=max);
        } else if rest.flag("FILTER_BY_TS") {
            let mut times: Vec<_> =
                rest.clone().map_while(|text| parse::natural(Some(text), "").ok()).collect();
            rest.nth(
                times
                    .len()
                    .checked_sub(1)
                    .ok_or_else(|| error("FILTER_BY_TS one or more arguments are missing"))?,
            );
            times.sort_unstable();
            self.only_times = Some(times);
        } else {
            return Ok(false);
        }
        Ok(true)
    }

    fn accepts(&self, sample: &Sample) -> bool {
        self.only_values.as_ref().is_none_or(|values| values.contains(&sample.value))
            && self.only_times.as_ref().is_none_or(|times| times.binary_search(&sample.time).is_ok())
    }

    /// Emits the answer's samples in order. `open` is a sample to count as the series' newest.
    pub fn run(
        &self,
        series: &Series,
        open: Option<Sample>,
        emit: &mut dyn FnMut(Sample),
    ) -> Result<(), Error> {
        let window = series.retained(self.window.clone());
        let open = open.filter(|open| window.contains(&open.time));
        let stored: &mut dyn Iterator<Item = Sample> = match self.backward {
            true => &mut open.into_iter().chain(series.samples.range_rev(window.clone())),
            false => &mut series.samples.range(window.clone()).chain(open),
        };
        let samples = stored.filter(|sample| self.accepts(sample));
        let Some((aggregator, grid)) = self.aggregation else {
            samples.take(self.count).for_each(emit);
            return Ok(());
        };

        let looks_outside = self.with_empty || aggregator == Aggregator::TimeWeighted;
        let outside =
            if looks_outside { series.around(&window, |sample| self.accepts(sample)) } else { [None; 2] };
        let buckets = Buckets::new(samples, grid, self.backward, outside);
        let buckets = if self.with_empty { buckets.with_empty(window.clone()) } else { buckets };
        let offset = match self.stamp.unwrap_or_default() {
            Stamp::Start => 0,
            Stamp::Middle => grid.duration / 2,
            Stamp::End => grid.duration,
        };
        for bucket in buckets.take(self.count) {
            self.empty_buckets.update(|count| count + usize::from(bucket.ends.is_none()));
            if self.empty_buckets.get() > MAX_EMPTY_BUCKETS {
                return Err(error(&format!(
                    "EMPTY would report more than {MAX_EMPTY_BUCKETS} empty buckets"
                )));
            }
            let time = bucket.start.saturating_add(offset).max(0);
            emit(Sample { time, value: bucket.value(aggregator, grid, &window) });
        }
        Ok(())
    }
}
