//! Deleting, finding, renaming and copying keys.

use picket_keyspace::{Free, Key};

use super::db_index;
use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, Insert, OW, RM, RO, RW, Update};
use crate::{Args, DataCommand, Db, Error, Event, EventClass, Keys, Reply};

const SUMMED_OVER_SHARDS: &[&str] = &["request_policy:multi_shard", "response_policy:agg_sum"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("del", -2, del)
        .flags(&[Write])
        .keys(&[Keys::from(1, &[RM, Delete])])
        .tips(SUMMED_OVER_SHARDS)
        .summary("Removes keys, and counts those that existed."),
    DataCommand::new("unlink", -2, unlink)
        .flags(&[Write, Fast])
        .keys(&[Keys::from(1, &[RM, Delete])])
        .tips(SUMMED_OVER_SHARDS)
        .summary("Removes keys, leaving large values to be freed in the background."),
    DataCommand::new("exists", -2, exists)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::from(1, &[RO])])
        .tips(SUMMED_OVER_SHARDS)
        .summary("Counts how many of the given keys exist."),
    DataCommand::new("touch", -2, touch)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::from(1, &[RO])])
        .tips(SUMMED_OVER_SHARDS)
        .summary("Marks keys as just used, and counts those that exist."),
    DataCommand::new("type", 2, type_of)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .summary("Names the type of a key's value."),
    DataCommand::new("rename", 3, rename)
        .flags(&[Write])
        .keys(&[Keys::at(1, &[RW, Access, Delete]), Keys::at(2, &[OW, Update])])
        .summary("Gives a key a new name, replacing any key of that name."),
    DataCommand::new("renamenx", 3, renamenx)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete]), Keys::at(2, &[OW, Insert])])
        .summary("Gives a key a new name, if that name is free."),
    DataCommand::new("copy", -3, copy)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RO, Access]), Keys::at(2, &[OW, Update])])
        .summary("Stores a copy of a key's value and expiry under another key."),
    DataCommand::new("move", 3, move_key)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Update])])
        .summary("Takes a key to another database, if its name is free there."),
];

const SAME_OBJECT: Error = Error::new("ERR source and destination objects are the same");

const fn generic(name: &'static str) -> Event {
    Event::new(EventClass::Generic, name)
}

fn del(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let free = Free::lazily_if(db.settings().lazy_free.user_del);
    count_keys(args, reply, |key| db.remove_freeing(key, Event::DEL, free))
}

fn unlink(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    count_keys(args, reply, |key| db.remove_freeing(key, Event::DEL, Free::Lazily))
}

fn exists(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    count_keys(args, reply, |key| db.inspect(key).is_some())
}

fn touch(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    count_keys(args, reply, |key| db.lookup(key).is_some())
}

fn count_keys(
    args: Args<'_>,
    reply: &mut Reply<'_>,
    mut counts: impl FnMut(Key<'_>) -> bool,
) -> Result<(), Error> {
    reply.integer(args.keys(1).filter(|key| counts(*key)).count());
    Ok(())
}

fn type_of(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.simple(db.inspect(args.key(1)).map_or("none", |entry| entry.value().type_name()));
    Ok(())
}

fn rename(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    rename_key(db, args, true)?;
    reply.ok();
    Ok(())
}

fn renamenx(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(u8::from(rename_key(db, args, false)?));
    Ok(())
}

fn rename_key(db: &mut Db, args: Args<'_>, may_replace: bool) -> Result<bool, Error> {
    let (from, to) = (args.key(1), args.key(2));
    if !db.contains(from) {
        return Err(Error::NO_SUCH_KEY);
    }
    let is_allowed = from != to && (may_replace || !db.contains(to));
    Ok(is_allowed && db.rename(from, db.selected(), to, [generic("rename_from"), generic("rename_to")]))
}

fn copy(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (from, to) = (args.key(1), args.key(2));
    let (mut options, mut to_db, mut may_replace) = (args.rest(3), db.selected(), false);
    while !options.is_empty() {
        if options.option("db", 1) {
            to_db = db_index(db, args, options.index()?)?;
        } else if options.flag("replace") {
            may_replace = true;
        } else {
            return Err(Error::SYNTAX);
        }
    }
    if from == to && to_db == db.selected() {
        return Err(SAME_OBJECT);
    }
    let is_allowed = db.lookup(from).is_some() && (may_replace || !db.in_db(to_db, |db| db.contains(to)));
    let source = db.peek(from).filter(|_| is_allowed);
    if let Some((value, expires_at)) = source.map(|entry| (entry.value().to_value(), entry.expires_at())) {
        db.in_db(to_db, |db| {
            db.remove(to, Event::SILENT);
            db.set(to, value, expires_at.into(), generic("copy_to"));
        });
    }
    reply.integer(u8::from(is_allowed));
    Ok(())
}

fn move_key(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (key, to_db) = (args.key(1), db_index(db, args, 2)?);
    if to_db == db.selected() {
        return Err(SAME_OBJECT);
    }
    let is_allowed = db.contains(key) && !db.in_db(to_db, |db| db.contains(key));
    let moved = is_allowed && db.rename(key, to_db, key, [generic("move_from"), generic("move_to")]);
    reply.integer(u8::from(moved));
    Ok(())
}
