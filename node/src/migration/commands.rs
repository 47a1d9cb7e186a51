//! The `CLUSTER` subcommands that start, list and cancel migrations.

use picket_commands::Flag::*;
use picket_commands::{Args, Error, OwnedArgs, Reply};
use picket_control::topology::{Migration, MigrationState, Role, Shard, SlotSet};
use picket_control::{Change, MigrationId, NodeId};
use picket_replication::migration::Phase;

use super::for_keyspace;
use crate::client::{ClientId, Kind};
use crate::cluster::{CHANGE, Cluster, commit, enabled, keys_in_slot, named_node, parse_range};
use crate::server::Server;
use crate::table::ServerCommand;

#[rustfmt::skip]
pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("cluster|cancelslotmigrations", 2, cancel).flags(CHANGE)
        .summary("Calls off the migrations out of this master."),
    ServerCommand::new("cluster|dropslotkeys", -4, drop_keys).flags(&[Write, Admin, NoScript])
        .summary("Internal: deletes the keys of slots that have moved away, on a replica or from an AOF."),
    ServerCommand::new("cluster|getslotmigrations", 2, list).flags(&[Admin, Stale]).tips(&["nondeterministic_output"])
        .summary("Lists this shard's running and recent migrations, newest first."),
    ServerCommand::new("cluster|migrateslots", -7, migrate).flags(CHANGE)
        .summary("Starts moving whole slots to other masters, in the background."),
];

const CANCELLED: &str = "Migration cancelled by user";

fn led_shard(cluster: &Cluster) -> Result<&Shard, Error> {
    match cluster.role() {
        Role::Master(shard) => Ok(shard),
        _ => Err(Error::new("ERR Slot migration can only be used on primary nodes.")),
    }
}

fn parse_ranges(args: Args<'_>, indexes: std::ops::Range<usize>) -> Result<SlotSet, Error> {
    if indexes.is_empty() || !indexes.len().is_multiple_of(2) {
        return Err(Error::new("ERR Slot ranges must be pairs of a first and a last slot."));
    }
    indexes.step_by(2).try_fold(SlotSet::default(), |slots, index| {
        parse_range(args, index, index + 1)
            .and_then(|(first, last)| disjoint_union(&slots, &SlotSet::range(first, last)))
    })
}

fn disjoint_union(slots: &SlotSet, more: &SlotSet) -> Result<SlotSet, Error> {
    match slots.intersection(more).first() {
        Some(slot) => Err(format!("ERR Slot {slot} specified multiple times").into()),
        None => Ok(slots.union(more)),
    }
}

/// One or more of `SLOTSRANGE first last [first last ...] NODE id`.
fn parse_moves(server: &Server, args: Args<'_>) -> Result<Vec<(SlotSet, NodeId)>, Error> {
    let (mut rest, mut moves) = (args.rest(2), Vec::new());
    while rest.flag("slotsrange") {
        let first = rest.position();
        let count =
            Iterator::position(&mut rest, |word| word.eq_ignore_ascii_case(b"node")).ok_or(Error::SYNTAX)?;
        moves.push((parse_ranges(args, first..first + count)?, named_node(server, rest.value()?)?));
    }
    rest.finish().map(|()| moves)
}

fn migrate(server: &mut Server, id: ClientId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    let (shard, moves) = (led_shard(cluster)?, parse_moves(server, args)?);
    let all = moves.iter().try_fold(SlotSet::default(), |all, (slots, _)| disjoint_union(&all, slots))?;
    if !all.difference(&shard.slots).is_empty() {
        return Err(Error::new("ERR Slots are not served by this node."));
    }
    let start = |(slots, target)| Change::StartMigration { id: MigrationId::random(), slots, target };
    let changes: Vec<Change> = moves.into_iter().map(start).collect();
    // Tried on a copy first, so that a bad later move does not leave the earlier ones running.
    let mut trial = (**cluster.topology()).clone();
    changes
        .iter()
        .try_for_each(|change| trial.apply(change.clone()).map(drop))
        .map_err(|why| format!("ERR {why}"))?;
    commit::run(server, id, |mut errand| async move {
        for change in &changes {
            errand.commit(change).await?;
        }
        Ok(())
    })
}

fn cancel(server: &mut Server, id: ClientId, _: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    let shard = led_shard(cluster)?.id;
    let outgoing = cluster.topology().running_migrations().filter(|migration| migration.source == shard);
    let ids: Vec<MigrationId> = outgoing.map(|migration| migration.id).collect();
    if ids.is_empty() {
        return Err(Error::new("ERR No migrations ongoing"));
    }
    commit::run(server, id, |mut errand| async move {
        let mut outcome = Ok(());
        for id in ids {
            outcome =
                outcome.and(errand.commit(&Change::AbortMigration { id, reason: CANCELLED.into() }).await);
        }
        outcome
    })
}

/// The state's name, and a message.
fn describe<'a>(server: &'a Server, migration: &'a Migration) -> (&'static str, &'a str) {
    let running = match (&migration.state, server.migrations.mover.phase(migration.id)) {
        (MigrationState::Done, _) => "success",
        (MigrationState::Aborted { reason }, _) => {
            return (if reason == CANCELLED { "cancelled" } else { "failed" }, reason);
        }
        (_, Some(Phase::Aborting { reason })) => return ("aborting", reason),
        (_, Some(Phase::AwaitingTarget)) => "connecting",
        (_, Some(Phase::Copying)) => "snapshotting",
        (_, Some(Phase::CatchingUp { .. })) => "replicating",
        (_, Some(Phase::Frozen { .. })) => "paused",
        (_, Some(Phase::Committing)) => "committing",
        (_, Some(Phase::Receiving { .. })) => "receiving",
        (_, None) => "running",
    };
    (running, "")
}

fn list(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    let topology = cluster.topology();
    let mine = topology.shard_of(cluster.id()).map(|shard| shard.id);
    let involved =
        topology.migrations.iter().rev().filter(|it| mine == Some(it.source) || mine == Some(it.target));
    let mut migrations: Vec<&Migration> = involved.collect();
    migrations.sort_by_key(|migration| migration.state != MigrationState::Running);
    reply.array(migrations.len());
    for migration in migrations {
        let master =
            |shard| topology.shards.get(shard).map(|shard| shard.master.to_string()).unwrap_or_default();
        let ranges: Vec<String> =
            migration.slots.ranges().map(|range| format!("{}-{}", range.start(), range.end())).collect();
        let (state, message) = describe(server, migration);
        reply.map(8);
        reply.field("name").bulk(migration.id.to_string());
        reply.field("operation").bulk(if mine == Some(migration.source) { "EXPORT" } else { "IMPORT" });
        reply.field("slot_ranges").bulk(ranges.join(" "));
        reply.field("target_node").bulk(master(&migration.target));
        reply.field("source_node").bulk(master(&migration.source));
        reply.field("state").bulk(state);
        reply.field("message").bulk(message);
        reply
            .field("remaining_repl_size")
            .integer(server.migrations.exports.get(&migration.id).map_or(0, super::Export::queued_bytes));
    }
    Ok(())
}

fn drop_keys(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if !server.clients[id].must_obey() {
        return Err(Error::new("ERR CLUSTER DROPSLOTKEYS is only for a master's stream and the AOF"));
    }
    enabled(server)?;
    server.db.drop_slots(&for_keyspace(&parse_ranges(args, 2..args.len())?));
    server.db.note_change();
    reply.ok();
    Ok(())
}

/// Deletes the slots' keys by a command, so that the replicas and the AOF get it too.
pub fn drop_everywhere(server: &mut Server, slots: &SlotSet) {
    if slots.iter().all(|slot| keys_in_slot(server, slot) == 0) {
        return;
    }
    tracing::info!("Dropping the keys of slots {slots}, which belong to another shard");
    let bounds = slots.ranges().flat_map(|range| [range.start().to_string(), range.end().to_string()]);
    let command: OwnedArgs = ["CLUSTER".into(), "DROPSLOTKEYS".into()].into_iter().chain(bounds).collect();
    let client = server.add_socketless_client(Kind::Internal);
    if let Err(error) = server.execute(client, command.args(server.db.layout())) {
        tracing::error!("Cannot drop them: {error}");
    }
    server.close(client);
}
