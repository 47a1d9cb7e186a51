//! Drives a cluster node's [`Member`]: its role, its admission of commands, and its held replies.

mod leases;
mod leaving;

use std::cell::Cell;
use std::time::{Duration, Instant};

use picket_commands::Effects;
use picket_commands::{Error, Flag, Flags};
use picket_control::topology::{ReplicationMode, Role};
use picket_proto::slot::Slot;
use picket_replication::shard::{Action, Admission as Service, Event, Frontier, Member, Process, Reign};
use tokio::sync::watch;

pub use self::leases::{Renewal, lease_service, start_renewal};
use self::leaving::Leaving;
pub use self::leaving::ready_to_stop;
use super::settings::Endpoint;
use super::{master, offset, replica};
use crate::client::{Gate, Gates};
use crate::cluster::Cluster;
use crate::dispatch::{Admission, Call};
use crate::info::Info;
use crate::server::Server;
use crate::table::Run;

const UNCERTAIN: &str =
    "UNCERTAIN The command ran, but its replicas have not confirmed it, so it may be undone";
const NO_LEASE: Error = Error::new("CLUSTERDOWN This master cannot confirm that it still is the master");
const NO_MASTER: Error = Error::new("CLUSTERDOWN This node's shard has no master");

/// In a cluster, published messages travel beside the stream.
#[inline]
fn uses_data(flags: Flags) -> bool {
    flags.intersects(const { Flags::of(&[Flag::Write, Flag::ReadOnly, Flag::MayReplicate]) })
        && !flags.has(Flag::PubSub)
}

pub struct Shard {
    member: Member,
    frontier: Frontier,
    lease_length: watch::Sender<Duration>,
    is_synchronous: bool,
    /// In no shard, so that its data is nobody else's concern.
    is_spare: bool,
    /// As of the member's last step: the data must stand still, and whether replies are held.
    is_frozen: bool,
    holds_replies: bool,
    /// Commands may have been parked, and must be woken when the wait is over.
    has_parked: Cell<bool>,
    /// The offset that the member knows of.
    reported: u64,
    /// A topology came while the node was still reading its files.
    is_behind: bool,
    leaving: Option<Leaving>,
}

impl Shard {
    pub(super) fn is_frozen(&self) -> bool {
        self.is_frozen
    }

    pub(super) fn committed(&self) -> Option<u64> {
        self.member.committed()
    }

    pub(super) fn has_settled(&self, slot: Slot) -> Option<bool> {
        self.committed().map(|committed| !self.holds_replies || self.frontier.seen_by_read(slot) <= committed)
    }

    pub(super) fn expects(&self, process: Process, reign: Reign) -> bool {
        self.member.reign() == Some(reign) && self.member.expects(process)
    }

    /// `None` with asynchronous replication, where the set promises nothing.
    pub(super) fn replicas_in_sync(&self) -> Option<usize> {
        self.is_synchronous.then(|| self.member.replicas_in_sync())
    }

    #[inline]
    pub(super) fn admit(&self, now: Instant, flags: Flags) -> Result<Admission, Error> {
        if !uses_data(flags) {
            return Ok(Admission::Run);
        }
        match self.member.admission(now) {
            Service::Serve => Ok(Admission::Run),
            Service::Wait => {
                self.has_parked.set(true);
                Ok(Admission::Park)
            }
            Service::Refuse if self.member.reign().is_some() => Err(NO_LEASE),
            Service::Refuse if self.is_frozen && flags.has(Flag::Write) => Err(NO_MASTER),
            // A replica's reads and a spare's commands are bound by no promise.
            Service::Refuse => Ok(Admission::Run),
        }
    }

    #[inline]
    pub(super) fn note_writes(&mut self, effects: &Effects, offset: u64) {
        if self.holds_replies {
            effects.iter().for_each(|effect| self.frontier.wrote(effect.slot, offset));
        }
    }

    /// A write waits for itself, and a read for the last write that it can have seen.
    #[inline]
    pub(super) fn gate_reply(&self, gates: &mut Gates, call: &Call<'_>, had_effects: bool, offset: u64) {
        if !self.holds_replies || offset <= gates.reached(Gate::Replicas) {
            return;
        }
        if had_effects {
            gates.hold(Gate::Replicas, offset);
        } else if uses_data(call.flags) {
            // A script, a transaction or a proxy's command of several keys may have looked anywhere.
            let key =
                call.row.first_key().filter(|_| call.row.single_key && matches!(call.row.run, Run::Data(_)));
            let slot = key.filter(|index| *index < call.args.len()).map(|index| call.args.key(index).slot());
            gates.hold(Gate::Replicas, slot.map_or(offset, |slot| self.frontier.seen_by_read(slot)));
        }
    }

    pub(super) fn describe(&self, now: Instant, info: &mut Info) {
        info.field("replication_mode", if self.is_synchronous { "sync" } else { "async" });
        if let Some(committed) = self.member.committed() {
            info.field("in_sync_replicas", self.member.replicas_in_sync());
            info.field("committed_repl_offset", committed);
            info.field("master_serving", u8::from(self.member.admission(now) == Service::Serve));
        }
    }
}

/// Sets up the member, on a cluster node.
pub(super) fn join(server: &mut Server) {
    let Some(cluster) = &server.cluster else { return };
    let member =
        Member::new(server.clock.now(), Process { node: cluster.id(), incarnation: cluster.incarnation() });
    server.replication.shard = Some(Shard {
        member,
        frontier: Frontier::default(),
        lease_length: watch::Sender::default(),
        is_synchronous: true,
        is_spare: false,
        is_frozen: true,
        holds_replies: false,
        has_parked: false.into(),
        reported: 0,
        is_behind: false,
        leaving: None,
    });
    config_changed(server);
    server.refresh_db_mode();
}

pub(super) fn config_changed(server: &mut Server) {
    if let Some(shard) = &mut server.replication.shard {
        shard.member.set_min_replicas(server.config.replication.min_replicas);
    }
}

pub fn topology_changed(server: &mut Server) {
    // A node can neither lead nor follow before it knows what it holds.
    let Some(shard) = &mut server.replication.shard else { return };
    shard.is_behind = server.persistence.is_starting();
    if shard.is_behind {
        return;
    }
    drive(server, |shard, now, cluster| {
        let topology = cluster.topology();
        shard.is_synchronous = topology.policy.replication_mode == ReplicationMode::Sync;
        shard.is_spare = cluster.role() == Role::Spare;
        shard.lease_length.send_replace(topology.policy.lease());
        shard.member.observe(now, topology);
    });
}

pub(super) fn step(server: &mut Server, event: Event) {
    drive(server, |shard, now, _| shard.member.step(now, event));
}

/// The member's timer then falls due with the next tick, and needs no wake-up of its own.
pub(super) fn tick(server: &mut Server) {
    if server.replication.shard.as_ref().is_some_and(|shard| shard.member.next_tick().is_some()) {
        step(server, Event::Tick);
    }
}

pub(super) fn before_flush(server: &mut Server) {
    if server.replication.shard.as_ref().is_some_and(|shard| shard.is_behind) {
        topology_changed(server);
    }
    let (offset, is_stopping) = (offset(server), server.is_stopping());
    let Some(shard) = &mut server.replication.shard else { return };
    shard.leaving.take_if(|_| !is_stopping);
    let Some(tick) = shard.member.next_tick() else { return };
    if tick <= server.clock.now() || shard.reported != offset {
        step(server, Event::Tick);
    }
    if let Some(tick) = server.replication.shard.as_ref().and_then(|shard| shard.member.next_tick()) {
        server.wake_at(tick);
    }
}

/// The arguments of `REPLAUTH`.
pub(super) fn credentials(server: &Server, reign: Reign) -> Option<Vec<String>> {
    let cluster = server.cluster.as_ref()?;
    let secret = cluster.security().secret.as_deref().unwrap_or_default().to_owned();
    let (cluster_id, incarnation) = (cluster.topology().cluster_id?, cluster.incarnation());
    Some(vec![
        cluster_id.to_string(),
        cluster.id().to_string(),
        incarnation.to_string(),
        reign.0.to_string(),
        secret,
    ])
}

/// Gives the member an input, and carries out what follows from it.
fn drive(server: &mut Server, input: impl FnOnce(&mut Shard, Instant, &Cluster)) {
    let (now, offset) = (server.clock.now(), offset(server));
    let (Some(cluster), Some(shard)) = (&server.cluster, &mut server.replication.shard) else { return };
    if std::mem::replace(&mut shard.reported, offset) != offset {
        shard.member.step(now, Event::Wrote(offset));
    }
    input(shard, now, cluster);
    while let Some(action) = server.replication.shard.as_mut().and_then(|shard| shard.member.next_action()) {
        perform(server, action);
    }

    let (now, is_replica) = (server.clock.now(), server.replication.is_replica());
    let Some(shard) = &mut server.replication.shard else { return };
    let service = shard.member.admission(now);
    shard.holds_replies = shard.member.holds_replies();
    let is_frozen = service != Service::Serve && !is_replica && !shard.is_spare;
    let must_wake = service != Service::Wait && shard.has_parked.take();
    if std::mem::replace(&mut shard.is_frozen, is_frozen) != is_frozen {
        server.refresh_db_mode();
    }
    if must_wake {
        server.wake_parked();
    }
}

fn perform(server: &mut Server, action: Action) {
    match action {
        Action::Follow(node, reign) => {
            let known = server.cluster.as_ref().and_then(|cluster| cluster.topology().nodes.get(&node));
            let Some(address) = known.map(|node| &node.address) else { return };
            let endpoint = Endpoint { host: address.host.clone(), port: address.port };
            master::close_all(server);
            super::follow(server, endpoint, replica::Purpose::Shard(reign));
        }
        Action::StandBy => {
            replica::stop(server);
            master::close_all(server);
            super::role_changed(server);
        }
        Action::Lead => {
            super::lead(server);
            server.reset_gate(Gate::Replicas, 0, UNCERTAIN);
            let (now, offset) = (server.clock.now(), offset(server));
            if let Some(shard) = &mut server.replication.shard {
                shard.reported = offset;
                shard.frontier.reset(offset);
                shard.member.take_over(now, offset);
            }
        }
        Action::Propose(change) => {
            tracing::debug!("Proposing {change:?}");
            server.cluster.iter().for_each(|cluster| cluster.propose(change.clone()));
        }
        Action::Release(offset) => server.open_gate(Gate::Replicas, offset),
        Action::Abandon => server.fail_gate(Gate::Replicas, u64::MAX, UNCERTAIN),
    }
}
