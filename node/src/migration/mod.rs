//! Whole-slot migration's driver: it connects the [`Mover`] to the data and to the other master.
//!
//! Slots travel as ordinary write commands, so the target's replicas and AOF get them the usual way.
//! Until the change of owner, their keys are hidden on the target's shard.

mod commands;
mod export;
mod import;
mod link;
mod rebuild;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub use commands::COMMANDS;
use export::Export;
use import::Import;
pub use link::service;
use picket_commands::{Args, Effects, Error, Flag};
use picket_control::topology::SlotSet;
use picket_control::{MigrationId, ShardId};
use picket_replication::migration::{Action, Event, Mover};

use crate::dispatch::{Admission, Call};
use crate::server::Server;
use crate::table::{Row, Run};
use crate::{hooks, replication};

/// Commands wait this long for a migration that is stuck, as it is without sentinels. Then they are refused.
const WAIT_LIMIT: Duration = Duration::from_millis(1500);

const STUCK: Error = Error::new("TRYAGAIN The slot is changing its owner");

#[derive(Default)]
pub struct Migrations {
    mover: Mover,
    /// The topology's version and the shard led, as the mover last saw them.
    observed: (u64, Option<ShardId>),
    exports: BTreeMap<MigrationId, Export>,
    imports: BTreeMap<MigrationId, Import>,
    /// Since when commands have been parked.
    parked_since: Option<Instant>,
}

impl Migrations {
    pub fn wants_effects(&self) -> bool {
        !self.exports.is_empty()
    }

    /// The memory of what waits to be sent.
    pub fn buffer_bytes(&self) -> usize {
        self.exports.values().map(Export::queued_bytes).sum()
    }
}

fn for_keyspace(slots: &SlotSet) -> picket_keyspace::SlotSet {
    slots.iter().collect()
}

/// Brings the mover up to date with the topology, and with this node's taking or leaving office.
pub fn observe(server: &mut Server) {
    let Some(cluster) = &server.cluster else { return };
    let (topology, is_master) = (cluster.topology(), replication::committed(server).is_some());
    let shard = topology.shard_of(cluster.id()).map(|shard| shard.id);
    let seen = (topology.version, shard.filter(|_| is_master));
    if std::mem::replace(&mut server.migrations.observed, seen) == seen {
        return;
    }
    let incoming = topology.running_migrations().filter(|migration| Some(migration.target) == shard);
    let hidden = incoming.fold(SlotSet::default(), |all, migration| all.union(&migration.slots));
    server.db.hide_slots((!hidden.is_empty()).then(|| for_keyspace(&hidden)));
    server.migrations.mover.observe(server.clock.now(), topology, seen.1);
    act(server);
}

fn step(server: &mut Server, event: Event) {
    server.migrations.mover.step(server.clock.now(), event);
    act(server);
}

fn fail(server: &mut Server, id: MigrationId, reason: impl ToString) {
    step(server, Event::Failed(id, reason.to_string()));
}

fn act(server: &mut Server) {
    while let Some(action) = server.migrations.mover.next_action() {
        match action {
            Action::Copy(id, slots) => export::start(server, id, &slots),
            Action::Mark(id, mark) => export::mark(server, id, mark),
            Action::Pull { id, source } => import::start(server, id, source),
            Action::Echo(id, mark) => import::echo(server, id, mark),
            Action::Close(id) => {
                export::close(server, id);
                import::close(server, id);
                release_parked(server);
            }
            Action::Propose(change) => {
                server.cluster.iter().for_each(|cluster| cluster.propose(change.clone()))
            }
            Action::Thaw => release_parked(server),
            Action::Drop(slots) => commands::drop_everywhere(server, &slots),
        }
        hooks::refresh_effects(server);
        server.wake_soon();
    }
}

fn release_parked(server: &mut Server) {
    server.migrations.parked_since = None;
    server.wake_parked();
}

pub fn tick(server: &mut Server) {
    if !server.migrations.mover.is_idle() {
        step(server, Event::Tick);
        if has_waited_too_long(server) {
            server.wake_parked();
        }
    }
}

pub fn before_flush(server: &mut Server) {
    observe(server);
    if !server.migrations.mover.is_idle() {
        server.settle();
        export::send_writes(server);
        import::advance(server);
    }
}

pub fn after_flush(server: &mut Server) {
    if !server.migrations.exports.is_empty() {
        export::advance(server);
    }
}

#[inline]
pub fn propagate(server: &mut Server, effects: &Effects) {
    server.migrations.exports.values_mut().for_each(|export| export.record(effects));
}

fn has_waited_too_long(server: &Server) -> bool {
    server.migrations.parked_since.is_some_and(|since| server.clock.now() - since >= WAIT_LIMIT)
}

#[inline]
pub fn admit(server: &mut Server, call: &Call<'_>) -> Result<Admission, Error> {
    if server.migrations.mover.is_idle() { Ok(Admission::Run) } else { admit_while_moving(server, call) }
}

/// Commands on frozen slots wait for the new owner. A flush or swap of databases would reach only one side
/// of a migration, so it ends them all and waits for that.
fn admit_while_moving(server: &mut Server, call: &Call<'_>) -> Result<Admission, Error> {
    let frozen = server.migrations.mover.frozen();
    let is_frozen = |row: &Row, args: Args<'_>| {
        !frozen.is_empty()
            && row.spec.key_positions(args).iter().any(|(index, _)| frozen.contains(args.key(*index).slot()))
    };
    let is_sweeping =
        |row: &Row| row.has(Flag::Write) && row.spec.keys.is_empty() && matches!(row.run, Run::Data(_));
    let (is_frozen, is_sweeping) = match &server.clients[call.client].transaction {
        Some(queued) if call.row.name() == "exec" => {
            let commands = || queued.commands.iter();
            (
                commands().any(|(row, args)| is_frozen(row, args.args(call.args.layout()))),
                commands().any(|(row, _)| is_sweeping(row)),
            )
        }
        Some(_) if !call.row.has(Flag::Unqueued) => (false, false),
        _ => (is_frozen(call.row, call.args), is_sweeping(call.row)),
    };
    if !is_frozen && !is_sweeping {
        return Ok(Admission::Run);
    }
    if server.dispatch.in_script || has_waited_too_long(server) {
        return Err(STUCK);
    }
    server.migrations.parked_since.get_or_insert(server.clock.now());
    if is_sweeping {
        for id in server.migrations.mover.ids().collect::<Vec<_>>() {
            fail(server, id, "a database was flushed or swapped");
        }
    }
    Ok(Admission::Park)
}
