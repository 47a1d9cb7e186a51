//! Counting, emptying and swapping databases.

use picket_keyspace::{Free, Layout};

use super::ALL_SHARDS;
use crate::Category::{Dangerous, Keyspace};
use crate::Flag::{Fast, ReadOnly, Write};
use crate::{Args, DataCommand, Db, Error, Reply};

const FLUSH_TIPS: &[&str] = &[ALL_SHARDS, "response_policy:all_succeeded"];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("dbsize", 1, dbsize)
        .flags(&[ReadOnly, Fast])
        .categories(&[Keyspace])
        .tips(&[ALL_SHARDS, "response_policy:agg_sum"])
        .summary("Counts the keys of the selected database."),
    DataCommand::new("flushdb", -1, flushdb)
        .flags(&[Write])
        .categories(&[Keyspace, Dangerous])
        .tips(FLUSH_TIPS)
        .summary("Empties the selected database."),
    DataCommand::new("flushall", -1, flushall)
        .flags(&[Write])
        .categories(&[Keyspace, Dangerous])
        .tips(FLUSH_TIPS)
        .summary("Empties every database."),
    DataCommand::new("swapdb", 3, swapdb)
        .flags(&[Write, Fast])
        .categories(&[Keyspace, Dangerous])
        .summary("Exchanges the contents of two databases."),
];

fn dbsize(db: &mut Db, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(db.shown_len());
    Ok(())
}

fn flushdb(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    flush(db, Some(db.selected()), args, reply)
}

fn flushall(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    flush(db, None, args, reply)
}

fn flush(db: &mut Db, index: Option<usize>, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut options = args.rest(1);
    let free = options.choice(&[("sync", Free::Now), ("async", Free::Lazily)]);
    options.finish()?;
    db.flush(index, free.unwrap_or(Free::lazily_if(db.settings().lazy_free.user_flush)));
    reply.ok();
    Ok(())
}

fn swapdb(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if db.layout() == Layout::PerSlot {
        return Err(Error::new("ERR SWAPDB is not allowed in cluster mode"));
    }
    let number = |index, error| {
        args.integer_in(index, i32::MIN.into()..=i32::MAX.into()).map_err(|_| Error::new(error))
    };
    let (first, second) =
        (number(1, "ERR invalid first DB index")?, number(2, "ERR invalid second DB index")?);
    db.swap(db.checked_index(first)?, db.checked_index(second)?);
    reply.ok();
    Ok(())
}
