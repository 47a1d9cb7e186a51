//! `XGROUP`.

use picket_keyspace::stream::{Group, Stream, StreamId};

use super::{NEW_CONSUMER, event, id, no_group_at, subcommand_misuse};
use crate::Outcome::{self, Changed, Unchanged};
use crate::{Args, Db, Error, Event, Reply};

const NO_STREAM: Error = Error::new(
    "ERR The XGROUP subcommand requires the key to exist. \
     Note that for CREATE you may want to use the MKSTREAM option to create an empty stream automatically.",
);

const HELP: &str = "\
XGROUP <subcommand> [<arg> ...]. Subcommands are:
CREATE <key> <group> <id|$> [MKSTREAM] [ENTRIESREAD <count>]
    Start a group after <id>, or after the last entry. MKSTREAM makes a missing stream.
SETID <key> <group> <id|$> [ENTRIESREAD <count>]
    Have a group go on after <id>, or after the last entry.
DESTROY <key> <group>
    Remove a group with its consumers and pending entries.
CREATECONSUMER <key> <group> <consumer>
    Add a consumer to a group.
DELCONSUMER <key> <group> <consumer>
    Remove a consumer and forget its pending entries.
HELP
    Show this text.";

#[derive(Default)]
struct Options {
    make_stream: bool,
    entries_read: Option<u64>,
}

impl Options {
    fn parse(args: Args<'_>, creating: bool) -> Result<Self, Error> {
        let mut options = Self::default();
        let mut rest = args.rest(5);
        while !rest.is_empty() {
            if creating && rest.flag("MKSTREAM") {
                options.make_stream = true;
            } else if rest.option("ENTRIESREAD", 1) {
                options.entries_read = match rest.integer()? {
                    ..-1 => return Err(Error::new("ERR value for ENTRIESREAD must be positive or -1")),
                    count => u64::try_from(count).ok(),
                };
            } else {
                return Err(subcommand_misuse("XGROUP", args.at(1)));
            }
        }
        Ok(options)
    }
}

pub(super) fn create(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(2);
    let options = Options::parse(args, true)?;
    if db.get_for_write::<Stream>(key)?.is_none() && !options.make_stream {
        return Err(NO_STREAM);
    }
    if args.len() > 8 {
        return Err(subcommand_misuse("XGROUP", args.at(1)));
    }
    db.upsert::<Stream, _>(key, event("xgroup-create").unwatched(), |stream| {
        let start = if args.at(4) == b"$" { stream.last_id } else { id::exact(args.at(4))? };
        let created = stream.create_group(args.at(3), Group::new(start, options.entries_read));
        created.then_some(Changed(())).ok_or(Error::new("BUSYGROUP Consumer Group name already exists"))
    })?;
    reply.ok();
    Ok(())
}

/// Runs `change` on the group that the arguments name, telling it the stream's last id.
fn update_group<R>(
    db: &mut Db,
    args: Args<'_>,
    event: Event,
    change: impl FnOnce(&mut Group, StreamId) -> Result<Outcome<R>, Error>,
) -> Result<R, Error> {
    let (key, name) = (args.key(2), args.at(3));
    let result = db.update::<Stream, _>(key, event, |stream| {
        let last_id = stream.last_id;
        change(stream.group_mut(name).ok_or_else(|| no_group_at(key, name))?, last_id)
    })?;
    result.ok_or(NO_STREAM)
}

pub(super) fn setid(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let options = Options::parse(args, false)?;
    update_group(db, args, event("xgroup-setid").unwatched(), |group, last_id| {
        if args.len() > 7 {
            return Err(subcommand_misuse("XGROUP", args.at(1)));
        }
        group.last_delivered = if args.at(4) == b"$" { last_id } else { id::position(args.at(4))? };
        group.entries_read = options.entries_read;
        Ok(Changed(()))
    })?;
    reply.ok();
    Ok(())
}

pub(super) fn destroy(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let removed = db.update::<Stream, _>(args.key(2), event("xgroup-destroy").unwatched(), |stream| {
        Ok(if stream.remove_group(args.at(3)) { Changed(1) } else { Unchanged(0) })
    })?;
    reply.integer(removed.ok_or(NO_STREAM)?);
    Ok(())
}

pub(super) fn createconsumer(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let now_ms = db.now_ms();
    reply.integer(update_group(db, args, NEW_CONSUMER, |group, _| {
        Ok(if group.create_consumer(args.at(4), now_ms, None) { Changed(1) } else { Unchanged(0) })
    })?);
    Ok(())
}

pub(super) fn delconsumer(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(update_group(db, args, event("xgroup-delconsumer").unwatched(), |group, _| {
        Ok(group.remove_consumer(args.at(4)).map_or(Unchanged(0), Changed))
    })?);
    Ok(())
}

pub(super) fn help(_: &mut Db, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.help(HELP);
    Ok(())
}
