//! `TS.MRANGE ... GROUPBY label REDUCE reducer` over several shards.
//!
//! An average of averages is no average, so each shard is asked for a `PARTIAL` answer: the query's
//! `COUNT`, and the usual rows with [`Moments`] in place of each value. Those merge exactly.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use picket_proto::resp::Frame;
use picket_proto::statistic::{Moments, Statistic};

pub struct GroupBy {
    reducer: Statistic,
    backward: bool,
}

#[derive(Default)]
struct Row {
    /// The cells before the samples.
    description: Vec<Frame>,
    samples: BTreeMap<i64, Moments>,
}

impl GroupBy {
    pub const PARTIAL: &[u8] = b"PARTIAL";

    pub fn of(command: &str, request: &[&[u8]]) -> Option<Self> {
        let [.., group_by, _, reduce, reducer] = request else { return None };
        let applies = matches!(command, "ts.mrange" | "ts.mrevrange")
            && group_by.eq_ignore_ascii_case(b"GROUPBY")
            && reduce.eq_ignore_ascii_case(b"REDUCE");
        let reducer = Statistic::named(reducer).filter(|_| applies)?;
        Some(Self { reducer, backward: command == "ts.mrevrange" })
    }

    /// `None` if an answer is not a partial one.
    pub fn merge(&self, answers: Vec<Frame>) -> Option<Frame> {
        let mut groups = BTreeMap::<Vec<u8>, Row>::new();
        let (mut count, mut is_resp3) = (0, false);
        for answer in answers {
            let [Frame::Integer(limit), rows] = <[_; 2]>::try_from(into_items(answer)?).ok()? else {
                return None;
            };
            (count, is_resp3) = (usize::try_from(limit).ok()?, matches!(rows, Frame::Map(_)));
            for (name, mut cells) in named_rows(rows)? {
                let samples = into_items(cells.pop()?)?;
                let row = match groups.entry(name) {
                    Entry::Vacant(new) => new.insert(Row { description: cells, ..Row::default() }),
                    Entry::Occupied(known) => {
                        let row = known.into_mut();
                        row.description.iter_mut().zip(cells).for_each(|(all, more)| join_sources(all, more));
                        row
                    }
                };
                for sample in samples {
                    let (time, moments) = read_sample(sample)?;
                    row.samples.entry(time).or_default().merge(moments);
                }
            }
        }
        let rows = groups.into_iter().map(|(name, row)| (Frame::Bulk(name), self.cells(row, count)));
        Some(if is_resp3 {
            Frame::Map(rows.map(|(name, cells)| (name, Frame::Array(cells))).collect())
        } else {
            Frame::Array(
                rows.map(|(name, cells)| Frame::Array([name].into_iter().chain(cells).collect())).collect(),
            )
        })
    }

    fn cells(&self, Row { mut description, samples }: Row, count: usize) -> Vec<Frame> {
        let sample = |(time, moments): (i64, Moments)| {
            Frame::Array(vec![Frame::Integer(time), Frame::Double(moments.get(self.reducer))])
        };
        let samples = samples.into_iter().map(sample);
        description.push(Frame::Array(match self.backward {
            true => samples.rev().take(count).collect(),
            false => samples.take(count).collect(),
        }));
        description
    }
}

fn into_items(frame: Frame) -> Option<Vec<Frame>> {
    if let Frame::Array(items) = frame { Some(items) } else { None }
}

/// RESP3 keys the rows by name, and RESP2 has the name as the first cell.
fn named_rows(rows: Frame) -> Option<Vec<(Vec<u8>, Vec<Frame>)>> {
    if let Frame::Map(rows) = rows {
        return rows
            .into_iter()
            .map(|(name, cells)| Some((name.as_bytes()?.to_vec(), into_items(cells)?)))
            .collect();
    }
    let split = |row| {
        let mut cells = into_items(row)?.into_iter();
        Some((cells.next()?.as_bytes()?.to_vec(), cells.collect()))
    };
    into_items(rows)?.into_iter().map(split).collect()
}

/// The shards describe a group alike, but for the series that it came from: RESP3's `sources`, or
/// RESP2's label `__source__`.
fn join_sources(all: &mut Frame, more: Frame) {
    match (all, more) {
        (Frame::Map(all), Frame::Map(mut more)) => {
            if let ([(topic, Frame::Array(all))], [(_, Frame::Array(more))]) = (&mut all[..], &mut more[..])
                && topic.as_bytes() == Some(b"sources")
            {
                all.append(more);
            }
        }
        (Frame::Array(all), Frame::Array(more)) => match (&mut all[..], &more[..]) {
            ([Frame::Bulk(label), Frame::Bulk(all)], [_, Frame::Bulk(more)]) if label == b"__source__" => {
                all.push(b',');
                all.extend(more);
            }
            _ => all.iter_mut().zip(more).for_each(|(all, more)| join_sources(all, more)),
        },
        _ => {}
    }
}

fn read_sample(sample: Frame) -> Option<(i64, Moments)> {
    let mut items = into_items(sample)?.into_iter();
    let Frame::Integer(time) = items.next()? else { return None };
    let number =
        |item| if let Frame::Double(number) = item { Some(number) } else { item.as_str()?.parse().ok() };
    let numbers: [f64; _] = items.map(number).collect::<Option<Vec<_>>>()?.try_into().ok()?;
    Some((time, Moments::from_numbers(numbers)))
}
