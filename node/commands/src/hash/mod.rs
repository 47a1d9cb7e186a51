//! Hash commands.

mod deadlines;
mod live;

use picket_keyspace::{Element, Field, Hash, Members, ValueType};
use picket_proto::number::parse_i64;

use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, Insert, RO, RW, Update};
use crate::Outcome::Changed;
use crate::collection::{NONDETERMINISTIC, Sample, UNORDERED, changed_if, scan};
use crate::long_double::LongDouble;
use crate::{Args, DataCommand, Db, Error, Event, EventClass, Keys, Reply, Rest};

pub use deadlines::COMMANDS as DEADLINE_COMMANDS;
pub(crate) use deadlines::expire_fields;
pub(crate) use live::Live;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("hset", -4, hset)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .member_at(2)
        .summary("Sets fields of a hash, and counts the new ones."),
    DataCommand::new("hmset", -4, hmset)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .member_at(2)
        .summary("Sets fields of a hash."),
    DataCommand::new("hsetnx", 4, hsetnx)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .member_at(2)
        .summary("Sets a field that does not exist yet."),
    DataCommand::new("hincrby", 4, hincrby)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Update])])
        .member_at(2)
        .summary("Adds to the integer in a field."),
    DataCommand::new("hincrbyfloat", 4, hincrbyfloat)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Update])])
        .member_at(2)
        .summary("Adds to the decimal number in a field."),
    DataCommand::new("hdel", -3, hdel)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .member_at(2)
        .summary("Removes fields from a hash."),
    DataCommand::new("hget", 3, hget)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .member_at(2)
        .summary("Reads a field."),
    DataCommand::new("hmget", -3, hmget)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .member_at(2)
        .summary("Reads several fields."),
    DataCommand::new("hexists", 3, hexists)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .member_at(2)
        .summary("Tells whether a hash has a field."),
    DataCommand::new("hstrlen", 3, hstrlen)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .member_at(2)
        .summary("Measures a field's value in bytes."),
    DataCommand::new("hlen", 2, hlen)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .summary("Counts a hash's fields."),
    DataCommand::new("hkeys", 2, |db, args, reply| list(db, args, reply, |field| field.name))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(UNORDERED)
        .summary("Reads the names of all fields."),
    DataCommand::new("hvals", 2, |db, args, reply| list(db, args, reply, |field| field.value))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(UNORDERED)
        .summary("Reads the values of all fields."),
    DataCommand::new("hgetall", 2, hgetall)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(UNORDERED)
        .summary("Reads a whole hash."),
    DataCommand::new("hrandfield", -2, hrandfield)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(NONDETERMINISTIC)
        .summary("Reads random fields of a hash."),
    DataCommand::new("hscan", -3, hscan)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(NONDETERMINISTIC)
        .summary("Walks a hash, a few fields at a time."),
];

const fn event(name: &'static str) -> Event {
    Event::new(EventClass::Hash, name)
}

/// Whether a field is stored but expired. It costs no lookup unless some field is.
#[inline]
fn is_expired(hash: &Hash, name: &[u8], now_ms: u64) -> bool {
    hash.next_deadline().is_some_and(|deadline| deadline < now_ms)
        && hash.get(name).is_some_and(|field| !field.is_live(now_ms))
}

#[inline]
fn set_fields(db: &mut Db, args: Args<'_>, command: &str) -> Result<usize, Error> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::arity(command));
    }
    let (limits, now_ms) = (db.limits(), db.expiry_clock_ms());
    db.upsert::<Hash, _>(args.key(1), event("hset"), |hash| {
        let mut added = 0;
        for (name, value) in args.pairs(2) {
            let was_expired = is_expired(hash, name, now_ms);
            added += usize::from(hash.insert(name, value, None, &limits) || was_expired);
        }
        Ok(Changed(added))
    })
}

fn hset(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(set_fields(db, args, "hset")?);
    Ok(())
}

fn hmset(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    set_fields(db, args, "hmset")?;
    reply.ok();
    Ok(())
}

fn hsetnx(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (limits, now_ms) = (db.limits(), db.expiry_clock_ms());
    let is_new = db.upsert::<Hash, _>(args.key(1), event("hset"), |hash| {
        let is_new = Live { hash, now_ms }.get(&args[2]).is_none();
        if is_new {
            hash.insert(&args[2], &args[3], None, &limits);
        }
        changed_if(is_new, is_new)
    })?;
    if is_new {
        // A replica may still hold the field, expired.
        db.replicate_as(&[b"HSET", &args[1], &args[2], &args[3]]);
    }
    reply.integer(u8::from(is_new));
    Ok(())
}

/// Gives a field the value that `compute` makes of its present one, and keeps its deadline.
fn rewrite_field<T>(
    db: &mut Db,
    args: Args<'_>,
    event: Event,
    compute: impl FnOnce(Option<&[u8]>) -> Result<T, Error>,
    text: impl Fn(&T) -> Element<'_>,
) -> Result<T, Error> {
    let (key, name, limits, now_ms) = (args.key(1), args.at(2), db.limits(), db.expiry_clock_ms());
    let (value, deadline) = db.upsert::<Hash, _>(key, event, |hash| {
        let old = Live { hash, now_ms }.get(name);
        let (value, deadline) =
            (compute(old.as_ref().map(|old| &*old.value))?, old.and_then(|old| old.deadline));
        hash.insert(name, &text(&value), deadline, &limits);
        Ok(Changed((value, deadline)))
    })?;
    deadlines::replicate_set(db, key, deadline, &[name, &text(&value)]);
    Ok(value)
}

fn hincrby(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let step = args.integer(3)?;
    let add = |old: Option<&[u8]>| {
        let old = old.map_or(Some(0), parse_i64).ok_or(Error::new("ERR hash value is not an integer"))?;
        old.checked_add(step).ok_or(Error::OVERFLOW)
    };
    reply.integer(rewrite_field(db, args, event("hincrby"), add, |sum| (*sum).into())?);
    Ok(())
}

fn hincrbyfloat(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let step = LongDouble::parse(&args[3]).ok_or(Error::NOT_FLOAT)?;
    if !step.is_finite() {
        return Err(Error::new("ERR value is NaN or Infinity"));
    }
    let add = |old: Option<&[u8]>| {
        let old = old.map_or(Some(LongDouble::ZERO), LongDouble::parse);
        let sum = old.ok_or(Error::new("ERR hash value is not a float"))?.checked_add(step);
        Ok(sum.ok_or(Error::new("ERR increment would produce NaN or Infinity"))?.to_string())
    };
    reply.bulk(rewrite_field(db, args, event("hincrbyfloat"), add, |sum| sum.as_bytes().into())?);
    Ok(())
}

fn hdel(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let now_ms = db.expiry_clock_ms();
    let removed = db.update::<Hash, _>(args.key(1), event("hdel"), |hash| {
        let removed =
            args.rest(2).filter(|name| !is_expired(hash, name, now_ms) && hash.remove(name)).count();
        changed_if(removed > 0, removed)
    })?;
    reply.integer(removed.unwrap_or(0));
    Ok(())
}

#[inline]
fn value<'a>(db: &'a mut Db, args: Args<'_>) -> Result<Option<Element<'a>>, Error> {
    Ok(Live::read(db, args.key(1))?.and_then(|hash| hash.get(&args[2])).map(|field| field.value))
}

fn hget(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk_or_null(value(db, args)?);
    Ok(())
}

fn hexists(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(u8::from(value(db, args)?.is_some()));
    Ok(())
}

fn hstrlen(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(value(db, args)?.map_or(0, |value| value.len()));
    Ok(())
}

fn reply_values(hash: Option<Live<'_>>, names: Rest<'_>, reply: &mut Reply<'_>) {
    reply.array(names.len());
    names.for_each(|name| reply.bulk_or_null(hash.and_then(|hash| hash.get(name)).map(|field| field.value)));
}

fn hmget(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply_values(Live::read(db, args.key(1))?, args.rest(2), reply);
    Ok(())
}

fn hlen(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(Live::read(db, args.key(1))?.map_or(0, |hash| hash.len()));
    Ok(())
}

fn list(
    db: &mut Db,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    part: fn(Field<'_>) -> Element<'_>,
) -> Result<(), Error> {
    let hash = Live::read(db, args.key(1))?;
    reply.array(hash.map_or(0, |hash| hash.len()));
    hash.iter().flat_map(Live::iter).for_each(|field| reply.bulk(part(field)));
    Ok(())
}

fn hgetall(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let hash = Live::read(db, args.key(1))?;
    reply.map(hash.map_or(0, |hash| hash.len()));
    hash.iter().flat_map(Live::iter).for_each(|field| {
        reply.bulk(field.name);
        reply.bulk(field.value);
    });
    Ok(())
}

fn hrandfield(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let sample = Sample::parse(db, args, reply, Some("WITHVALUES"))?;
    sample.reply(Live::read(db, args.key(1))?.as_ref(), reply, |reply, field| reply.bulk(field.value))
}

fn hscan(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let hash = Live::read(db, args.key(1));
    let hash = hash.as_ref().map(Option::as_ref).map_err(Error::clone);
    scan(hash, args, reply, Some("NOVALUES"), |reply, field| reply.bulk(field.value))
}
