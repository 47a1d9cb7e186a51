//! `XINFO`.

use picket_keyspace::stream::{Consumer, Entry, Group, Stream};

use super::{limit_or_all, no_group_at, subcommand_misuse, write_entries, write_entry};
use crate::{Args, Db, Error, Reply};

const HELP: &str = "\
XINFO <subcommand> [<arg> ...]. Subcommands are:
STREAM <key> [FULL [COUNT <count>]]
    Describe a stream. FULL adds entries, groups and pending lists, cut to <count> each (10; 0 for all).
GROUPS <key>
    Describe each consumer group of a stream.
CONSUMERS <key> <group>
    Describe each consumer of a group.
HELP
    Show this text.";

fn find<'a>(db: &'a mut Db, args: Args<'_>) -> Result<&'a Stream, Error> {
    db.get::<Stream>(args.key(2))?.ok_or(Error::NO_SUCH_KEY)
}

pub(super) fn stream(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const DEFAULT_COUNT: i64 = 10;
    let stream = find(db, args)?;
    let full_count = match args.len() {
        3 => None,
        4 if args.is(3, "FULL") => Some(DEFAULT_COUNT),
        6 if args.is(3, "FULL") && args.is(4, "COUNT") => Some(args.integer(5)?),
        _ => return Err(subcommand_misuse("XINFO", args.at(1))),
    };

    reply.map(if full_count.is_some() { 9 } else { 10 });
    reply.field("length").integer(stream.len());
    // Clients expect these two names. The index here is flat: one node for each chunk.
    reply.field("radix-tree-keys").integer(stream.chunk_count());
    reply.field("radix-tree-nodes").integer(stream.chunk_count());
    reply.field("last-generated-id").bulk(stream.last_id.text());
    reply.field("max-deleted-entry-id").bulk(stream.max_deleted_id.text());
    reply.field("entries-added").integer(stream.entries_added as i64);
    reply.field("recorded-first-entry-id").bulk(stream.first_id().text());
    let Some(count) = full_count else {
        reply.field("groups").integer(stream.groups().len());
        write_entry_or_null(reply.field("first-entry"), stream.range(Stream::ALL_IDS).next());
        write_entry_or_null(reply.field("last-entry"), stream.range_rev(Stream::ALL_IDS).next());
        return Ok(());
    };
    let count = limit_or_all(if count < 0 { DEFAULT_COUNT } else { count });
    write_entries(reply.field("entries"), stream.range(Stream::ALL_IDS).take(count));
    reply.field("groups").array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(7);
        reply.field("name").bulk(name);
        write_progress(reply, stream, group);
        write_group_in_full(reply, group, count);
    }
    Ok(())
}

fn write_entry_or_null(reply: &mut Reply<'_>, entry: Option<Entry<'_>>) {
    match entry {
        Some(entry) => write_entry(reply, entry),
        None => reply.null(),
    }
}

fn write_progress(reply: &mut Reply<'_>, stream: &Stream, group: &Group) {
    reply.field("last-delivered-id").bulk(group.last_delivered.text());
    for (name, number) in
        [("entries-read", group.entries_read.map(|read| read as i64)), ("lag", stream.lag(group))]
    {
        match number {
            Some(number) => reply.field(name).integer(number),
            None => reply.field(name).null(),
        }
    }
}

fn write_group_in_full(reply: &mut Reply<'_>, group: &Group, count: usize) {
    reply.field("pel-count").integer(group.pending_len());
    reply.field("pending").array(group.pending_len().min(count));
    for (id, pending) in group.pending(Stream::ALL_IDS).take(count) {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(&pending.consumer);
        reply.integer(pending.delivered_ms as i64);
        reply.integer(pending.deliveries as i64);
    }
    reply.field("consumers").array(group.consumers().len());
    for consumer in group.consumers() {
        write_consumer_in_full(reply, group, consumer, count);
    }
}

fn write_consumer_in_full(reply: &mut Reply<'_>, group: &Group, consumer: &Consumer, count: usize) {
    reply.map(5);
    reply.field("name").bulk(consumer.name());
    reply.field("seen-time").integer(consumer.seen_ms as i64);
    reply.field("active-time").integer(consumer.active_ms.map_or(-1, |ms| ms as i64));
    reply.field("pel-count").integer(consumer.pending_len());
    reply.field("pending").array(consumer.pending_len().min(count));
    for (id, pending) in group.pending_of(consumer.name(), Stream::ALL_IDS).take(count) {
        reply.array(3);
        reply.bulk(id.text());
        reply.integer(pending.delivered_ms as i64);
        reply.integer(pending.deliveries as i64);
    }
}

pub(super) fn groups(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let stream = find(db, args)?;
    reply.array(stream.groups().len());
    for (name, group) in stream.groups() {
        reply.map(6);
        reply.field("name").bulk(name);
        reply.field("consumers").integer(group.consumers().len());
        reply.field("pending").integer(group.pending_len());
        write_progress(reply, stream, group);
    }
    Ok(())
}

pub(super) fn consumers(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let now_ms = db.now_ms();
    let since = |ms: u64| now_ms.saturating_sub(ms) as i64;
    let group = find(db, args)?.group(args.at(3)).ok_or_else(|| no_group_at(args.key(2), args.at(3)))?;
    reply.array(group.consumers().len());
    for consumer in group.consumers() {
        reply.map(4);
        reply.field("name").bulk(consumer.name());
        reply.field("pending").integer(consumer.pending_len());
        reply.field("idle").integer(since(consumer.seen_ms));
        reply.field("inactive").integer(consumer.active_ms.map_or(-1, since));
    }
    Ok(())
}

pub(super) fn help(_: &mut Db, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.help(HELP);
    Ok(())
}
