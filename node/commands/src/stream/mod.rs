//! Commands on streams and their consumer groups.

mod claim;
mod entries;
mod group;
mod id;
mod info;
mod read;
mod trim;
mod visit;

use picket_keyspace::Key;
use picket_keyspace::stream::{Entry, Group, Stream};

use crate::Flag::{Blocking, DenyOom, Fast, Loading, ReadOnly, Stale, Write};
use crate::KeyFlag::{Access, Delete, Insert, RO, RW, Update};
use crate::{DataCommand, Error, Event, EventClass, Keys, Reply, excerpt};

const READ: &[Keys] = &[Keys::at(1, &[RO, Access])];
const UPDATE: &[Keys] = &[Keys::at(1, &[RW, Update])];
const DELETE: &[Keys] = &[Keys::at(1, &[RW, Delete])];
const INSPECT: &[Keys] = &[Keys::at(2, &[RO, Access])];
const VARIES: &[&str] = &["nondeterministic_output"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("xadd", -5, entries::xadd)
        .flags(&[Write, DenyOom, Fast])
        .keys(UPDATE)
        .tips(VARIES)
        .summary("Adds an entry to a stream, and optionally trims it."),
    DataCommand::new("xtrim", -4, entries::xtrim)
        .flags(&[Write])
        .keys(DELETE)
        .tips(VARIES)
        .summary("Drops a stream's oldest entries."),
    DataCommand::new("xdel", -3, entries::xdel)
        .flags(&[Write, Fast])
        .keys(DELETE)
        .summary("Removes entries from a stream by id."),
    DataCommand::new("xsetid", -3, entries::xsetid)
        .flags(&[Write, DenyOom, Fast])
        .keys(UPDATE)
        .summary("Overrides a stream's last id and counters."),
    DataCommand::new("xlen", 2, entries::xlen)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .summary("Counts a stream's entries."),
    DataCommand::new("xrange", -4, entries::xrange)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Lists the entries between two ids, oldest first."),
    DataCommand::new("xrevrange", -4, entries::xrevrange)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Lists the entries between two ids, newest first."),
    DataCommand::new("xread", -4, read::xread)
        .flags(&[ReadOnly, Blocking])
        .keys(&[Keys::after("STREAMS", 1, &[RO, Access]).first_half()])
        .summary("Reads what follows given ids in several streams, and can wait for it."),
    DataCommand::new("xreadgroup", -7, read::xreadgroup)
        .flags(&[Write, Blocking])
        .keys(&[Keys::after("STREAMS", 4, &[RO, Access]).first_half()])
        .find_keys(read::xreadgroup_keys)
        .summary("Hands a group's consumer new entries, or its pending ones again, and can wait for them."),
    DataCommand::new("xack", -4, claim::xack)
        .flags(&[Write, Fast])
        .keys(UPDATE)
        .summary("Takes entries off a group's pending list."),
    DataCommand::new("xpending", -3, claim::xpending)
        .flags(&[ReadOnly])
        .keys(READ)
        .tips(VARIES)
        .summary("Sums up or lists a group's unacknowledged entries."),
    DataCommand::new("xclaim", -6, claim::xclaim)
        .flags(&[Write, Fast])
        .keys(UPDATE)
        .tips(VARIES)
        .summary("Moves the named pending entries to a consumer."),
    DataCommand::new("xautoclaim", -6, claim::xautoclaim)
        .flags(&[Write, Fast])
        .keys(DELETE)
        .tips(VARIES)
        .summary("Looks for idle pending entries and moves them to a consumer."),
    DataCommand::new("xgroup|create", -5, group::create)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(2, &[RW, Insert])])
        .summary("Starts a consumer group at an id."),
    DataCommand::new("xgroup|setid", -5, group::setid)
        .flags(&[Write])
        .keys(&[Keys::at(2, &[RW, Update])])
        .summary("Moves a consumer group to an id."),
    DataCommand::new("xgroup|destroy", 4, group::destroy)
        .flags(&[Write])
        .keys(&[Keys::at(2, &[RW, Delete])])
        .summary("Removes a consumer group."),
    DataCommand::new("xgroup|createconsumer", 5, group::createconsumer)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(2, &[RW, Insert])])
        .summary("Adds a consumer to a group."),
    DataCommand::new("xgroup|delconsumer", 5, group::delconsumer)
        .flags(&[Write])
        .keys(&[Keys::at(2, &[RW, Delete])])
        .summary("Removes a consumer and its pending entries from a group."),
    DataCommand::new("xgroup|help", 2, group::help)
        .flags(&[Loading, Stale])
        .summary("Lists XGROUP's subcommands."),
    DataCommand::new("xinfo|stream", -3, info::stream)
        .flags(&[ReadOnly])
        .keys(INSPECT)
        .summary("Describes a stream, in brief or in full."),
    DataCommand::new("xinfo|groups", 3, info::groups)
        .flags(&[ReadOnly])
        .keys(INSPECT)
        .summary("Describes a stream's consumer groups."),
    DataCommand::new("xinfo|consumers", 4, info::consumers)
        .flags(&[ReadOnly])
        .keys(INSPECT)
        .tips(VARIES)
        .summary("Describes a group's consumers."),
    DataCommand::new("xinfo|help", 2, info::help)
        .flags(&[Loading, Stale])
        .summary("Lists XINFO's subcommands."),
];

/// A change to a group's bookkeeping. As in Redis, it aborts no transaction that watches the key.
const BOOKKEEPING: Event = Event::SILENT.unwatched();
const NEW_CONSUMER: Event = event("xgroup-createconsumer").unwatched();

const fn event(name: &'static str) -> Event {
    Event::new(EventClass::Stream, name)
}

fn find_group<'a>(stream: Option<&'a Stream>, key: Key<'_>, name: &[u8]) -> Result<&'a Group, Error> {
    stream.and_then(|stream| stream.group(name)).ok_or_else(|| {
        format!("NOGROUP No such key '{}' or consumer group '{}'", excerpt(key.bytes()), excerpt(name)).into()
    })
}

fn no_group_at(key: Key<'_>, name: &[u8]) -> Error {
    format!("NOGROUP No such consumer group '{}' for key name '{}'", excerpt(name), excerpt(key.bytes()))
        .into()
}

fn subcommand_misuse(container: &str, subcommand: &[u8]) -> Error {
    let subcommand = excerpt(subcommand);
    format!("ERR unknown subcommand or wrong number of arguments for '{subcommand}'. Try {container} HELP.")
        .into()
}

/// Reads a `COUNT` for which zero or less means no limit.
fn limit_or_all(count: i64) -> usize {
    if count > 0 { count as usize } else { usize::MAX }
}

fn write_entry(reply: &mut Reply<'_>, entry: Entry<'_>) {
    reply.array(2);
    reply.bulk(entry.id.text());
    let fields = entry.fields();
    reply.array(2 * fields.len());
    for (name, value) in fields {
        reply.bulk(name);
        reply.bulk(value);
    }
}

fn write_entries<'a>(reply: &mut Reply<'_>, entries: impl Iterator<Item = Entry<'a>>) {
    let list = reply.defer();
    let len = entries.map(|entry| write_entry(reply, entry)).count();
    reply.finish_array(list, len);
}
