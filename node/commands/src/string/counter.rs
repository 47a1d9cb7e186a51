//! Strings as numbers.

use picket_keyspace::{Key, Str};
use picket_proto::number::parse_i64;

use super::event;
use crate::long_double::LongDouble;
use crate::{Args, Db, Error, Expiry, Reply};

pub(super) fn incr(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    add(db, args.key(1), 1, reply)
}

pub(super) fn decr(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    add(db, args.key(1), -1, reply)
}

pub(super) fn incrby(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    add(db, args.key(1), args.integer(2)?, reply)
}

pub(super) fn decrby(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let step = args.integer(2)?.checked_neg().ok_or(Error::new("ERR decrement would overflow"))?;
    add(db, args.key(1), step, reply)
}

fn add(db: &mut Db, key: Key<'_>, step: i64, reply: &mut Reply<'_>) -> Result<(), Error> {
    let before = db.get_for_write::<Str>(key)?.map_or(Some(0), parse_i64).ok_or(Error::NOT_INTEGER)?;
    let after = before.checked_add(step).ok_or(Error::OVERFLOW)?;
    db.set_string(key, itoa::Buffer::new().format(after).as_bytes(), Expiry::Keep, event("incrby"));
    reply.integer(after);
    Ok(())
}

pub(super) fn incrbyfloat(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let before = db.get_for_write::<Str>(key)?.map_or(Some(LongDouble::ZERO), LongDouble::parse);
    let (before, step) = before.zip(LongDouble::parse(args.at(2))).ok_or(Error::NOT_FLOAT)?;
    let after = before.checked_add(step).ok_or(Error::new("ERR increment would produce NaN or Infinity"))?;
    let after = after.to_string();
    db.set_string(key, after.as_bytes(), Expiry::Keep, event("incrbyfloat"));
    db.replicate_as(&[b"SET", key.bytes(), after.as_bytes(), b"KEEPTTL"]);
    reply.bulk(after);
    Ok(())
}
