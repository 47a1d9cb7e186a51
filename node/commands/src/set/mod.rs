//! Set commands.

mod algebra;

use picket_keyspace::{Members, Set};

use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, Insert, RO, RW};
use crate::Outcome::Changed;
use crate::collection::{
    NONDETERMINISTIC, Sample, UNORDERED, changed_if, counted, distinct, replicate_in_batches, scan,
};
use crate::{Args, DataCommand, Db, Error, Event, EventClass, Keys, Reply};

pub use algebra::COMMANDS as ALGEBRA_COMMANDS;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sadd", -3, sadd)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .member_at(2)
        .summary("Adds members to a set."),
    DataCommand::new("srem", -3, srem)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .member_at(2)
        .summary("Removes members from a set."),
    DataCommand::new("smove", 4, smove)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete]), Keys::at(2, &[RW, Insert])])
        .summary("Moves a member from one set to another."),
    DataCommand::new("spop", -2, spop)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete])])
        .tips(NONDETERMINISTIC)
        .summary("Takes random members out of a set."),
    DataCommand::new("scard", 2, scard)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .summary("Counts a set's members."),
    DataCommand::new("sismember", 3, sismember)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .member_at(2)
        .summary("Tells whether a set has a member."),
    DataCommand::new("smismember", -3, smismember)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .member_at(2)
        .summary("Tells which of several members a set has."),
    DataCommand::new("smembers", 2, smembers)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(UNORDERED)
        .summary("Reads a whole set."),
    DataCommand::new("srandmember", -2, srandmember)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(NONDETERMINISTIC)
        .summary("Reads random members of a set."),
    DataCommand::new("sscan", -3, sscan)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(NONDETERMINISTIC)
        .summary("Walks a set, a few members at a time."),
];

const fn event(name: &'static str) -> Event {
    Event::new(EventClass::Set, name)
}

fn reply_members(reply: &mut Reply<'_>, set: &Set) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(member));
}

fn sadd(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let limits = db.limits();
    reply.integer(db.upsert::<Set, _>(args.key(1), event("sadd"), |set| {
        counted(args.rest(2).filter(|member| set.insert(member, &limits)).count())
    })?);
    Ok(())
}

fn srem(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let removed = db.update::<Set, _>(args.key(1), event("srem"), |set| {
        counted(args.rest(2).filter(|member| set.remove(member)).count())
    })?;
    reply.integer(removed.unwrap_or(0));
    Ok(())
}

fn smove(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (source, target, member, limits) = (args.key(1), args.key(2), args.at(3), db.limits());
    let is_member = db.get_for_write::<Set>(source)?.map(|set| set.contains(member));
    if is_member.is_some() {
        db.get_for_write::<Set>(target)?;
    }
    if is_member == Some(true) && source != target {
        db.update::<Set, _>(source, event("srem"), |set| Ok(Changed(set.remove(member))))?;
        db.upsert::<Set, _>(target, event("sadd"), |set| changed_if(set.insert(member, &limits), ()))?;
    }
    reply.integer(u8::from(is_member == Some(true)));
    Ok(())
}

fn spop(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (key, mut rng) = (args.key(1), db.rng());
    match args.len() {
        2 => {
            let popped = db.update::<Set, _>(key, event("spop"), |set| {
                let member = set.random(&mut rng).map(|member| member.to_vec()).unwrap_or_default();
                changed_if(set.remove(&member), member)
            })?;
            if let Some(member) = &popped {
                db.replicate_as(&[b"SREM", key.bytes(), member]);
            }
            reply.bulk_or_null(popped);
        }
        3 => {
            let count = args.count(2)?;
            if let Some(set) = db.get_for_write::<Set>(key)?.filter(|set| set.len() <= count) {
                reply_members(reply, set);
                db.notify(key, event("spop"));
                db.remove(key, Event::DEL);
                db.replicate_as(&[b"UNLINK", key.bytes()]);
                return Ok(());
            }
            let popped = db.update::<Set, _>(key, event("spop"), |set| {
                let members: Vec<_> =
                    distinct(set, count, &mut rng).iter().map(|member| member.to_vec()).collect();
                members.iter().for_each(|member| _ = set.remove(member));
                changed_if(count > 0, members)
            })?;
            let popped = popped.unwrap_or_default();
            replicate_in_batches(db, &[b"SREM", key.bytes()], &popped);
            reply.set(popped.len());
            popped.iter().for_each(|member| reply.bulk(member));
        }
        _ => return Err(Error::SYNTAX),
    }
    Ok(())
}

fn scard(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(db.get::<Set>(args.key(1))?.map_or(0, Set::len));
    Ok(())
}

fn sismember(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(u8::from(db.get::<Set>(args.key(1))?.is_some_and(|set| set.contains(&args[2]))));
    Ok(())
}

fn smismember(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let set = db.get::<Set>(args.key(1))?;
    reply.array(args.len() - 2);
    args.rest(2).for_each(|member| reply.integer(u8::from(set.is_some_and(|set| set.contains(member)))));
    Ok(())
}

fn smembers(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply_members(reply, db.get::<Set>(args.key(1))?.unwrap_or(&Set::default()));
    Ok(())
}

fn srandmember(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    Sample::parse(db, args, reply, None)?.reply(db.get::<Set>(args.key(1))?, reply, |_, _| {})
}

fn sscan(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    scan(db.get::<Set>(args.key(1)), args, reply, None, |_, _| {})
}
