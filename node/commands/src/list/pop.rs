//! Taking elements off the ends of lists, with or without waiting for them.

use std::time::Duration;

use picket_keyspace::End::{self, Back, Front};
use picket_keyspace::{Key, List};

use super::{event, push_event};
use crate::Flag::{Blocking, DenyOom, Fast, Write};
use crate::KeyFlag::{Access, Delete, Insert, RW};
use crate::Outcome::Changed;
use crate::collection::{MultiPop, counted};
use crate::{Args, DataCommand, Db, Error, Keys, Reply};

const SOURCE_AND_TARGET: &[Keys] = &[Keys::at(1, &[RW, Access, Delete]), Keys::at(2, &[RW, Insert])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("lpop", -2, |db, args, reply| pop(db, args, reply, Front))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete])])
        .summary("Takes elements off the head of a list."),
    DataCommand::new("rpop", -2, |db, args, reply| pop(db, args, reply, Back))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete])])
        .summary("Takes elements off the tail of a list."),
    DataCommand::new("blpop", -3, |db, args, reply| pop_first(db, args, reply, MultiPop::one(args, Front)))
        .flags(&[Write, Blocking])
        .keys(MultiPop::KEYS)
        .summary("Takes the head of the first list that has one, waiting if none does."),
    DataCommand::new("brpop", -3, |db, args, reply| pop_first(db, args, reply, MultiPop::one(args, Back)))
        .flags(&[Write, Blocking])
        .keys(MultiPop::KEYS)
        .summary("Takes the tail of the first list that has one, waiting if none does."),
    DataCommand::new("lmpop", -4, |db, args, reply| {
        pop_first(db, args, reply, MultiPop::many(args, false, ENDS)?)
    })
    .flags(&[Write])
    .keys(&[Keys::counted(1, &[RW, Access, Delete])])
    .summary("Takes elements off the first list that has any."),
    DataCommand::new("blmpop", -5, |db, args, reply| {
        pop_first(db, args, reply, MultiPop::many(args, true, ENDS)?)
    })
    .flags(&[Write, Blocking])
    .keys(&[Keys::counted(2, &[RW, Access, Delete])])
    .summary("Takes elements off the first list that has any, waiting if none does."),
    DataCommand::new("lmove", 5, |db, args, reply| move_element(db, args, reply, ends(args)?, None))
        .flags(&[Write, DenyOom])
        .keys(SOURCE_AND_TARGET)
        .summary("Moves an element from an end of one list to an end of another."),
    DataCommand::new("blmove", 6, |db, args, reply| move_element(db, args, reply, ends(args)?, Some(5)))
        .flags(&[Write, DenyOom, Blocking])
        .keys(SOURCE_AND_TARGET)
        .summary("Moves an element from one list to another, waiting if there is none."),
    DataCommand::new("rpoplpush", 3, |db, args, reply| move_element(db, args, reply, (Back, Front), None))
        .flags(&[Write, DenyOom])
        .keys(SOURCE_AND_TARGET)
        .summary("Moves the tail of one list to the head of another."),
    DataCommand::new("brpoplpush", 4, |db, args, reply| {
        move_element(db, args, reply, (Back, Front), Some(3))
    })
    .flags(&[Write, DenyOom, Blocking])
    .keys(SOURCE_AND_TARGET)
    .summary("Moves the tail of one list to the head of another, waiting if there is none."),
];

const ENDS: &[(&str, End)] = &[("LEFT", Front), ("RIGHT", Back)];

/// Pops into the reply: an array of up to `count` elements or, without a count, a single one.
#[inline]
fn take(
    db: &mut Db,
    key: Key<'_>,
    reply: &mut Reply<'_>,
    end: End,
    count: Option<usize>,
) -> Result<Option<usize>, Error> {
    let limits = db.limits();
    db.update::<List, _>(key, event(end.pick("lpop", "rpop")), |list| {
        let taken = count.unwrap_or(1).min(list.len());
        if count.is_some() {
            reply.array(taken);
        }
        list.iter_inward(end).take(taken).for_each(|element| reply.bulk(element));
        list.truncate(end, taken, &limits);
        counted(taken)
    })
}

fn pop(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, end: End) -> Result<(), Error> {
    let count = match args.len() {
        2 => None,
        3 => Some(args.count(2)?),
        _ => return Err(Error::arity(end.pick("lpop", "rpop"))),
    };
    match (take(db, args.key(1), reply, end, count)?, count) {
        (Some(_), _) => {}
        (None, Some(_)) => reply.null_array(),
        (None, None) => reply.null(),
    }
    Ok(())
}

fn pop_first(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, request: MultiPop) -> Result<(), Error> {
    let Some(key) = request.ready_key::<List>(db, args, reply)? else { return Ok(()) };
    reply.array(2);
    reply.bulk(key.bytes());
    let taken = take(db, key, reply, request.end, request.count)?;
    request.replicate(db, request.end.pick("LPOP", "RPOP"), key, taken.unwrap_or(0));
    Ok(())
}

fn ends(args: Args<'_>) -> Result<(End, End), Error> {
    let mut rest = args.rest(3);
    rest.choice(ENDS).zip(rest.choice(ENDS)).ok_or(Error::SYNTAX)
}

/// `timeout` is the index of that argument, which is the last.
fn move_element(
    db: &mut Db,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    (from, to): (End, End),
    timeout: Option<usize>,
) -> Result<(), Error> {
    let wait = timeout.map(|index| args.timeout_seconds(index)).transpose()?;
    let (source, limits) = (args.key(1), db.limits());
    let element = db.get_for_write::<List>(source)?.and_then(|list| list.iter_inward(from).next());
    let Some(element) = element.map(|element| element.to_vec()) else {
        match wait.filter(|_| db.may_block()) {
            Some(ms) => db.block_on([source], "list", ms.map(Duration::from_millis), None),
            None => reply.null(),
        }
        return Ok(());
    };
    // Pushing first checks the target's type, and keeps a list that feeds itself from being deleted.
    db.upsert::<List, _>(args.key(2), push_event(to), |list| {
        list.push(to, &element, &limits);
        Ok(Changed(()))
    })?;
    take(db, source, reply, from, None)?;
    if let Some(timeout) = timeout {
        let name: &[u8] = if timeout == 3 { b"RPOPLPUSH" } else { b"LMOVE" };
        db.replicate_as(&[name].into_iter().chain(args.iter().take(timeout).skip(1)).collect::<Vec<_>>());
    }
    Ok(())
}
