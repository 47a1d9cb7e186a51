//! The replicas of this node. Each is an ordinary client whose output is the stream.

mod feed;
pub mod handshake;
mod spill;

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use picket_replication::shard::{Event, Process, Reign};

pub use self::feed::{drained, feed_all};
use self::spill::Spill;
use super::settings::Endpoint;
use super::shard::{self, Renewal};
use super::{failover, wait};
use crate::client::ClientId;
use crate::persistence::SnapshotStream;
use crate::server::Server;

#[derive(Default)]
pub struct Replicas {
    attached: BTreeMap<ClientId, Replica>,
    /// What clients have said about themselves ahead of `PSYNC`.
    applicants: BTreeMap<ClientId, Application>,
}

#[derive(Default)]
struct Application {
    ip: Option<String>,
    port: u16,
    reads_end_mark: bool,
    reads_new_id: bool,
    is_valkey: bool,
    wants_snapshot_only: bool,
    member: Option<(Process, Reign)>,
}

pub struct Replica {
    /// Where it takes clients.
    pub endpoint: Endpoint,
    pub acknowledged: u64,
    /// The offset that its append-only file holds.
    pub synced: Option<u64>,
    phase: Phase,
    /// The offset of the next byte to send from the backlog.
    next: u64,
    /// What has left the backlog unsent. It all comes before `next`.
    spill: Spill,
    heard_at: Instant,
    /// Its socket's byte count when last looked at.
    traffic: u64,
    awaits_drain: bool,
    /// It asked with `SYNC`, and so never acknowledges.
    is_mute: bool,
    wants_snapshot_only: bool,
    /// Set for a replica of this node's shard.
    pub member: Option<(Process, Renewal)>,
}

enum Phase {
    /// Sending a snapshot that ends with `mark`. The source is `None` while a chunk is being fetched.
    Snapshot {
        source: Option<SnapshotStream>,
        mark: String,
    },
    /// Taking a whole snapshot first, for a replica that must be told its length.
    Measuring {
        source: Option<SnapshotStream>,
        store: Spill,
    },
    Measured {
        store: Spill,
    },
    /// Redis looks for the mark only at the end of a read, so nothing may follow until it answers.
    Loading,
    Online,
}

impl Replica {
    pub fn is_online(&self) -> bool {
        matches!(self.phase, Phase::Online)
    }

    /// Its state in Redis's words.
    pub fn state(&self) -> &'static str {
        match self.phase {
            Phase::Measuring { .. } => "wait_bgsave",
            Phase::Snapshot { .. } | Phase::Measured { .. } | Phase::Loading => "send_bulk",
            Phase::Online => "online",
        }
    }

    pub fn silence(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.heard_at)
    }

    pub fn spilled_bytes(&self) -> u64 {
        self.spill.len()
    }
}

impl Replicas {
    pub fn is_empty(&self) -> bool {
        self.attached.is_empty()
    }

    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Replica> {
        self.attached.values()
    }

    fn iter_mut(&mut self) -> impl Iterator<Item = &mut Replica> {
        self.attached.values_mut()
    }

    pub fn online(&self) -> impl Iterator<Item = &Replica> {
        self.iter().filter(|replica| replica.is_online())
    }

    /// Whether every replica that is following, and can say so, has reached `offset`.
    pub fn have_acknowledged(&self, offset: u64) -> bool {
        self.online().all(|replica| replica.is_mute || replica.acknowledged >= offset)
    }

    /// Takes bytes that are leaving the backlog, for those replicas that have yet to be sent them.
    pub fn keep_evicted(&mut self, offset: u64, bytes: &[u8]) {
        let end = offset + bytes.len() as u64;
        for replica in self.iter_mut().filter(|replica| replica.next < end && !replica.wants_snapshot_only) {
            replica.spill.push(&bytes[(replica.next - offset) as usize..]);
            replica.next = end;
        }
    }

    fn ids(&self, select: impl Fn(&Replica) -> bool) -> Vec<ClientId> {
        self.attached.iter().filter(|(_, replica)| select(replica)).map(|(id, _)| *id).collect()
    }
}

/// `REPLCONF ACK`.
pub fn acknowledged(server: &mut Server, id: ClientId, offset: u64, synced: Option<u64>) {
    let Some(replica) = server.replication.replicas.attached.get_mut(&id) else { return };
    match replica.phase {
        Phase::Online => {}
        Phase::Loading => {
            tracing::info!("Replica {} has loaded its snapshot", replica.endpoint);
            replica.phase = Phase::Online;
        }
        _ => return,
    }
    replica.heard_at = server.clock.now();
    (replica.acknowledged, replica.synced) = (replica.acknowledged.max(offset), replica.synced.max(synced));
    if let Some((process, _)) = replica.member {
        shard::step(server, Event::Acknowledged(process, offset));
    }
    wait::answer_satisfied(server);
    failover::proceed(server);
}

pub fn check_timeouts(server: &mut Server) {
    let (now, timeout) = (server.clock.now(), server.config.replication.timeout);
    let mut silent = Vec::new();
    for (&id, replica) in &mut server.replication.replicas.attached {
        // While it takes a snapshot it has nothing to say, but it reads. While it loads, it sends empty lines.
        if let (Some(client), false) = (server.clients.get(id), replica.is_online() && !replica.is_mute) {
            let is_done = client.unsent_bytes() == 0 && !matches!(replica.phase, Phase::Loading);
            let traffic = client.socket.as_ref().map_or(0, |socket| {
                socket.traffic.read_bytes.load(Relaxed) + socket.traffic.written_bytes.load(Relaxed)
            });
            if std::mem::replace(&mut replica.traffic, traffic) != traffic || is_done {
                replica.heard_at = now;
            }
        }
        if replica.silence(now) > timeout {
            silent.push(id);
        }
    }
    silent.into_iter().for_each(|id| drop_replica(server, id, "it has been silent for repl-timeout"));
    // A replica that waits for its snapshot's length must not take the wait for silence.
    for id in server.replication.replicas.ids(|replica| matches!(replica.phase, Phase::Measuring { .. })) {
        server.send(id, |output| output.raw(b"\n"));
    }
}

pub fn close_all(server: &mut Server) {
    for id in std::mem::take(&mut server.replication.replicas.attached).into_keys() {
        server.close(id);
    }
}

pub fn client_closed(server: &mut Server, id: ClientId) {
    server.replication.replicas.applicants.remove(&id);
    drop_replica(server, id, "the connection closed");
}

fn drop_replica(server: &mut Server, id: ClientId, cause: impl std::fmt::Display) {
    let Some(replica) = server.replication.replicas.attached.remove(&id) else { return };
    tracing::info!("Lost replica {}: {cause}", replica.endpoint);
    server.close(id);
    if let Some((process, _)) = replica.member {
        shard::step(server, Event::Detached(process));
    }
}
