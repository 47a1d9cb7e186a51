//! Commands on strings.

mod counter;
mod lcs;
mod set;
mod subsequence;

use picket_keyspace::{Entry, Str, ValueRef};

use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, Insert, OW, RM, RO, RW, Update, VariableFlags};
use crate::Outcome::Changed;
use crate::{Args, DataCommand, Db, Error, Event, EventClass, Keys, Mode, Reply};

pub(crate) const READ: &[Keys] = &[Keys::at(1, &[RO, Access])];
pub(crate) const MODIFY: &[Keys] = &[Keys::at(1, &[RW, Access, Update])];
const OVERWRITE: &[Keys] = &[Keys::at(1, &[OW, Update])];
const SPLIT_WRITE: &[&str] = &["request_policy:multi_shard", "response_policy:all_succeeded"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("get", 2, get).flags(&[ReadOnly, Fast]).keys(READ).summary("Reads the string at a key."),
    DataCommand::new("mget", -2, mget)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::from(1, &[RO, Access])])
        .tips(&["request_policy:multi_shard"])
        .summary("Reads the strings at several keys."),
    DataCommand::new("getdel", 2, getdel)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete])])
        .summary("Reads a string and removes its key."),
    DataCommand::new("getex", -2, set::getex)
        .flags(&[Write, Fast])
        .keys(MODIFY)
        .summary("Reads a string and sets or clears its expiry."),
    DataCommand::new("delifeq", 3, delifeq)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RM, Delete])])
        .summary("Removes a key if it holds the given string."),
    DataCommand::new("set", -3, set::set)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RW, Access, Update, VariableFlags])])
        .find_keys(set::set_keys)
        .summary("Stores a string, optionally on a condition or with an expiry."),
    DataCommand::new("setnx", 3, set::msetnx)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[OW, Insert])])
        .summary("Stores a string if the key is free."),
    DataCommand::new("setex", 4, set::setex)
        .flags(&[Write, DenyOom])
        .keys(OVERWRITE)
        .summary("Stores a string for a number of seconds."),
    DataCommand::new("psetex", 4, set::psetex)
        .flags(&[Write, DenyOom])
        .keys(OVERWRITE)
        .summary("Stores a string for a number of milliseconds."),
    DataCommand::new("getset", 3, set::getset)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Stores a string and answers with the one it replaced."),
    DataCommand::new("mset", -3, set::mset)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::from(1, &[OW, Update]).step(2)])
        .tips(SPLIT_WRITE)
        .summary("Stores several strings at once."),
    DataCommand::new("msetnx", -3, set::msetnx)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::from(1, &[OW, Insert]).step(2)])
        .summary("Stores several strings if all of their keys are free."),
    DataCommand::new("msetex", -4, set::msetex)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::counted(1, &[OW, Update]).step(2)])
        .tips(SPLIT_WRITE)
        .summary("Stores several strings under one condition and one expiry."),
    DataCommand::new("strlen", 2, strlen)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .summary("Gives a string's length in bytes."),
    DataCommand::new("getrange", 4, getrange)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Reads part of a string."),
    DataCommand::new("substr", 4, getrange)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("An older name for GETRANGE."),
    DataCommand::new("setrange", 4, setrange)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Writes into a string at an offset, padding with zero bytes."),
    DataCommand::new("append", 3, append)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Adds bytes to the end of a string."),
    DataCommand::new("incr", 2, counter::incr)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Adds one to the integer at a key."),
    DataCommand::new("decr", 2, counter::decr)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Takes one from the integer at a key."),
    DataCommand::new("incrby", 3, counter::incrby)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Adds to the integer at a key."),
    DataCommand::new("decrby", 3, counter::decrby)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Subtracts from the integer at a key."),
    DataCommand::new("incrbyfloat", 3, counter::incrbyfloat)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Adds to the decimal number at a key."),
    DataCommand::new("lcs", -3, lcs::lcs)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access]).until(1)])
        .summary("Finds the longest subsequence that two strings share."),
];

pub(crate) const SET: Event = event("set");

pub(crate) const fn event(name: &'static str) -> Event {
    Event::new(EventClass::String, name)
}

fn get(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply_with_string(db.lookup(args.key(1)), reply)
}

#[inline]
fn reply_with_string(entry: Option<&Entry>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match entry.map(|entry| (entry.blob(), entry.value())) {
        Some((Some(blob), _)) => reply.shared_bulk(blob),
        Some((None, ValueRef::String(value))) => reply.bulk(value),
        Some(_) => return Err(Error::WRONG_TYPE),
        None => reply.null(),
    }
    Ok(())
}

fn mget(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.array(args.len() - 1);
    for key in args.keys(1) {
        reply_with_string(db.lookup(key), reply).unwrap_or_else(|_| reply.null());
    }
    Ok(())
}

fn getdel(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    get(db, args, reply)?;
    set::delete(db, args.key(1));
    Ok(())
}

fn delifeq(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let equal = db.get_for_write::<Str>(key)? == Some(args.at(2));
    if equal {
        set::delete(db, key);
    }
    reply.integer(u8::from(equal));
    Ok(())
}

fn strlen(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(db.get::<Str>(args.key(1))?.map_or(0, <[u8]>::len));
    Ok(())
}

fn getrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (start, end) = (args.integer(2)?, args.integer(3)?);
    let value = db.get::<Str>(args.key(1))?.unwrap_or_default();
    let range = if start < 0 && end < start { 0..0 } else { clamp_range(start, end, value.len() as u64) };
    reply.bulk(&value[range.start as usize..range.end as usize]);
    Ok(())
}

/// Turns inclusive positions, which count from the end when negative, into a range within `len`.
/// A position before the beginning stands for the first one.
pub(crate) fn clamp_range(start: i64, end: i64, len: u64) -> std::ops::Range<u64> {
    let resolve =
        |position: i64| u64::try_from(position).unwrap_or_else(|_| len.saturating_add_signed(position));
    let end = (resolve(end) + 1).min(len);
    resolve(start).min(end)..end
}

fn setrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (key, patch) = (args.key(1), args.at(3));
    let offset = usize::try_from(args.integer(2)?).map_err(|_| Error::new("ERR offset is out of range"))?;
    let len = db.get_for_write::<Str>(key)?.map_or(0, <[u8]>::len);
    if patch.is_empty() {
        reply.integer(len);
        return Ok(());
    }
    let end = checked_len(db, offset + patch.len())?;
    db.upsert::<Str, _>(key, event("setrange"), |value| {
        pad_to(value, end);
        value[offset..end].copy_from_slice(patch);
        Ok(Changed(()))
    })?;
    reply.integer(len.max(end));
    Ok(())
}

fn append(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (key, tail) = (args.key(1), args.at(2));
    let len = db.get_for_write::<Str>(key)?.map_or(0, <[u8]>::len);
    let len = checked_len(db, len + tail.len())?;
    db.upsert::<Str, _>(key, event("append"), |value| {
        make_room(value, len);
        value.extend_from_slice(tail);
        Ok(Changed(()))
    })?;
    reply.integer(len);
    Ok(())
}

/// How long an edit may make a string. A master or a file may have gone by a higher setting.
pub(crate) fn max_len(db: &Db) -> usize {
    let setting = db.settings().max_string_len;
    if db.mode() == Mode::Applying { setting.max(u32::MAX as usize) } else { setting }
}

fn checked_len(db: &Db, len: usize) -> Result<usize, Error> {
    const TOO_LONG: Error = Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)");
    if len <= max_len(db) { Ok(len) } else { Err(TOO_LONG) }
}

/// Lengthens a string with zero bytes, if it is shorter than `len`.
pub(crate) fn pad_to(value: &mut Str, len: usize) {
    if value.len() < len {
        make_room(value, len);
        value.resize(len, 0);
    }
}

/// Grows by a quarter: repeated growth stays linear, and a large string wastes little.
fn make_room(value: &mut Str, len: usize) {
    if value.capacity() < len {
        value.reserve_exact(len - value.len() + value.len() / 4);
    }
}
