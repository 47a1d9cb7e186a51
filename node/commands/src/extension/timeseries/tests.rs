use std::any::Any;
use std::collections::BTreeMap;

use picket_keyspace::{Extension, Layout};
use picket_proto::statistic::Statistic;
use proptest::collection::{btree_map, vec};
use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::KIND;
use super::aggregate::{Aggregator, Grid};
use super::chunk::{Encoding, Sample};
use super::query::Query;
use super::series::{ALL_TIME, OnDuplicate, Rule, Series};
use crate::{Error, OwnedArgs};

type Model = BTreeMap<i64, f64>;

fn aggregator() -> impl Strategy<Value = &'static str> {
    select([&Statistic::ALL.map(Statistic::name)[..], &["first", "last", "twa", "twa", "twa"]].concat())
}

fn small_series() -> Series {
    let mut series = Series::default();
    series.samples.chunk_bytes = 48;
    series
}

fn run(series: &Series, backward: bool, line: &str) -> Result<Vec<(i64, f64)>, Error> {
    let args = OwnedArgs::from_iter(line.split_whitespace());
    let query = Query::parse(args.args(Layout::Single), 0, backward, |_| Err(Error::SYNTAX))?;
    let mut found = Vec::new();
    query.run(series, None, &mut |sample| found.push((sample.time, sample.value)))?;
    Ok(found)
}

fn pieces(series: &Series) -> Vec<Vec<u8>> {
    let mut pieces = Vec::new();
    series.save(&mut |piece| pieces.push(piece.to_vec()));
    pieces
}

fn load(pieces: Vec<Vec<u8>>) -> Option<Series> {
    (KIND.load)(pieces).map(|loaded| *(loaded as Box<dyn Any>).downcast().unwrap())
}

/// The height at `time` of the line through the samples.
fn height(model: &Model, time: i64) -> f64 {
    let ((t0, v0), (t1, v1)) =
        (model.range(..=time).next_back().unwrap(), model.range(time..).next().unwrap());
    if t0 == t1 { *v0 } else { v0 + (v1 - v0) * (time - t0) as f64 / (t1 - t0) as f64 }
}

/// Each bucket's value by the definitions, one millisecond at a time where time matters.
fn aggregate(
    model: &Model,
    name: &str,
    grid: Grid,
    (from, to): (i64, i64),
    with_empty: bool,
) -> Vec<(i64, f64)> {
    let (Some(&oldest), Some(&newest)) = (model.keys().next(), model.keys().next_back()) else {
        return Vec::new();
    };
    let starts = (-grid.duration..=newest).filter(|start| (start - grid.align) % grid.duration == 0);
    let value_at = |start: i64| {
        let (low, high) = (start.max(from).max(oldest), (start + grid.duration - 1).min(to).min(newest));
        let values: Vec<_> =
            (low <= high).then(|| model.range(low..=high))?.map(|(_, value)| *value).collect();
        let (count, sum) = (values.len() as f64, values.iter().sum::<f64>());
        let [min, max] = [f64::min, f64::max].map(|pick| values.iter().copied().fold(f64::NAN, pick));
        let squares = values.iter().map(|value| (value - sum / count).powi(2)).sum::<f64>();
        let end = (start + grid.duration).min(to).min(newest);
        let value = match name {
            _ if values.is_empty() && !with_empty => return None,
            "sum" => sum,
            "count" => count,
            "last" => *model.range(..=high).next_back()?.1,
            "twa" if end == low => height(model, low),
            "twa" => {
                (low..end).map(|time| height(model, time) + height(model, time + 1)).sum::<f64>()
                    / 2.0
                    / (end - low) as f64
            }
            _ if values.is_empty() => f64::NAN,
            "avg" => sum / count,
            "min" => min,
            "max" => max,
            "range" => max - min,
            "first" => values[0],
            "var.p" => squares / count,
            "std.p" => (squares / count).sqrt(),
            "var.s" => squares / (count - 1.0).max(1.0),
            _ => (squares / (count - 1.0).max(1.0)).sqrt(),
        };
        Some((start.max(0), value))
    };
    starts.filter_map(value_at).collect()
}

fn nearly_equal(left: &[(i64, f64)], right: &[(i64, f64)]) -> bool {
    let near = |a: f64, b: f64| (a - b).abs() < 1e-6 || (a.is_nan() && b.is_nan());
    left.len() == right.len() && left.iter().zip(right).all(|(a, b)| a.0 == b.0 && near(a.1, b.1))
}

#[test]
fn a_gauge_that_moves_at_every_sample_takes_under_two_bytes() {
    const SAMPLES: i64 = 20_000;
    let mut series = Series::default();
    for tick in 0..SAMPLES {
        let tenths = 215 + (tick % 200 - 100).abs();
        series
            .add(
                Sample { time: 1_700_000_000_000 + tick * 1000, value: tenths as f64 / 10.0 },
                OnDuplicate::Block,
            )
            .unwrap();
    }
    assert!(series.memory_usage() < 2 * SAMPLES as usize, "{}", series.memory_usage());
}

#[test]
fn extreme_times_and_buckets_neither_overflow_nor_run_on() {
    let mut series = Series::default();
    for time in [i64::MAX, 0] {
        series.add(Sample { time, value: 1.0 }, OnDuplicate::Block).unwrap();
    }
    for backward in [false, true] {
        let widest = format!("- + ALIGN 5 AGGREGATION twa {} BUCKETTIMESTAMP + EMPTY", i64::MAX);
        assert_eq!(run(&series, backward, &widest).unwrap().len(), 2);
    }
    assert!(run(&series, false, "- + AGGREGATION sum 1 EMPTY").unwrap_err().text().contains("empty buckets"));
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(200))]

    #[test]
    fn samples_match_a_map_bit_for_bit(
        ops in vec((
            0..12u8,
            prop_oneof![8 => 0..200i64, 1 => 0..=i64::MAX],
            prop_oneof![(-500..500).prop_map(|n| f64::from(n) / 100.0), Just(7.0), Just(-0.0), any::<f64>()],
        ), 0..150),
        plain: bool,
        from in 0..200i64,
    ) {
        let mut series = small_series();
        series.samples.encoding = if plain { Encoding::Plain } else { Encoding::Compressed };
        let mut model = BTreeMap::new();
        for (action, time, value) in ops {
            if action == 0 {
                let times = time..=time.saturating_add(25);
                prop_assert_eq!(series.remove(times.clone()).0, model.extract_if(times, |_, _| true).count());
            } else {
                let time = if action == 1 { series.samples.last().unwrap_or_default().time } else { time };
                series.samples.put(Sample { time, value });
                model.insert(time, value.to_bits());
            }
        }
        prop_assert_eq!(load(pieces(&series)), Some(series.clone()));
        let bits = |sample: Sample| (sample.time, sample.value.to_bits());
        for times in [ALL_TIME, from..=from + 40] {
            let expected = model.range(times.clone()).map(|(time, bits)| (*time, *bits));
            prop_assert!(series.samples.range(times.clone()).map(bits).eq(expected.clone()));
            prop_assert!(series.samples.range_rev(times).map(bits).eq(expected.rev()));
        }
    }

    #[test]
    fn aggregations_match_their_definitions(
        mut model in btree_map(0..120i64, -50.0..50.0f64, 0..40),
        name in aggregator(),
        (duration, align) in (1..30i64, 0..40i64),
        (from, to) in (0..60i64, 40..130i64),
        (backward, with_empty) in any::<(bool, bool)>(),
        retention_ms in prop_oneof![Just(0), 1..100i64],
        min_value in -70.0..0.0f64,
    ) {
        let mut series = Series { retention_ms, ..small_series() };
        for (&time, &value) in &model {
            series.add(Sample { time, value }, OnDuplicate::Block).unwrap();
        }
        let horizon = model.keys().next_back().filter(|_| retention_ms > 0).map_or(0, |newest| newest - retention_ms);
        model.retain(|time, value| *time >= horizon && *value >= min_value);

        let empty = if with_empty { "EMPTY" } else { "" };
        let line = format!("{from} {to} FILTER_BY_VALUE {min_value} inf ALIGN {align} AGGREGATION {name} {duration} {empty}");
        let found = run(&series, backward, &line).unwrap();
        let mut expected = aggregate(&model, name, Grid { duration, align }, (from, to), with_empty);
        if backward {
            expected.reverse();
        }
        prop_assert!(nearly_equal(&found, &expected), "{found:?} against {expected:?}");
    }

    #[test]
    fn a_rule_keeps_up_with_late_samples_deletions_and_reloads(
        ops in vec((0..10u8, 0..25i64, -50.0..50.0f64), 1..60),
        name in aggregator(),
        (duration, align) in (1..20i64, 0..20i64),
    ) {
        let (grid, aggregator) = (Grid { duration, align }, Aggregator::named(name.as_bytes()).unwrap());
        let rules = vec![Rule { destination: Box::default(), aggregator, grid, open: None }];
        let (mut source, mut destination) = (Series { rules, ..small_series() }, small_series());
        let mut model = Model::new();
        for (action, distance, value) in ops {
            let newest = model.keys().next_back().copied().unwrap_or(0);
            let time = if action < 4 { (newest - distance).max(0) } else { newest + distance / 3 };
            let changes = if action == 0 {
                model.retain(|other, _| !(time..=time + 8).contains(other));
                source.remove(time..=time + 8).1
            } else {
                *model.entry(time).or_default() += value;
                source.add(Sample { time, value }, OnDuplicate::Sum).unwrap()
            };
            changes.into_iter().for_each(|change| destination.absorb(change));
            source = load(pieces(&source)).unwrap();
        }
        let rule = &source.rules[0];
        let mut found = run(&destination, false, "- +").unwrap();
        found.extend(rule.open.map(|open| rule.sample_for(&open)).map(|sample| (sample.time, sample.value)));
        let expected = aggregate(&model, name, grid, (0, i64::MAX), false);
        prop_assert!(nearly_equal(&found, &expected), "{found:?} against {expected:?}");
    }

    #[test]
    fn a_damaged_stored_form_is_refused_or_safe_to_use(piece: Index, at: Index, byte: u8) {
        let rule = Rule { destination: Box::default(), aggregator: Aggregator::TimeWeighted, grid: Grid { duration: 9, align: 1 }, open: None };
        let mut series = Series { rules: vec![rule], ..small_series() };
        for tick in 0..20 {
            series.add(Sample { time: tick * tick, value: (tick as f64).sqrt() }, OnDuplicate::Block).unwrap();
        }
        let mut pieces = pieces(&series);
        *at.get_mut(&mut piece.get_mut(&mut pieces)[..]) = byte;
        if let Some(mut series) = load(pieces) {
            _ = [5, 400].map(|time| series.add(Sample { time, value: 1.0 }, OnDuplicate::Last));
            prop_assert!(series.samples.range(ALL_TIME).is_sorted_by(|a, b| a.time < b.time));
        }
    }
}
