//! `OBJECT`: how a key is stored and used.

use picket_keyspace::Usage;

use crate::Flag::{Loading, ReadOnly, Stale};
use crate::KeyFlag::RO;
use crate::{Args, DataCommand, Db, Error, Handler, Keys, Reply};

const fn row(name: &'static str, run: Handler) -> DataCommand {
    let keys = const { &[Keys::at(2, &[RO])] };
    DataCommand::new(name, 3, run).flags(&[ReadOnly]).keys(keys).tips(&["nondeterministic_output"])
}

pub const COMMANDS: &[DataCommand] = &[
    row("object|encoding", encoding).summary("Names the form in which a key's value is kept."),
    row("object|freq", freq).summary("Tells a key's logarithmic use counter."),
    row("object|idletime", idletime).summary("Tells how many seconds ago a key was last used."),
    row("object|refcount", refcount).summary("Counts the keys that share a value, which is always one."),
    DataCommand::new("object|help", 2, help).flags(&[Loading, Stale]).summary("Lists OBJECT's subcommands."),
];

const SWITCH_NOTE: &str = "Please note that when switching between policies at runtime LRU and LFU data will take some time to adjust.";

fn encoding(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk_or_null(db.inspect(args.key(2)).map(|entry| entry.encoding()));
    Ok(())
}

fn usage(db: &mut Db, args: Args<'_>) -> Option<Usage> {
    db.inspect(args.key(2))?;
    db.peek(args.key(2)).map(|entry| db.keyspace().usage(entry))
}

fn freq(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match usage(db, args) {
        None => reply.null(),
        Some(Usage::Frequency(frequency)) => reply.integer(frequency),
        Some(Usage::IdleSeconds(_)) => {
            let cause = "An LFU maxmemory policy is not selected, access frequency not tracked.";
            return Err(format!("ERR {cause} {SWITCH_NOTE}").into());
        }
    }
    Ok(())
}

fn idletime(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match usage(db, args) {
        None => reply.null(),
        Some(Usage::IdleSeconds(seconds)) => reply.integer(seconds),
        Some(Usage::Frequency(_)) => {
            return Err(format!(
                "ERR An LFU maxmemory policy is selected, idle time not tracked. {SWITCH_NOTE}"
            )
            .into());
        }
    }
    Ok(())
}

fn refcount(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match db.inspect(args.key(2)) {
        None => reply.null(),
        Some(_) => reply.integer(1),
    }
    Ok(())
}

fn help(_: &mut Db, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.help(
        "OBJECT <subcommand> [<arg> [value] [opt] ...]. Subcommands are:
ENCODING <key>
    The form in which the value is kept.
FREQ <key>
    The key's logarithmic use counter. Needs an LFU maxmemory policy.
IDLETIME <key>
    Seconds since the key was last used. Needs a policy other than LFU.
REFCOUNT <key>
    How many keys share the value: always 1.
HELP
    This text.",
    );
    Ok(())
}
