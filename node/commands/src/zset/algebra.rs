//! Unions, intersections and differences of sorted sets. A plain set takes part with scores of 1.

use std::collections::HashMap;
use std::ops::Range;

use picket_keyspace::{Element, Members, Scored, Set, SortedSet, ValueRef};
use picket_proto::number::parse_f64;

use super::{Listing, event};
use crate::Flag::{DenyOom, ReadOnly, Write};
use crate::KeyFlag::{Access, OW, RO, Update};
use crate::collection::{self, cardinality_limit};
use crate::{Args, DataCommand, Db, Error, Keys, Reply};
use Operation::{Difference, Intersection, Union};

const TARGET_AND_SOURCES: &[Keys] = &[Keys::at(1, &[OW, Update]), Keys::counted(2, &[RO, Access])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zunion", -3, |db, args, reply| show(db, args, reply, Union))
        .flags(&[ReadOnly])
        .keys(&[Keys::counted(1, &[RO, Access])])
        .summary("Reads the members that are in any of the sorted sets."),
    DataCommand::new("zinter", -3, |db, args, reply| show(db, args, reply, Intersection))
        .flags(&[ReadOnly])
        .keys(&[Keys::counted(1, &[RO, Access])])
        .summary("Reads the members that are in all of the sorted sets."),
    DataCommand::new("zdiff", -3, |db, args, reply| show(db, args, reply, Difference))
        .flags(&[ReadOnly])
        .keys(&[Keys::counted(1, &[RO, Access])])
        .summary("Reads the members that are in the first sorted set only."),
    DataCommand::new("zunionstore", -4, |db, args, reply| store(db, args, reply, Union, "zunionstore"))
        .flags(&[Write, DenyOom])
        .keys(TARGET_AND_SOURCES)
        .summary("Stores the members that are in any of the sorted sets."),
    DataCommand::new("zinterstore", -4, |db, args, reply| {
        store(db, args, reply, Intersection, "zinterstore")
    })
    .flags(&[Write, DenyOom])
    .keys(TARGET_AND_SOURCES)
    .summary("Stores the members that are in all of the sorted sets."),
    DataCommand::new("zdiffstore", -4, |db, args, reply| store(db, args, reply, Difference, "zdiffstore"))
        .flags(&[Write, DenyOom])
        .keys(TARGET_AND_SOURCES)
        .summary("Stores the members that are in the first sorted set only."),
    DataCommand::new("zintercard", -3, zintercard)
        .flags(&[ReadOnly])
        .keys(&[Keys::counted(1, &[RO, Access])])
        .summary("Counts the members that are in all of the sorted sets."),
];

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    Union,
    Intersection,
    Difference,
}

#[derive(Clone, Copy, PartialEq)]
enum Output {
    Reply,
    Key,
    Count,
}

type Aggregate = fn(f64, f64) -> f64;
type Scores<'a> = HashMap<Element<'a>, f64, foldhash::fast::RandomState>;

/// Infinities that cancel, or meet a weight of zero, make zero.
fn or_zero(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

fn sum(left: f64, right: f64) -> f64 {
    or_zero(left + right)
}

/// One key's members. At most one of the two sets is there.
#[derive(Clone, Copy)]
struct Source<'a> {
    plain: Option<&'a Set>,
    sorted: Option<&'a SortedSet>,
    weight: f64,
}

impl<'a> Source<'a> {
    fn new(value: Option<ValueRef<'a>>) -> Result<Self, Error> {
        let (plain, sorted) = match value {
            None => (None, None),
            Some(ValueRef::Set(set)) => (Some(set), None),
            Some(ValueRef::SortedSet(set)) => (None, Some(set)),
            Some(_) => return Err(Error::WRONG_TYPE),
        };
        Ok(Self { plain, sorted, weight: 1.0 })
    }

    fn len(&self) -> usize {
        self.plain.map_or(0, Set::len) + self.sorted.map_or(0, SortedSet::len)
    }

    fn iter(self) -> impl Iterator<Item = Scored<'a>> {
        let plain = self.plain.into_iter().flat_map(Set::iter).map(|member| (member, 1.0));
        let all = plain.chain(self.sorted.into_iter().flat_map(SortedSet::iter));
        all.map(move |(member, score)| (member, or_zero(score * self.weight)))
    }

    fn score(&self, member: &[u8]) -> Option<f64> {
        match self.plain {
            Some(set) => set.contains(member).then_some(self.weight),
            None => Some(self.sorted?.score(member)? * self.weight),
        }
    }
}

struct Query<'a> {
    operation: Operation,
    sources: Vec<Source<'a>>,
    aggregate: Aggregate,
    with_scores: bool,
    limit: usize,
}

fn key_range(args: Args<'_>, count_index: usize) -> Result<Range<usize>, Error> {
    let count = args.integer(count_index)?;
    if count < 1 {
        let name = String::from_utf8_lossy(&args[0]).to_lowercase();
        return Err(format!("ERR at least 1 input key is needed for '{name}' command").into());
    }
    Some(count_index + 1..count_index + 1 + count as usize)
        .filter(|keys| keys.end <= args.len())
        .ok_or(Error::SYNTAX)
}

impl<'a> Query<'a> {
    fn parse(db: &'a mut Db, args: Args<'_>, operation: Operation, output: Output) -> Result<Self, Error> {
        let keys = key_range(args, 1 + usize::from(output == Output::Key))?;
        keys.clone().for_each(|index| _ = db.lookup(args.key(index)));
        let sources =
            keys.clone().map(|index| Source::new(db.peek(args.key(index)).map(|entry| entry.value())));
        let sources = sources.collect::<Result<_, _>>()?;
        let mut query = Self { operation, sources, aggregate: sum, with_scores: false, limit: usize::MAX };
        let combines_scores = operation != Difference && output != Output::Count;
        let mut rest = args.rest(keys.end);
        while !rest.is_empty() {
            if combines_scores && rest.option("WEIGHTS", keys.len()) {
                for source in &mut query.sources {
                    source.weight =
                        parse_f64(rest.value()?).ok_or(Error::new("ERR weight value is not a float"))?;
                }
            } else if combines_scores && rest.option("AGGREGATE", 1) {
                let choices: [(_, Aggregate); 3] = [("SUM", sum), ("MIN", f64::min), ("MAX", f64::max)];
                query.aggregate = rest.choice(&choices).ok_or(Error::SYNTAX)?;
            } else if output == Output::Reply && rest.flag("WITHSCORES") {
                query.with_scores = true;
            } else if output == Output::Count && rest.option("LIMIT", 1) {
                query.limit = cardinality_limit(rest.value()?)?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        // The smallest leads an intersection. A union adds up in the same order, to round as Redis does.
        if operation != Difference {
            query.sources.sort_by_key(Source::len);
        }
        Ok(query)
    }

    fn intersection(&self) -> impl Iterator<Item = Scored<'a>> {
        self.sources[0].iter().filter_map(|(member, first)| {
            let mut scores = self.sources[1..].iter().map(|source| source.score(&member));
            Some((member, scores.try_fold(first, |total, score| Some((self.aggregate)(total, score?)))?))
        })
    }

    fn union(&self) -> Scores<'a> {
        let mut scores = Scores::default();
        scores.reserve(self.sources.last().map_or(0, Source::len));
        for (member, score) in self.sources.iter().flat_map(|source| source.iter()) {
            scores
                .entry(member)
                .and_modify(|total| *total = (self.aggregate)(*total, score))
                .or_insert(score);
        }
        scores
    }

    fn difference(&self) -> Scores<'a> {
        let mut scores: Scores<'a> = self.sources[0].iter().collect();
        for source in &self.sources[1..] {
            if source.len() < scores.len() {
                source.iter().for_each(|(member, _)| _ = scores.remove(&member));
            } else {
                scores.retain(|member, _| source.score(member).is_none());
            }
        }
        scores
    }

    /// From the lowest score up.
    fn result(&self) -> Vec<Scored<'a>> {
        let mut members: Vec<_> = match self.operation {
            Union => self.union().into_iter().collect(),
            Intersection => self.intersection().collect(),
            Difference => self.difference().into_iter().collect(),
        };
        // Adding zero makes the two zeros one.
        members.sort_unstable_by(|a, b| (a.1 + 0.0).total_cmp(&(b.1 + 0.0)).then_with(|| a.0[..].cmp(&b.0)));
        members
    }
}

fn show(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, operation: Operation) -> Result<(), Error> {
    let query = Query::parse(db, args, operation, Output::Reply)?;
    let (members, listing) = (query.result(), Listing::new(query.with_scores, reply));
    listing.header(reply, members.len());
    members.into_iter().for_each(|member| listing.member(reply, member));
    Ok(())
}

fn store(
    db: &mut Db,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    operation: Operation,
    name: &'static str,
) -> Result<(), Error> {
    let (limits, mut result) = (db.limits(), SortedSet::default());
    for (member, score) in Query::parse(db, args, operation, Output::Key)?.result() {
        result.insert(&member, score, &limits);
    }
    reply.integer(result.len());
    collection::store(db, args.key(1), result, event(name));
    Ok(())
}

fn zintercard(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let query = Query::parse(db, args, Intersection, Output::Count)?;
    reply.integer(query.intersection().take(query.limit).count());
    Ok(())
}
