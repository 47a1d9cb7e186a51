//! List commands.

mod pop;

use picket_keyspace::End::{self, Back, Front};
use picket_keyspace::List;

use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, Insert, RO, RW, Update};
use crate::Outcome::{Changed, Unchanged};
use crate::collection::{at_least, counted, index_range};
use crate::{Args, DataCommand, Db, Error, Event, EventClass, Keys, Reply};

pub use pop::COMMANDS as POP_COMMANDS;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("lpush", -3, |db, args, reply| push(db, args, reply, Front))
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Adds elements to the head of a list."),
    DataCommand::new("rpush", -3, |db, args, reply| push(db, args, reply, Back))
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Adds elements to the tail of a list."),
    DataCommand::new("lpushx", -3, |db, args, reply| push_existing(db, args, reply, Front))
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Adds elements to the head of a list, if the list exists."),
    DataCommand::new("rpushx", -3, |db, args, reply| push_existing(db, args, reply, Back))
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Adds elements to the tail of a list, if the list exists."),
    DataCommand::new("linsert", 5, linsert)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Puts an element next to the first occurrence of another."),
    DataCommand::new("lset", 4, lset)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Overwrites the element at an index."),
    DataCommand::new("lrem", 4, lrem)
        .flags(&[Write])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .summary("Removes occurrences of an element."),
    DataCommand::new("ltrim", 4, ltrim)
        .flags(&[Write])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .summary("Keeps only a range of a list."),
    DataCommand::new("llen", 2, llen)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .summary("Counts a list's elements."),
    DataCommand::new("lindex", 3, lindex)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the element at an index."),
    DataCommand::new("lrange", 4, lrange)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the elements between two indices."),
    DataCommand::new("lpos", -3, lpos)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Finds the indices at which an element occurs."),
];

const fn event(name: &'static str) -> Event {
    Event::new(EventClass::List, name)
}

fn push_event(end: End) -> Event {
    event(end.pick("lpush", "rpush"))
}

#[inline]
fn push(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, end: End) -> Result<(), Error> {
    let limits = db.limits();
    let len = db.upsert::<List, _>(args.key(1), push_event(end), |list| {
        args.rest(2).for_each(|element| list.push(end, element, &limits));
        Ok(Changed(list.len()))
    })?;
    reply.integer(len);
    Ok(())
}

fn push_existing(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, end: End) -> Result<(), Error> {
    if db.contains(args.key(1)) {
        return push(db, args, reply, end);
    }
    reply.integer(0);
    Ok(())
}

fn linsert(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let offset = args.rest(2).choice(&[("BEFORE", 0), ("AFTER", 1)]).ok_or(Error::SYNTAX)?;
    let limits = db.limits();
    let len = db.update::<List, _>(args.key(1), event("linsert"), |list| {
        let Some(pivot) = list.iter().position(|element| *element == args[3]) else {
            return Ok(Unchanged(-1));
        };
        list.insert(pivot + offset, &args[4], &limits);
        Ok(Changed(list.len() as i64))
    })?;
    reply.integer(len.unwrap_or(0));
    Ok(())
}

/// The argument at 2, as an index that counts from the end if it is negative.
fn index_in(list: &List, args: Args<'_>) -> Result<Option<usize>, Error> {
    let index = args.integer(2)?;
    Ok(usize::try_from(if index < 0 { index + list.len() as i64 } else { index }).ok())
}

fn lset(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let limits = db.limits();
    db.update::<List, _>(args.key(1), event("lset"), |list| {
        let exists = index_in(list, args)?.is_some_and(|index| list.set(index, &args[3], &limits));
        if exists { Ok(Changed(())) } else { Err(Error::new("ERR index out of range")) }
    })?
    .ok_or(Error::NO_SUCH_KEY)?;
    reply.ok();
    Ok(())
}

fn lrem(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (end, limit) = match args.integer_in(2, -i64::MAX..=i64::MAX)? {
        0 => (Front, usize::MAX),
        count => (if count < 0 { Back } else { Front }, count.unsigned_abs() as usize),
    };
    let limits = db.limits();
    let removed = db.update::<List, _>(args.key(1), event("lrem"), |list| {
        counted(list.remove_matching(&args[3], end, limit, &limits))
    })?;
    reply.integer(removed.unwrap_or(0));
    Ok(())
}

fn ltrim(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (start, stop, limits) = (args.integer(2)?, args.integer(3)?, db.limits());
    db.update::<List, _>(args.key(1), event("ltrim"), |list| {
        let kept = index_range(start, stop, list.len());
        list.truncate(Back, list.len() - kept.end, &limits);
        list.truncate(Front, kept.start, &limits);
        Ok(Changed(()))
    })?;
    reply.ok();
    Ok(())
}

fn llen(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(db.get::<List>(args.key(1))?.map_or(0, List::len));
    Ok(())
}

fn lindex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match db.get::<List>(args.key(1))? {
        Some(list) => {
            reply.bulk_or_null(index_in(list, args)?.and_then(|index| list.iter_from(index).next()))
        }
        None => reply.null(),
    }
    Ok(())
}

fn lrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (start, stop) = (args.integer(2)?, args.integer(3)?);
    let empty = List::default();
    let list = db.get::<List>(args.key(1))?.unwrap_or(&empty);
    let range = index_range(start, stop, list.len());
    reply.array(range.len());
    list.iter_from(range.start).take(range.len()).for_each(|element| reply.bulk(element));
    Ok(())
}

fn lpos(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const ZERO_RANK: Error = Error::new(
        "ERR RANK can't be zero: use 1 to start from the first match, 2 from the second ... \
         or use negative to start from the end of the list",
    );
    let or_all = |limit| if limit == 0 { usize::MAX } else { limit };
    let (mut rank, mut count, mut max_len) = (1, None, usize::MAX);
    let mut rest = args.rest(3);
    while !rest.is_empty() {
        if rest.option("RANK", 1) {
            rank = args.integer_in(rest.index()?, -i64::MAX..=i64::MAX)?;
            (rank != 0).then_some(()).ok_or(ZERO_RANK)?;
        } else if rest.option("COUNT", 1) {
            count = Some(or_all(at_least(0, rest.value()?, "ERR COUNT can't be negative")?));
        } else if rest.option("MAXLEN", 1) {
            max_len = or_all(at_least(0, rest.value()?, "ERR MAXLEN can't be negative")?);
        } else {
            return Err(Error::SYNTAX);
        }
    }
    let empty = List::default();
    let list = db.get::<List>(args.key(1))?.unwrap_or(&empty);
    let end = if rank < 0 { Back } else { Front };
    let mut indices = (list.iter_inward(end).take(max_len).enumerate())
        .filter(|(_, element)| **element == args[2])
        .map(|(depth, _)| end.pick(depth, list.len() - 1 - depth))
        .skip(rank.unsigned_abs() as usize - 1);
    match count {
        Some(count) => {
            let array = reply.defer();
            let len = indices.take(count).map(|index| reply.integer(index)).count();
            reply.finish_array(array, len);
        }
        None => match indices.next() {
            Some(index) => reply.integer(index),
            None => reply.null(),
        },
    }
    Ok(())
}
