//! `CLUSTERSCAN`: a scan of the whole cluster whose cursor a client routes like a key.
//!
//! A cursor is `run-{tag}-position`. The tag hashes to the slot that comes next. A position holds only in
//! the process that gave it, so any other starts that slot again.

use std::sync::LazyLock;

use picket_commands::Category::Keyspace;
use picket_commands::Flag::ReadOnly;
use picket_commands::KeyFlag::NotKey;
use picket_commands::{Args, Error, Keys, OwnedArgs, Reply, ScanRange};
use picket_proto::number::parse_u64;
use picket_proto::slot::{SLOT_COUNT, Slot, key_slot};

use super::enabled;
use crate::client::ClientId;
use crate::server::Server;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("clusterscan", -2, scan)
    .flags(&[ReadOnly])
    .keys(&[Keys::at(1, &[NotKey])])
    .categories(&[Keyspace])
    .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
    .summary("Lists the keys of the whole cluster, a few at a time.")];

const INVALID_CURSOR: Error = Error::new("ERR Invalid cursor");

/// For each slot, the least number whose digits hash to it.
static TAGS: LazyLock<Vec<u32>> = LazyLock::new(|| {
    let (mut tags, mut missing, mut digits) = (vec![0; SLOT_COUNT], SLOT_COUNT, itoa::Buffer::new());
    let mut number = 0;
    while missing > 0 {
        number += 1;
        let tag = &mut tags[usize::from(key_slot(digits.format(number).as_bytes()))];
        if *tag == 0 {
            (*tag, missing) = (number, missing - 1);
        }
    }
    tags
});

fn cursor(run: &str, slot: Slot, position: u32) -> String {
    format!("{run}-{{{}}}-{position}", TAGS[usize::from(slot)])
}

fn position(cursor: &[u8], run: &str) -> Option<u32> {
    let (giver, rest) = str::from_utf8(cursor).ok()?.split_once("-{")?;
    let position = parse_u64(rest.rsplit_once("}-")?.1.as_bytes())?;
    if giver == run { position.try_into().ok() } else { Some(0) }
}

/// The value of `SLOT`, and the options that are `SCAN`'s.
fn options(args: Args<'_>) -> Result<(Option<Slot>, OwnedArgs), Error> {
    let (mut rest, mut only, mut others) = (args.rest(2), None, OwnedArgs::default());
    while !rest.is_empty() {
        if rest.option("SLOT", 1) {
            let slot = parse_u64(rest.value()?).filter(|slot| *slot < SLOT_COUNT as u64);
            only = Some(slot.ok_or(Error::new("ERR Invalid or out of range slot"))? as Slot);
        } else {
            rest.by_ref().take(2).for_each(|argument| others.push(argument));
        }
    }
    Ok((only, others))
}

fn scan(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (cluster, (only, others)) = (enabled(server)?, options(args)?);
    if &args[1] == b"0" {
        reply.array(2);
        reply.bulk(cursor("0", only.unwrap_or(0), 0));
        reply.array(0);
        return Ok(());
    }
    let (run, slot) = (&server.run_id[..8], key_slot(&args[1]));
    let position = position(&args[1], run).ok_or(INVALID_CURSOR)?;
    if only.is_some_and(|only| only != slot) {
        return Err(Error::new("ERR Cursor slot mismatch with SLOT argument"));
    }
    let shard = cluster.topology().shard_of(cluster.id());
    let held = shard.and_then(|shard| shard.slots.ranges().find(|range| range.contains(&slot)));
    let last_slot = only.or(held.map(|range| *range.end())).unwrap_or(slot);
    let following =
        Some((last_slot + 1, 0)).filter(|(slot, _)| only.is_none() && usize::from(*slot) < SLOT_COUNT);
    let range = ScanRange { slot, position, last_slot, min_advance: 0 };
    range.scan(&mut server.db, others.args(args.layout()).iter(), reply, |next| {
        next.or(following).map_or_else(|| "0".to_owned(), |(slot, position)| cursor(run, slot, position))
    })
}
