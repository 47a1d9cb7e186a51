//! Unions, intersections and differences of sets.

use std::ops::Range;

use picket_keyspace::{Element, Limits, Members, Set};

use super::{event, reply_members};
use crate::Flag::{DenyOom, ReadOnly, Write};
use crate::KeyFlag::{Access, OW, RO, Update};
use crate::collection::{self, UNORDERED, cardinality_limit, key_count};
use crate::{Args, DataCommand, Db, Error, Keys, Reply};

const TARGET_AND_SOURCES: &[Keys] = &[Keys::at(1, &[OW, Update]), Keys::from(2, &[RO, Access])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sunion", -2, |db, args, reply| show(db, args, reply, union))
        .flags(&[ReadOnly])
        .keys(&[Keys::from(1, &[RO, Access])])
        .tips(UNORDERED)
        .summary("Reads the members that are in any of the sets."),
    DataCommand::new("sinter", -2, sinter)
        .flags(&[ReadOnly])
        .keys(&[Keys::from(1, &[RO, Access])])
        .tips(UNORDERED)
        .summary("Reads the members that are in all of the sets."),
    DataCommand::new("sdiff", -2, |db, args, reply| show(db, args, reply, difference))
        .flags(&[ReadOnly])
        .keys(&[Keys::from(1, &[RO, Access])])
        .tips(UNORDERED)
        .summary("Reads the members that are in the first set only."),
    DataCommand::new("sunionstore", -3, |db, args, reply| store(db, args, reply, union, "sunionstore"))
        .flags(&[Write, DenyOom])
        .keys(TARGET_AND_SOURCES)
        .summary("Stores the members that are in any of the sets."),
    DataCommand::new("sinterstore", -3, |db, args, reply| {
        store(db, args, reply, intersection, "sinterstore")
    })
    .flags(&[Write, DenyOom])
    .keys(TARGET_AND_SOURCES)
    .summary("Stores the members that are in all of the sets."),
    DataCommand::new("sdiffstore", -3, |db, args, reply| store(db, args, reply, difference, "sdiffstore"))
        .flags(&[Write, DenyOom])
        .keys(TARGET_AND_SOURCES)
        .summary("Stores the members that are in the first set only."),
    DataCommand::new("sintercard", -3, sintercard)
        .flags(&[ReadOnly])
        .keys(&[Keys::counted(1, &[RO, Access])])
        .summary("Counts the members that are in all of the sets."),
];

/// One set for each key; a missing key is `None`.
type Sources<'a> = Vec<Option<&'a Set>>;
type Operation = fn(Sources<'_>, &Limits) -> Set;

fn sources<'a>(db: &'a mut Db, args: Args<'_>, keys: Range<usize>) -> Result<Sources<'a>, Error> {
    keys.clone().try_for_each(|index| db.get::<Set>(args.key(index)).map(drop))?;
    keys.map(|index| db.peek_as::<Set>(args.key(index))).collect()
}

fn collect<'a>(members: impl Iterator<Item = Element<'a>>, limits: &Limits) -> Set {
    let mut set = Set::default();
    members.for_each(|member| _ = set.insert(&member, limits));
    set
}

fn union(sets: Sources<'_>, limits: &Limits) -> Set {
    collect(sets.into_iter().flatten().flat_map(Set::iter), limits)
}

fn common_members(sets: Sources<'_>) -> impl Iterator<Item = Element<'_>> {
    let mut sets: Vec<_> = sets.into_iter().collect::<Option<_>>().unwrap_or_default();
    sets.sort_by_key(|set| set.len());
    let candidates = sets.first().copied().into_iter().flat_map(Set::iter);
    candidates.filter(move |member| sets[1..].iter().all(|set| set.contains(member)))
}

fn intersection(sets: Sources<'_>, limits: &Limits) -> Set {
    collect(common_members(sets), limits)
}

fn difference(sets: Sources<'_>, limits: &Limits) -> Set {
    let Some(first) = sets[0] else { return Set::default() };
    // A smaller set is cheaper to take out afterwards than to ask about every member.
    let (smaller, larger): (Vec<&Set>, _) =
        sets[1..].iter().flatten().partition(|set| set.len() < first.len() / 4);
    let mut result =
        collect(first.iter().filter(|member| !larger.iter().any(|set| set.contains(member))), limits);
    smaller.into_iter().flat_map(Set::iter).for_each(|member| _ = result.remove(&member));
    result
}

fn show(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, operation: Operation) -> Result<(), Error> {
    let limits = db.limits();
    reply_members(reply, &operation(sources(db, args, 1..args.len())?, &limits));
    Ok(())
}

fn store(
    db: &mut Db,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    operation: Operation,
    name: &'static str,
) -> Result<(), Error> {
    let limits = db.limits();
    let result = operation(sources(db, args, 2..args.len())?, &limits);
    reply.integer(result.len());
    collection::store(db, args.key(1), result, event(name));
    Ok(())
}

fn sinter(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let set = reply.defer();
    let len = common_members(sources(db, args, 1..args.len())?).map(|member| reply.bulk(member)).count();
    reply.finish_set(set, len);
    Ok(())
}

fn sintercard(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let keys = 2..2 + key_count(&args[1])?;
    if keys.end > args.len() {
        return Err(Error::new("ERR Number of keys can't be greater than number of args"));
    }
    let (mut rest, mut limit) = (args.rest(keys.end), usize::MAX);
    while rest.option("LIMIT", 1) {
        limit = cardinality_limit(rest.value()?)?;
    }
    rest.finish()?;
    reply.integer(common_members(sources(db, args, keys)?).take(limit).count());
    Ok(())
}
