//! What a node does for `picket-proxy`, whose one connection carries many clients.

use picket_commands::Flag::*;
use picket_commands::{Args, Category, Error, Flag, OwnedArgs, Reply, ScanRange};
use picket_control::topology::Shard;
use picket_proto::number::parse_u64;
use picket_proto::proxying::{NOT_RUN, ScanCursor};
use picket_proto::slot::{SLOT_COUNT, Slot};

use crate::client::{ClientId, Modes};
use crate::dispatch::Call;
use crate::server::Server;
use crate::table::{self, Handler, Row, ServerCommand};
use crate::{hooks, introspection, replication, transaction};

const PLUMBING: &[Flag] = &[NoScript, NoMulti, Loading, Stale, Fast, AllowBusy, AnyUser];

const fn row(name: &'static str, arity: i32, run: Handler, summary: &'static str) -> ServerCommand {
    ServerCommand::new(name, arity, run).flags(PLUMBING).categories(&[Category::Connection]).summary(summary)
}

pub const COMMANDS: &[ServerCommand] = &[
    row("proxy|allows", -3, allows, "For the proxy: says whether this user may run a command.")
        .flags(&[NoScript, NoMulti, Loading, Stale, Fast, AllowBusy, AnyUser, Sensitive]),
    row("proxy|asking", 2, asking, "For the proxy: `ASKING`, whatever the user's rights."),
    row(
        "proxy|chain",
        3,
        chain,
        "For the proxy: of so many requests, none runs after one that must be sent again.",
    ),
    row("proxy|commands", 2, introspection::info, "For the proxy: `COMMAND`, whatever the user's rights."),
    row(
        "proxy|hello",
        -3,
        hello,
        "For the proxy: checks the node's id and marks the connection as a proxy's.",
    ),
    row("proxy|scan", -3, scan, "For the proxy: `SCAN` with a cursor over the whole cluster.")
        .flags(&[ReadOnly, NoScript, NoMulti, AnyUser]),
    row("proxy|unwatch", 2, unwatch, "For the proxy: `UNWATCH`, whatever the user's rights."),
    row("proxy|written", 2, written, "For the proxy: has `WAIT` cover every write so far."),
];

/// Refusals that end with a failover or a move.
const PASSING: [&str; 8] =
    ["MOVED", "ASK", "TRYAGAIN", "CLUSTERDOWN", "LOADING", "READONLY", "MASTERDOWN", "NOREPLICAS"];

const BROKEN_CHAIN: Error = Error::new("TRYAGAIN An earlier request of this chain did not run");

#[derive(Default)]
pub struct Chain {
    left: usize,
    is_broken: bool,
}

/// Counts off one request of a connection that is in a chain. Parked requests are counted once they are served.
pub fn count_request(server: &mut Server, id: ClientId) {
    let client = &mut server.clients[id];
    client.chain.left -= 1;
    if client.chain.left == 0 {
        client.chain = Chain::default();
    }
}

impl Chain {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.left > 0
    }

    #[inline]
    pub fn check(&self) -> Result<(), Error> {
        if self.is_broken { Err(BROKEN_CHAIN) } else { Ok(()) }
    }
}

/// For a command that did not run: the marked error, if this is a proxy's link and sending it again may help.
pub fn not_run(server: &mut Server, id: ClientId, row: Option<&Row>, error: &Error) -> Option<Error> {
    let client = &mut server.clients[id];
    let name = row.map_or("", Row::name);
    let may_pass =
        PASSING.contains(&error.code()) || (error.code() == "NOSCRIPT" && name.starts_with("evalsha"));
    // Without their `MULTI`, the commands that follow would run one by one.
    client.chain.is_broken |= client.chain.is_open() && (may_pass || name == "multi");
    (may_pass && client.modes.contains(Modes::PROXIED)).then(|| format!("{NOT_RUN}{error}").into())
}

fn hello(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if server.cluster.as_ref().is_none_or(|cluster| !args.is(2, &cluster.id().to_string())) {
        return Err(Error::new("WRONGNODE Another node is at this address"));
    }
    let (mut rest, mut modes) = (args.rest(3), Modes::PROXIED);
    while let Some(mode) = rest.choice(&[("readonly", Modes::READONLY), ("crossslot", Modes::CROSS_SLOT)]) {
        modes |= mode;
    }
    rest.finish()?;
    server.clients[id].modes |= modes;
    reply.ok();
    Ok(())
}

fn chain(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    // One more, for this request.
    server.clients[id].chain = Chain { left: args.count(2)? + 1, is_broken: false };
    reply.ok();
    Ok(())
}

fn asking(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.clients[id].modes.insert(Modes::ASKING);
    server.modes_just_set.insert(Modes::ASKING);
    reply.ok();
    Ok(())
}

fn unwatch(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    transaction::discard(server, id);
    reply.ok();
    Ok(())
}

fn written(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.clients[id].written_offset = replication::offset(server);
    reply.ok();
    Ok(())
}

fn authorize(server: &mut Server, client: ClientId, command: &OwnedArgs) -> Result<(), Error> {
    let args = command.args(server.db.layout());
    let row = table::check(server.table.find(args), args)?;
    hooks::authorize(server, &Call { client, row, args, flags: row.spec.flags })
}

fn allows(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    authorize(server, id, &args.rest(2).collect())?;
    reply.ok();
    Ok(())
}

fn scan(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    authorize(server, id, &args.rest(1).collect())?;
    let cursor = ScanCursor::from_number(parse_u64(&args[2]).ok_or(Error::new("ERR invalid cursor"))?);
    let cluster =
        server.cluster.as_ref().ok_or(Error::new("ERR This instance has cluster support disabled"))?;
    let (topology, me) = (cluster.topology().clone(), cluster.id());
    let mine = topology.shard_of(me).filter(|shard| shard.serving_master() == Some(me));
    let (shard, (last_slot, is_leaving)) = mine
        .and_then(|shard| Some((shard, stretch(shard, cursor)?)))
        .ok_or(Error::new("TRYAGAIN The cursor's slot is not here"))?;
    let epoch = shard.master_epoch;
    let range = ScanRange {
        slot: cursor.slot,
        position: cursor.position_under(epoch),
        last_slot,
        min_advance: 1 << ScanCursor::ROUNDED_BITS,
    };
    range.scan(&mut server.db, args.rest(3), reply, |next| match next {
        Some((slot, position)) => {
            ScanCursor::new(slot, cursor.at_target && slot == cursor.slot, epoch, position).to_number()
        }
        None if is_leaving => ScanCursor::new(last_slot, true, 0, 0).to_number(),
        None => ScanCursor::new((last_slot + 1) % SLOT_COUNT as Slot, false, 0, 0).to_number(),
    })
}

/// The last slot that this shard can scan from `cursor` on, and whether keys are leaving that one.
///
/// Keys that move one by one go only from owner to target, so scanning those in that order misses none.
fn stretch(shard: &Shard, cursor: ScanCursor) -> Option<(Slot, bool)> {
    let is_leaving = |slot: &Slot| shard.migrating.contains_key(slot);
    if cursor.at_target && shard.importing.contains_key(&cursor.slot) {
        return Some((cursor.slot, false));
    }
    if cursor.at_target && is_leaving(&cursor.slot) {
        return None;
    }
    let end = *shard.slots.ranges().find(|range| range.contains(&cursor.slot))?.end();
    Some(shard.migrating.range(cursor.slot..=end).next().map_or((end, false), |(slot, _)| (*slot, true)))
}
