//! The parts of `DEBUG` that look at or fill the keyspace.

use picket_commands::{Args, Error, Event, Expiry, Reply};
use picket_keyspace::Usage;

use super::{OUT_OF_MEMORY, digest, used};
use crate::client::ClientId;
use crate::diagnostics::debug::FLAGS;
use crate::introspection::bad_subcommand;
use crate::server::Server;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("debug|digest", 2, digest_all).flags(FLAGS).summary("Gives a digest of all the data."),
    ServerCommand::new("debug|digest-value", -2, digest_values)
        .flags(FLAGS)
        .summary("Gives a digest of each key's value."),
    ServerCommand::new("debug|object", 3, object).flags(FLAGS).summary("Describes how a key is stored."),
    ServerCommand::new("debug|populate", -3, populate)
        .flags(FLAGS)
        .summary("Makes `COUNT [PREFIX [SIZE]]` string keys on this node alone."),
    ServerCommand::new("debug|set-active-expire", 3, set_active_expire)
        .flags(FLAGS)
        .summary("Turns the search for expired keys off with 0, or on with 1."),
];

fn digest_all(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.simple(hex::encode(digest::of_keyspace(server.db.keyspace())));
    Ok(())
}

fn digest_values(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    reply.array(args.len() - 2);
    for key in args.keys(2) {
        let entry = server.db.keyspace().get(server.db.selected(), key);
        reply.simple(hex::encode(entry.map(digest::of_value).unwrap_or_default()));
    }
    Ok(())
}

/// Shows a key even if it has expired.
fn object(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let keyspace = server.db.keyspace();
    let entry = keyspace.get(server.db.selected(), args.key(2)).ok_or(Error::NO_SUCH_KEY)?;
    let usage = match keyspace.usage(entry) {
        Usage::IdleSeconds(seconds) => format!("lru_seconds_idle:{seconds}"),
        Usage::Frequency(frequency) => format!("lfu_freq:{frequency}"),
    };
    let (address, encoding, memory) = (entry.address(), entry.encoding(), entry.memory_usage());
    reply.simple(format!("Value at:{address:p} refcount:1 encoding:{encoding} memory:{memory} {usage}"));
    Ok(())
}

fn populate(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.len() > 5 {
        return Err(bad_subcommand(args));
    }
    let (count, prefix) = (args.count(2)?, args.get(3).unwrap_or(b"key"));
    let size = if args.len() == 5 { args.count(4)? } else { 0 };
    if size > server.config.data.max_string_len {
        return Err(Error::new("ERR string exceeds maximum allowed size (proto-max-bulk-len)"));
    }
    let room = (server.machine_memory as usize).saturating_sub(used());
    if count.saturating_mul(size + prefix.len() + size_of::<[usize; 8]>()) > room {
        return Err(OUT_OF_MEMORY);
    }
    server.db.housekeeping(|db| {
        for number in 0..count {
            let mut digits = itoa::Buffer::new();
            let digits = digits.format(number).as_bytes();
            let (name, mut value) = ([prefix, b":", digits].concat(), [b"value:", digits].concat());
            if size > 0 {
                value.resize(size, 0);
            }
            let key = db.key(&name);
            if !db.contains(key) {
                db.set_string(key, &value, Expiry::Never, Event::SILENT);
            }
        }
    });
    reply.ok();
    Ok(())
}

fn set_active_expire(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    server.memory.expiry.is_on = args.integer(2)? != 0;
    reply.ok();
    Ok(())
}
