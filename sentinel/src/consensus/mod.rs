//! The Raft group of sentinels. Nothing outside this module knows of openraft.

mod group;
mod log;
mod network;
mod records;
mod service;
mod state;
#[cfg(test)]
mod tests;
mod wire;

use std::collections::BTreeSet;
use std::fmt;
use std::fs::File;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use openraft::async_runtime::WatchReceiver;
use openraft::{Instant as _, RaftMetrics, ServerState, SnapshotPolicy};
use picket_control::api::{self, to_json};
use picket_control::transport::Security;
use picket_control::{Address, Change, Rejection, Topology, files};
use serde::{Deserialize, Serialize};
use tokio::sync::{broadcast, watch};
use tonic::Status;

use self::log::Log;
use self::network::{Directory, Network};
use self::state::{Feed, State};
use crate::lock;
use crate::machine::votes::SentinelId;

const LOG_FILE: &str = "sentinel.raft";
const SNAPSHOT_FILE: &str = "sentinel.snapshot";

/// Heartbeats come five times per `down-after-milliseconds`, within these bounds. The interval is
/// also how long an answer may take, so it cannot be much shorter on a busy machine.
const HEARTBEAT_MS: (u64, u64) = (200, 1000);
/// For how many heartbeats a sentinel counts as in touch with the group after it last was.
const CONTACT_HEARTBEATS: u64 = 6;
const COMMIT_TIMEOUT: Duration = Duration::from_secs(5);
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(2);
const ENTRIES_PER_SNAPSHOT: u64 = 500;

openraft::declare_raft_types!(pub Types: D = EncodedChange, R = Result<u64, Rejection>);

/// A [`Change`] in JSON, as it is stored and streamed.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct EncodedChange(Vec<u8>);

impl fmt::Display for EncodedChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "a change of {} bytes", self.0.len())
    }
}

/// It may hold password hashes, and openraft logs entries.
impl fmt::Debug for EncodedChange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Member {
    pub id: SentinelId,
    pub address: Address,
    pub is_voter: bool,
}

pub struct Consensus {
    pub id: SentinelId,
    raft: openraft::Raft<Types, State>,
    feed: Feed,
    /// The `sentinels` directive or, without one, those that have been discovered.
    configured: Mutex<Vec<Address>>,
    directory: Arc<Directory>,
    /// When a leader was last heard, and the index that it had committed.
    heard_leader: Mutex<Option<(Instant, Option<u64>)>>,
    contact_lifetime: Duration,
    group_change: tokio::sync::Mutex<()>,
    _directory_lock: File,
}

fn unavailable(cause: impl ToString) -> Status {
    Status::unavailable(cause.to_string())
}

pub fn not_leader() -> Status {
    Status::unavailable("not the leader of a quorum")
}

impl Consensus {
    pub async fn open(
        dir: &Path,
        configured: Vec<Address>,
        security: Security,
        down_after_ms: u64,
    ) -> anyhow::Result<Self> {
        let (log_path, snapshot_path) = (dir.join(LOG_FILE), dir.join(SNAPSHOT_FILE));
        let cannot_use = |path: &Path| format!("cannot use {}", path.display());
        let directory_lock = files::lock(&log_path).with_context(|| cannot_use(&log_path))?;
        anyhow::ensure!(
            log_path.exists() || !snapshot_path.exists(),
            "{} is missing; remove {SNAPSHOT_FILE} too, and this sentinel rejoins as a new one",
            log_path.display()
        );
        let state = State::open(&snapshot_path).with_context(|| cannot_use(&snapshot_path))?;
        let log = Log::open(&log_path).with_context(|| cannot_use(&log_path))?;
        let heartbeat_ms = (down_after_ms / 5).clamp(HEARTBEAT_MS.0, HEARTBEAT_MS.1);
        let config = openraft::Config {
            heartbeat_interval: heartbeat_ms,
            // A follower stands for election after the longer of these plus a time between the two.
            election_timeout_min: heartbeat_ms * 9 / 4,
            election_timeout_max: heartbeat_ms * 15 / 4,
            enable_pre_vote: Some(true),
            // A leader that can send but not hear falls silent, so that the others may elect.
            quorum_loss_probe_interval: Some(heartbeat_ms * 10),
            install_snapshot_timeout: network::SNAPSHOT_TIMEOUT.as_millis() as u64,
            snapshot_policy: SnapshotPolicy::LogsSinceLast(ENTRIES_PER_SNAPSHOT),
            max_in_snapshot_log_to_keep: ENTRIES_PER_SNAPSHOT / 4,
            ..Default::default()
        };
        let (id, feed, directory) = (log.owner(), state.feed.clone(), Arc::new(Directory::new(security)));
        let network = Network(Arc::clone(&directory));
        let raft = openraft::Raft::new(id, Arc::new(config.validate()?), network, log, state).await;
        Ok(Self {
            id,
            raft: raft.with_context(|| cannot_use(&log_path))?,
            feed,
            configured: Mutex::new(configured),
            directory,
            heard_leader: Mutex::default(),
            contact_lifetime: Duration::from_millis(heartbeat_ms * CONTACT_HEARTBEATS),
            group_change: tokio::sync::Mutex::default(),
            _directory_lock: directory_lock,
        })
    }

    pub fn topology(&self) -> Arc<Topology> {
        Arc::clone(&self.feed.topology.borrow())
    }

    pub fn watch_topology(&self) -> watch::Receiver<Arc<Topology>> {
        self.feed.topology.subscribe()
    }

    /// Every change from now on, in order.
    pub fn updates(&self) -> broadcast::Receiver<Arc<api::Update>> {
        self.feed.updates.subscribe()
    }

    /// Commits a change. After an `Err` it may still commit.
    pub async fn propose(&self, change: &Change) -> Result<Result<u64, Rejection>, Status> {
        if !self.is_leader() {
            return Err(not_leader());
        }
        let write =
            tokio::time::timeout(COMMIT_TIMEOUT, self.raft.client_write(EncodedChange(to_json(change))));
        Ok(write.await.map_err(unavailable)?.map_err(unavailable)?.data)
    }

    /// An isolated leader still calls itself one, so this also asks that a quorum answers it.
    pub fn is_leader(&self) -> bool {
        self.metrics(|metrics| {
            let is_followed =
                metrics.last_quorum_acked.is_some_and(|acked| acked.elapsed() < self.contact_lifetime);
            metrics.state == ServerState::Leader
                && (is_followed || metrics.membership_config.voter_ids().eq([self.id]))
        })
    }

    /// Whether it leads, or has just heard from a leader and applied what that had committed.
    pub fn is_in_touch(&self) -> bool {
        let applied = self.metrics(|metrics| metrics.last_applied.map(|id| id.index + 1));
        let is_recent = |(at, committed): (Instant, Option<u64>)| {
            at.elapsed() < self.contact_lifetime && applied >= committed
        };
        self.is_leader() || lock(&self.heard_leader).is_some_and(is_recent)
    }

    pub fn leader(&self) -> Option<SentinelId> {
        self.metrics(|metrics| metrics.current_leader).filter(|_| self.is_in_touch())
    }

    pub fn role(&self) -> &'static str {
        match self.metrics(|metrics| metrics.state) {
            ServerState::Leader if self.is_leader() => "leader",
            ServerState::Leader | ServerState::Candidate => "candidate",
            ServerState::Follower => "follower",
            ServerState::Learner | ServerState::Shutdown => "learner",
        }
    }

    /// The term, and the index of the last entry applied.
    pub fn position(&self) -> (u64, u64) {
        self.metrics(|metrics| (metrics.current_term, metrics.last_applied.map_or(0, |id| id.index)))
    }

    pub fn members(&self) -> Vec<Member> {
        let membership = self.membership();
        let member = |(&id, node)| {
            let is_voter = membership.voter_ids().any(|voter| voter == id);
            Some(Member { id, address: self.directory.locate(id, node)?, is_voter })
        };
        membership.nodes().filter_map(member).collect()
    }

    /// Resolves if Raft has stopped, as it does when the disk fails.
    pub async fn failure(&self) -> anyhow::Error {
        let mut metrics = self.raft.server_metrics();
        while metrics.changed().await.is_ok() {}
        match self.metrics(|metrics| metrics.running_state.clone()) {
            Err(fatal) => anyhow::anyhow!("Raft stopped: {fatal}"),
            Ok(()) => anyhow::anyhow!("Raft stopped"),
        }
    }

    /// Passes leadership on, so that the others need not wait for a timeout, and stops.
    pub async fn shut_down(&self) {
        let responsive = self.responsive();
        let successor = self.metrics(|metrics| {
            let is_able = |id: &SentinelId| {
                *id != self.id
                    && responsive.contains(id)
                    && metrics.membership_config.voter_ids().any(|voter| voter == *id)
            };
            let followers = metrics.replication.iter().flatten().filter(|(id, _)| is_able(id));
            followers.max_by_key(|(_, matched)| **matched).map(|(&id, _)| id)
        });
        if let Some(successor) = successor
            && self.raft.trigger().transfer_leader(successor).await.is_ok()
        {
            let has_passed =
                |metrics: &RaftMetrics<Types>| metrics.current_leader.is_some_and(|id| id != self.id);
            match self.raft.wait(Some(HANDOVER_TIMEOUT)).metrics(has_passed, "handover").await {
                Ok(_) => tracing::info!("Handed Raft leadership over"),
                Err(_) => tracing::warn!("No sentinel took over Raft leadership in time"),
            }
        }
        if let Err(error) = self.raft.shutdown().await {
            tracing::warn!("Raft did not stop cleanly: {error}");
        }
    }

    /// This leader and the members that answer it.
    fn responsive(&self) -> BTreeSet<SentinelId> {
        self.metrics(|metrics| {
            let answers = metrics.heartbeat.iter().flatten();
            let recent = answers.filter(|(_, at)| at.is_some_and(|at| at.elapsed() < self.contact_lifetime));
            recent.map(|(&id, _)| id).chain([self.id]).collect()
        })
    }

    fn membership(&self) -> wire::Membership {
        self.metrics(|metrics| metrics.membership_config.membership().clone())
    }

    fn metrics<T>(&self, read: impl FnOnce(&RaftMetrics<Types>) -> T) -> T {
        read(&self.raft.metrics().borrow_watched())
    }
}
