//! The `CLUSTER` subcommands about slots: who owns them, what they hold, and the key-by-key protocol.

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Reply, excerpt};
use picket_control::api::SlotQuery;
use picket_control::topology::{SLOT_COUNT, Shard, SlotSet};
use picket_control::{Change, NodeId, Rejection, Topology, transport};
use picket_proto::slot::Slot;
use tokio::time::timeout;

use super::admin::{CHANGE, followed};
use super::commit::{self, Errand, Failure, PATIENCE, commit};
use super::inspect::named_node;
use super::service::addressee;
use super::{enabled, view};
use crate::client::ClientId;
use crate::server::Server;
use crate::table::ServerCommand;

#[rustfmt::skip]
pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("cluster|addslots", -3, add_slots::<1>).flags(CHANGE).summary("Claims slots that have no owner."),
    ServerCommand::new("cluster|addslotsrange", -4, add_slots::<2>).flags(CHANGE)
        .summary("Claims ranges of slots that have no owner."),
    ServerCommand::new("cluster|countkeysinslot", 3, count_keys).flags(&[Stale]).summary("Counts this node's keys in a slot."),
    ServerCommand::new("cluster|delslots", -3, delete_slots::<1>).flags(CHANGE).summary("Leaves slots without an owner."),
    ServerCommand::new("cluster|delslotsrange", -4, delete_slots::<2>).flags(CHANGE)
        .summary("Leaves ranges of slots without an owner."),
    ServerCommand::new("cluster|flushslots", 2, flush_slots).flags(CHANGE).summary("Gives up all slots of an empty master."),
    ServerCommand::new("cluster|getkeysinslot", 4, get_keys).flags(&[Stale]).tips(&["nondeterministic_output"])
        .summary("Lists some of this node's keys in a slot."),
    ServerCommand::new("cluster|setslot", -4, set_slot).flags(CHANGE)
        .summary("Starts (`IMPORTING`, `MIGRATING`), calls off (`STABLE`) or ends (`NODE`) a move key by key."),
    ServerCommand::new("cluster|slot-stats", -4, slot_stats).flags(&[Loading, Stale])
        .tips(&["nondeterministic_output", "request_policy:all_shards"])
        .summary("Counts the keys of this shard's slots, by `SLOTSRANGE` or `ORDERBY key-count`."),
];

const BAD_SLOT: Error = Error::new("ERR Invalid or out of range slot");

pub fn parse_slot(args: Args<'_>, index: usize) -> Result<Slot, Error> {
    args.integer_in(index, 0..=i64::from(SLOT_COUNT) - 1).map(|slot| slot as Slot).map_err(|_| BAD_SLOT)
}

pub fn keys_in_slot(server: &Server, slot: Slot) -> usize {
    (0..server.db.db_count()).map(|db| server.db.keyspace().slot_len(db, slot)).sum()
}

pub fn parse_range(args: Args<'_>, first: usize, last: usize) -> Result<(Slot, Slot), Error> {
    match (parse_slot(args, first)?, parse_slot(args, last)?) {
        (first, last) if first > last => {
            Err(format!("ERR start slot number {first} is greater than end slot number {last}").into())
        }
        range => Ok(range),
    }
}

/// Single slots if `WIDTH` is 1, and ranges if it is 2.
fn parse_slots<const WIDTH: usize>(args: Args<'_>) -> Result<SlotSet, Error> {
    if !args.len().is_multiple_of(WIDTH) {
        return Err(Error::arity(&format!("cluster|{}", excerpt(&args[1]).to_lowercase())));
    }
    let mut seen = vec![false; SLOT_COUNT.into()];
    for index in (2..args.len()).step_by(WIDTH) {
        let (first, last) = parse_range(args, index, index + WIDTH - 1)?;
        if let Some(slot) = (first..=last).find(|&slot| std::mem::replace(&mut seen[usize::from(slot)], true))
        {
            return Err(format!("ERR Slot {slot} specified multiple times").into());
        }
    }
    Ok((0..SLOT_COUNT).filter(|&slot| seen[usize::from(slot)]).collect())
}

fn assigned(server: &Server) -> Result<SlotSet, Error> {
    Ok(view(server)?.shards().fold(SlotSet::default(), |all, shard| all.union(&shard.slots)))
}

fn add_slots<const WIDTH: usize>(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    _: &mut Reply<'_>,
) -> Result<(), Error> {
    let (node, slots) = (enabled(server)?.id(), parse_slots::<WIDTH>(args)?);
    match slots.intersection(&assigned(server)?).first() {
        Some(slot) => Err(format!("ERR Slot {slot} is already busy").into()),
        None => commit(server, id, Change::AddSlots { node, slots }),
    }
}

fn delete_slots<const WIDTH: usize>(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    _: &mut Reply<'_>,
) -> Result<(), Error> {
    let (assigned, slots) = (assigned(server)?, parse_slots::<WIDTH>(args)?);
    match slots.difference(&assigned).first() {
        Some(slot) => Err(format!("ERR Slot {slot} is already unassigned").into()),
        None => commit(server, id, Change::DeleteSlots { slots }),
    }
}

fn flush_slots(server: &mut Server, id: ClientId, _: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    if server.db.keyspace().total_len() > 0 {
        return Err(Error::new("ERR DB must be empty to perform CLUSTER FLUSHSLOTS."));
    }
    let slots = match cluster.role() {
        picket_control::topology::Role::Master(shard) => shard.slots.clone(),
        _ => SlotSet::default(),
    };
    commit(server, id, Change::DeleteSlots { slots })
}

fn count_keys(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server)?;
    let slot = args.integer(2).and(parse_slot(args, 2).map_err(|_| Error::new("ERR Invalid slot")))?;
    reply.integer(server.db.keyspace().slot_len(server.clients[id].db, slot));
    Ok(())
}

fn get_keys(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server)?;
    args.integer(2)?;
    let parsed = parse_slot(args, 2).ok().zip(usize::try_from(args.integer(3)?).ok());
    let (slot, count) = parsed.ok_or(Error::new("ERR Invalid slot or number of keys"))?;
    let entries = server.db.keyspace().slot_entries(server.clients[id].db, slot);
    reply.bulks(entries.take(count).map(|entry| entry.key()).collect::<Vec<_>>());
    Ok(())
}

fn set_slot(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (cluster, view) = (enabled(server)?, view(server)?);
    if followed(cluster).is_some() {
        return Err(Error::new("ERR Please use SETSLOT only with masters."));
    }
    let (slot, node) = (parse_slot(args, 2)?, cluster.id());
    let other = || named_node(&view, &args[4]).map(|other| other.id);
    let change = match args.len() {
        4 if args.is(3, "stable") => Change::SetStable { slot, node },
        5 if args.is(3, "migrating") => Change::SetMigrating { slot, node, target: other()? },
        5 if args.is(3, "importing") => Change::SetImporting { slot, node, source: other()? },
        5 if args.is(3, "node") => {
            let node = other()?;
            // Tools send this to every master, and the first one has done it for all.
            if is_assigned(&cluster.topology, slot, node) {
                reply.ok();
                return Ok(());
            }
            return commit::run(server, id, move |errand| assign_slot(errand, slot, node));
        }
        _ => {
            return Err(Error::new(
                "ERR Invalid CLUSTER SETSLOT action or number of arguments. Try CLUSTER HELP",
            ));
        }
    };
    commit(server, id, change)
}

fn is_assigned(topology: &Topology, slot: Slot, node: NodeId) -> bool {
    let is_open = |shard: &Shard| shard.migrating.contains_key(&slot) || shard.importing.contains_key(&slot);
    topology.owner(slot).is_some_and(|owner| owner.master == node) && !topology.shards.values().any(is_open)
}

/// Tries again for as long as a refusal comes of a newer topology, which another node may have caused.
async fn assign_slot(mut errand: Errand, slot: Slot, node: NodeId) -> Result<(), Error> {
    const ATTEMPTS: usize = 5;
    let mut outcome = Ok(());
    for _ in 0..ATTEMPTS {
        let topology = errand.topology();
        if is_assigned(&topology, slot, node) {
            return Ok(());
        }
        check_strands_no_keys(&errand, &topology, slot, node).await?;
        let seen = topology.version;
        outcome = errand.propose(&Change::AssignSlot { slot, node, seen }).await;
        if !matches!(outcome, Err(Failure::Rejected(Rejection::StaleEpoch(_)))) {
            break;
        }
        errand.wait_for(|topology| topology.version > seen).await;
    }
    Ok(outcome?)
}

/// The change holds for all nodes at once, so whoever owns or imports the slot is asked first
/// whether it would strand keys.
async fn check_strands_no_keys(
    errand: &Errand,
    topology: &Topology,
    slot: Slot,
    node: NodeId,
) -> Result<(), Error> {
    let holders = topology
        .shards
        .values()
        .filter(|shard| shard.slots.contains(slot) || shard.importing.contains_key(&slot));
    let holders: Vec<_> = holders
        .filter(|shard| shard.master != node)
        .filter_map(|shard| topology.nodes.get(&shard.master))
        .collect();
    for holder in holders {
        let query = SlotQuery { to: Some(addressee(topology, holder.id)), slot: slot.into() };
        let problem = match timeout(PATIENCE, errand.dial(&holder.address).count_keys(query)).await {
            Ok(Ok(count)) if count.get_ref().keys == 0 => continue,
            Ok(Ok(_)) => "still holds keys for this hash slot".to_owned(),
            Ok(Err(status)) => format!("may hold keys for it ({})", transport::describe(&status)),
            Err(_) => "may hold keys for it (no answer)".to_owned(),
        };
        return Err(format!(
            "ERR Can't assign hashslot {slot} to a different node while {} {problem}.",
            holder.address
        )
        .into());
    }
    Ok(())
}

fn slot_stats(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    let slots = cluster.topology.shard_of(cluster.id()).into_iter().flat_map(|shard| shard.slots.iter());
    let mut stats: Vec<_> = slots.map(|slot| (slot, keys_in_slot(server, slot))).collect();
    if args.is(2, "slotsrange") && args.len() == 5 {
        let (first, last) = parse_range(args, 3, 4)?;
        stats.retain(|(slot, _)| (first..=last).contains(slot));
    } else if args.is(2, "orderby") {
        if !args.is(3, "key-count") {
            return Err(Error::new("ERR Unrecognized sort metric for ORDERBY."));
        }
        let (mut options, mut limit, mut sign) = (args.rest(4), 16, -1);
        while !options.is_empty() {
            if options.option("limit", 1) {
                let given =
                    options.integer().ok().filter(|limit| (1..=i64::from(SLOT_COUNT)).contains(limit));
                limit = given.ok_or(Error::new(
                    "ERR Limit has to lie in between 1 and 16384 (maximum number of slots).",
                ))?;
            } else {
                sign = options.choice(&[("asc", 1), ("desc", -1)]).ok_or(Error::SYNTAX)?;
            }
        }
        stats.sort_by_key(|&(_, keys)| sign * keys as i64);
        stats.truncate(limit as usize);
    } else {
        return Err(Error::SYNTAX);
    }
    reply.array(stats.len());
    for (slot, keys) in stats {
        reply.array(2);
        reply.integer(slot);
        reply.map(1);
        reply.field("key-count").integer(keys);
    }
    Ok(())
}
