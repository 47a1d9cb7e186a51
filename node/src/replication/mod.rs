//! Replication's driver: it connects the state machines of `picket-replication` to sockets and data.
//!
//! [`master`] feeds the replicas of this node, [`replica`] follows its master, and in a cluster
//! [`shard`] decides which of the two it does and when replies may leave.

mod commands;
mod failover;
pub mod info;
mod master;
mod replica;
pub mod settings;
mod shard;
mod stream;
mod wait;

use std::time::Instant;

use picket_commands::Effects;
use picket_commands::{Error, Flag, Flags};
use picket_proto::slot::Slot;
use picket_rdb::ReplicationPosition;
use picket_replication::{Position, ReplicationId};

pub use self::commands::COMMANDS;
use self::failover::Failover;
use self::master::Replicas;
pub use self::master::drained as client_drained;
use self::replica::Upstream;
use self::settings::Endpoint;
pub use self::settings::Settings;
use self::shard::Shard;
pub use self::shard::{lease_service, topology_changed};
use self::stream::Stream;
use self::wait::Waiters;
use crate::client::{ClientId, Modes};
use crate::config::Config;
use crate::dispatch::{Admission, Call};
use crate::hooks;
use crate::server::Server;

/// Redis's lower bound on `repl-backlog-size`.
const MIN_BACKLOG_BYTES: usize = 16 << 10;

/// What a file says of data whose writes were not being recorded.
const NO_STREAM: ReplicationId = ReplicationId([0; 20]);

const READ_ONLY: Error = Error::new("READONLY You can't write against a read only replica.");
const TOO_FEW_REPLICAS: Error = Error::new("NOREPLICAS Not enough good replicas to write.");
const MASTER_DOWN: Error =
    Error::new("MASTERDOWN Link with MASTER is down and replica-serve-stale-data is set to 'no'.");
const DEMOTED: Error = Error::new(
    "UNBLOCKED force unblock from blocking operation, instance state changed (master -> replica?)",
);

pub struct Replication {
    stream: Stream,
    replicas: Replicas,
    upstream: Option<Upstream>,
    /// Set on a cluster node.
    shard: Option<Shard>,
    failover: Option<Failover>,
    waiters: Waiters,
    pinged_at: Instant,
    /// A shutdown asks the replicas for their offsets only once, since asking moves the offset on.
    has_asked_to_stop: bool,
    stats: info::Stats,
}

impl Replication {
    pub fn new(settings: &Settings, now: Instant) -> Self {
        Self {
            stream: Stream::new(backlog_bytes(settings)),
            replicas: Replicas::default(),
            upstream: None,
            shard: None,
            failover: None,
            waiters: Waiters::default(),
            pinged_at: now,
            has_asked_to_stop: false,
            stats: info::Stats::default(),
        }
    }

    #[inline]
    pub fn is_replica(&self) -> bool {
        self.upstream.is_some()
    }

    pub fn is_link_down(&self) -> bool {
        self.upstream.as_ref().is_some_and(|upstream| !upstream.is_up())
    }

    /// Whether keys must neither expire nor be evicted, because this node may not write for now.
    pub fn is_frozen(&self) -> bool {
        self.shard.as_ref().is_some_and(Shard::is_frozen)
    }

    /// Whether this node's own writes go into the stream.
    #[inline]
    pub fn wants_effects(&self) -> bool {
        self.stream.is_active && !self.is_replica()
    }

    /// The memory that the backlog holds, which `maxmemory` does not count.
    pub fn buffer_bytes(&self) -> usize {
        self.stream.backlog.allocated_bytes()
    }
}

fn backlog_bytes(settings: &Settings) -> usize {
    settings.backlog_bytes.max(MIN_BACKLOG_BYTES)
}

/// How much of the stream this node's data reflects.
#[inline]
pub fn offset(server: &Server) -> u64 {
    server.replication.stream.offset()
}

/// What a file must note, so that a node that starts from it can resume.
pub fn position(server: &Server) -> Option<ReplicationPosition> {
    let stream = &server.replication.stream;
    // The sentinels ask of a cluster node whether its files were whole, even if it never had a replica.
    let unrecorded = || server.is_cluster().then_some(Position { id: NO_STREAM, offset: 0 });
    let Position { id, offset } = stream.position().or_else(unrecorded)?;
    let id = id.to_string().into_bytes().try_into().ok()?;
    Some(ReplicationPosition { id, offset, stream_db: stream.db.unwrap_or(0) })
}

/// Takes up the position of the data loaded at start-up. Unless it is `exact`, the data is ahead of it.
pub fn recovered(server: &mut Server, stored: ReplicationPosition, exact: bool) {
    let (ReplicationPosition { offset, stream_db, .. }, capacity) =
        (stored, backlog_bytes(&server.config.replication));
    let id = ReplicationId::parse(&stored.id);
    if id == Some(NO_STREAM) || i64::try_from(offset).is_err() {
        return;
    }
    server.replication.stream = match id {
        Some(id) if exact && stream_db < server.db.db_count() => {
            Stream::resumed(Position { id, offset }, stream_db, capacity)
        }
        _ => Stream::unrelated(offset, capacity),
    };
    hooks::refresh_effects(server);
}

/// On a shard's master, the offset that every replica which could be promoted holds.
pub fn committed(server: &Server) -> Option<u64> {
    server.replication.shard.as_ref()?.committed()
}

/// On a shard's master, whether the last write to `slot` is safe from a failover.
pub fn has_settled(server: &Server, slot: Slot) -> Option<bool> {
    server.replication.shard.as_ref()?.has_settled(slot)
}

/// How many replicas have the stream up to `offset` in their append-only files.
pub fn replicas_synced(server: &Server, offset: u64) -> usize {
    server.replication.replicas.online().filter(|replica| replica.synced >= Some(offset)).count()
}

/// Has the replicas report their offsets at the end of this turn.
pub fn request_acknowledgements(server: &mut Server) {
    server.replication.waiters.want_acknowledgements = true;
}

pub fn start(server: &mut Server) -> anyhow::Result<()> {
    shard::join(server);
    if let Some(master) = server.config.replication.master.clone() {
        anyhow::ensure!(
            !server.is_cluster(),
            "replicaof is not allowed in a cluster: the sentinels give each node its role"
        );
        follow(server, master, replica::Purpose::Standalone);
    }
    Ok(())
}

pub fn config_changed(server: &mut Server, old: &Config) {
    let settings = &server.config.replication;
    if settings.backlog_bytes != old.replication.backlog_bytes {
        let Replication { stream, replicas, .. } = &mut server.replication;
        stream.backlog.resize(backlog_bytes(settings), |offset, bytes| replicas.keep_evicted(offset, bytes));
    }
    shard::config_changed(server);
}

pub fn reset_stats(server: &mut Server) {
    server.replication.stats = info::Stats::default();
}

pub fn tick(server: &mut Server) {
    let now = server.clock.now();
    if now - server.replication.pinged_at >= server.config.replication.ping_period && may_speak(server) {
        server.replication.pinged_at = now;
        server.replication.stream.record_command(&["PING"]);
    }
    server.replication.has_asked_to_stop &= server.is_stopping();
    master::check_timeouts(server);
    shard::tick(server);
    failover::proceed(server);
}

pub fn before_flush(server: &mut Server) {
    if server.replication.waiters.want_acknowledgements && may_speak(server) {
        server.replication.waiters.want_acknowledgements = false;
        server.replication.stream.record_command(&["REPLCONF", "GETACK", "*"]);
    }
    server.settle();
    shard::before_flush(server);
    master::feed_all(server);
    replica::before_flush(server);
}

/// Whether this node may add to the stream unprompted. A switch waits for the offset to stand still.
fn may_speak(server: &Server) -> bool {
    let replication = &server.replication;
    let is_still = replication.is_frozen() || replication.failover.is_some();
    replication.wants_effects() && !replication.replicas.is_empty() && !is_still
}

#[inline]
pub fn admit(server: &Server, call: &Call<'_>) -> Result<Admission, Error> {
    // A script was admitted as a whole, and cannot wait half-way.
    if let Some(shard) = &server.replication.shard
        && !server.dispatch.in_script
        && shard.admit(server.clock.now(), call.flags)? == Admission::Park
    {
        return Ok(Admission::Park);
    }
    if let Some(upstream) = &server.replication.upstream
        && wants_redirect(server, call)
    {
        return Err(format!("REDIRECT {}", upstream.master).into());
    }
    check_role(server, call.flags).map(|()| Admission::Run)
}

/// `ASK` says that a key is absent, so it needs what a read needs: a lease, and the deletion committed.
pub fn admit_asking(server: &mut Server, call: &Call<'_>, ask: Error) -> Result<Admission, Error> {
    if admit(server, call)? == Admission::Park {
        return Ok(Admission::Park);
    }
    gate_reply(server, call, false);
    Err(ask)
}

/// `CLIENT CAPA redirect` has a standalone replica send the client to the master.
fn wants_redirect(server: &Server, call: &Call<'_>) -> bool {
    let modes = server.clients[call.client].modes;
    let needs_master =
        call.flags.has(Flag::Write) || (call.flags.has(Flag::ReadOnly) && !modes.contains(Modes::READONLY));
    let is_settled =
        !server.is_cluster() && server.replication.failover.is_none() && !server.dispatch.in_script;
    modes.contains(Modes::FOLLOWS_REDIRECTS) && needs_master && is_settled
}

/// Whether the node's role, and the state of its links, allow a command with these flags.
#[inline]
fn check_role(server: &Server, flags: Flags) -> Result<(), Error> {
    let settings = &server.config.replication;
    match &server.replication.upstream {
        None if settings.min_replicas > 0 && flags.has(Flag::Write) => {
            if good_replicas(server).is_some_and(|good| good < settings.min_replicas) {
                Err(TOO_FEW_REPLICAS)
            } else {
                Ok(())
            }
        }
        None => Ok(()),
        // The failover may yet be called off, so its pause keeps the write waiting.
        Some(_) if server.replication.failover.is_some() => Ok(()),
        Some(_) if flags.has(Flag::Write) && (settings.read_only || server.is_cluster()) => Err(READ_ONLY),
        Some(upstream) if !settings.serve_stale_data && !upstream.is_up() && !flags.has(Flag::Stale) => {
            Err(MASTER_DOWN)
        }
        Some(_) => Ok(()),
    }
}

/// What `min-replicas-to-write` is compared with; `None` if the rule is switched off.
fn good_replicas(server: &Server) -> Option<usize> {
    let (replication, max_lag) = (&server.replication, server.config.replication.max_lag);
    let is_fresh =
        |replica: &&master::Replica| replica.silence(server.clock.now()).as_secs() <= max_lag.as_secs();
    let in_sync = replication.shard.as_ref().and_then(Shard::replicas_in_sync);
    in_sync.or_else(|| (!max_lag.is_zero()).then(|| replication.replicas.online().filter(is_fresh).count()))
}

#[inline]
pub fn propagate(server: &mut Server, effects: &Effects) {
    let replication = &mut server.replication;
    if replication.wants_effects() {
        replication.stream.record(effects);
        if let Some(shard) = &mut replication.shard {
            shard.note_writes(effects, replication.stream.offset());
        }
    }
}

#[inline]
pub fn gate_reply(server: &mut Server, call: &Call<'_>, had_effects: bool) {
    let offset = offset(server);
    if had_effects {
        server.clients[call.client].written_offset = offset;
    }
    if let Some(shard) = &server.replication.shard {
        shard.gate_reply(&mut server.gates, call, had_effects, offset);
    }
}

pub fn client_closed(server: &mut Server, id: ClientId) {
    server.replication.waiters.forget(id);
    master::client_closed(server, id);
    replica::client_closed(server, id);
}

/// Whether a shutdown has waited enough: for a successor in a cluster, and otherwise for the replicas.
pub fn ready_to_stop(server: &mut Server) -> bool {
    if server.replication.shard.is_some() {
        return shard::ready_to_stop(server);
    }
    let (offset, replication) = (offset(server), &mut server.replication);
    if replication.is_replica() || replication.replicas.have_acknowledged(offset) {
        return true;
    }
    if !std::mem::replace(&mut replication.has_asked_to_stop, true) {
        request_acknowledgements(server);
    }
    false
}

/// Becomes a replica of `master`, keeping the data until the master has sent other.
fn follow(server: &mut Server, master: Endpoint, purpose: replica::Purpose) {
    tracing::info!("Becoming a replica of {master}");
    replica::stop(server);
    replica::start(server, master, purpose);
    wait::fail_all(server, &DEMOTED);
    if !server.is_cluster() {
        server.fail_blocked(|_, _, blocked| blocked.row.has(Flag::Write).then_some(DEMOTED));
    }
    role_changed(server);
}

/// Stops following, having applied all that was received, and goes on under an id of its own.
fn lead(server: &mut Server) {
    replica::stop(server);
    server.replication.stream.claim();
    // They come back at once, and learn the new id.
    master::close_all(server);
    role_changed(server);
    tracing::info!("Becoming a master at offset {}", offset(server));
}

fn role_changed(server: &mut Server) {
    if !server.is_cluster() {
        let upstream = server.replication.upstream.as_ref();
        server.config.replication.master = upstream.map(|upstream| upstream.master.clone());
    }
    server.refresh_db_mode();
    hooks::refresh_effects(server);
}
