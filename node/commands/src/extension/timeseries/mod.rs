//! Time series: the `TS.*` commands.

mod aggregate;
mod bits;
mod chunk;
mod info;
mod labels;
mod parse;
mod persist;
mod query;
mod read;
mod rules;
mod samples;
mod series;
#[cfg(test)]
mod tests;
mod write;

pub use self::persist::KIND;
use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, Insert, RW, Update};
use crate::string::{MODIFY, READ};
use crate::{Category, DataCommand, Error, Event, EventClass, Group, Keys};

pub const GROUP: Group = Group::new("timeseries", Some(Category::TimeSeries));

const UPDATE: &[Keys] = &[Keys::at(1, &[RW, Update])];
const SOURCE_AND_DESTINATION: &[Keys] = &[Keys::at(1, &[RW, Access, Update]), Keys::at(2, &[RW, Update])];
/// Every shard has some of the series, and the answers are joined end to end.
const GATHER: &[&str] = &["request_policy:all_shards", "nondeterministic_output_order"];
/// The same, except that `GROUPBY` must reduce across the shards.
const GATHER_AND_REDUCE: &[&str] =
    &["request_policy:all_shards", "response_policy:special", "nondeterministic_output_order"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("ts.create", -2, write::create)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Makes an empty time series."),
    DataCommand::new("ts.alter", -2, write::alter)
        .flags(&[Write, DenyOom])
        .keys(UPDATE)
        .summary("Changes a time series' retention, policies or labels."),
    DataCommand::new("ts.add", -4, write::add)
        .flags(&[Write, DenyOom, Fast])
        .keys(UPDATE)
        .summary("Adds a sample to a time series, making the series if need be."),
    DataCommand::new("ts.madd", -4, write::madd)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::from(1, &[RW, Update]).step(3)])
        .tips(&["request_policy:multi_shard"])
        .summary("Adds samples to several time series."),
    DataCommand::new("ts.incrby", -3, write::incrby)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Adds a sample that exceeds the last one by some amount."),
    DataCommand::new("ts.decrby", -3, write::decrby)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Adds a sample that falls short of the last one by some amount."),
    DataCommand::new("ts.del", 4, write::del)
        .flags(&[Write])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .summary("Removes the samples between two times."),
    DataCommand::new("ts.createrule", -6, rules::create)
        .flags(&[Write, DenyOom])
        .keys(SOURCE_AND_DESTINATION)
        .summary("Has one time series downsampled into another from now on."),
    DataCommand::new("ts.deleterule", 3, rules::delete)
        .flags(&[Write])
        .keys(SOURCE_AND_DESTINATION)
        .summary("Ends a downsampling rule."),
    DataCommand::new("ts.get", -2, read::get)
        .flags(&[ReadOnly, Fast])
        .keys(READ)
        .summary("Reads a time series' newest sample."),
    DataCommand::new("ts.range", -4, read::range)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Lists or aggregates the samples between two times, oldest first."),
    DataCommand::new("ts.revrange", -4, read::revrange)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Lists or aggregates the samples between two times, newest first."),
    DataCommand::new("ts.info", -2, info::info)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Describes a time series' size, settings, labels and rules."),
    DataCommand::new("ts.queryindex", -2, labels::queryindex)
        .flags(&[ReadOnly])
        .tips(GATHER)
        .summary("Names the time series whose labels match."),
    DataCommand::new("ts.mget", -3, read::mget)
        .flags(&[ReadOnly])
        .tips(GATHER)
        .summary("Reads the newest sample of each time series whose labels match."),
    DataCommand::new("ts.mrange", -5, read::mrange)
        .flags(&[ReadOnly])
        .tips(GATHER_AND_REDUCE)
        .summary("TS.RANGE over each time series whose labels match, optionally reduced by a label."),
    DataCommand::new("ts.mrevrange", -5, read::mrevrange)
        .flags(&[ReadOnly])
        .tips(GATHER_AND_REDUCE)
        .summary("TS.REVRANGE over each time series whose labels match, optionally reduced by a label."),
];

const NO_SERIES: Error = Error::new("ERR TSDB: the key does not exist");

fn error(text: &str) -> Error {
    format!("ERR TSDB: {text}").into()
}

const fn event(name: &'static str) -> Event {
    Event::new(EventClass::Module, name)
}
