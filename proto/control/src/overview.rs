//! A sentinel's report, arranged for people: what `picket status`, the status page and the metrics show.

use std::collections::HashMap;
use std::fmt;

use serde::{Serialize, Serializer};

use crate::api::{NodeReport, SentinelReport, Vitals};
use crate::client::Report;
use crate::topology::{Node, Policy, Shard, SlotSet};
use crate::{ClusterId, Epoch, NodeId, Topology};

#[derive(Debug, Serialize)]
pub struct Overview {
    pub state: ClusterState,
    pub cluster_id: Option<ClusterId>,
    pub version: u64,
    pub reporter: String,
    /// Whether the reporter is in touch with a quorum.
    pub current: bool,
    pub policy: Policy,
    pub served_slots: usize,
    pub shards: Vec<ShardView>,
    pub spares: Vec<NodeView>,
    pub moves: Vec<MoveView>,
    pub sentinels: Vec<SentinelView>,
}

#[derive(Debug, Serialize)]
pub struct ShardView {
    pub name: String,
    pub epoch: Epoch,
    pub served: bool,
    pub slots: SlotSet,
    /// The master, then the replicas.
    pub nodes: Vec<NodeView>,
}

#[derive(Debug, Serialize)]
pub struct NodeView {
    pub id: NodeId,
    pub address: String,
    pub zone: Option<String>,
    /// `master`, `replica` or `spare`.
    pub role: &'static str,
    pub state: NodeState,
    pub down_votes: u32,
    /// How far a replica was behind its master, when each was last asked.
    pub lag_bytes: Option<u64>,
    pub keys: Option<u64>,
    pub used_memory: Option<u64>,
}

#[derive(Debug, Serialize)]
pub struct MoveView {
    pub slots: SlotSet,
    pub source: String,
    pub target: String,
}

#[derive(Debug, Serialize)]
pub struct SentinelView {
    pub address: String,
    /// `leader`, `follower` or `learner`.
    pub role: &'static str,
    pub reachable: bool,
}

/// An enum that prints and serializes as the same word.
macro_rules! states {
    ($name:ident { $($(#[$doc:meta])* $variant:ident = $word:literal,)+ }) => {
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum $name { $($(#[$doc])* $variant,)+ }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $word,)+ })
            }
        }

        impl Serialize for $name {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }
    };
}

states!(ClusterState {
    /// No slot has an owner yet.
    Forming = "forming",
    Healthy = "healthy",
    /// Every slot is served, but a copy or a sentinel is missing.
    Degraded = "degraded",
    /// Some slot is not served.
    Unavailable = "unavailable",
});

states!(NodeState {
    /// A serving master.
    Serving = "serving",
    InSync = "in-sync",
    /// A replica that cannot take over yet.
    Syncing = "syncing",
    /// It restarted, or its master did, and the shard has no master yet.
    Waiting = "waiting",
    Loading = "loading",
    /// A spare that is up.
    Idle = "idle",
    /// The reporter does not hear from it.
    Suspect = "suspect",
    /// A quorum of sentinels does not hear from it.
    Down = "down",
});

impl Overview {
    pub fn new(report: &Report) -> Self {
        let topology = &report.topology;
        let seen = report.nodes.iter().filter_map(|node| Some((node.node_id.parse().ok()?, node))).collect();
        let observer = Observer { topology, seen };
        let shards: Vec<_> = topology.shards.values().map(|shard| observer.shard(shard)).collect();
        let state = if topology.assigned_slots() == 0 {
            ClusterState::Forming
        } else if !topology.is_available() {
            ClusterState::Unavailable
        } else if topology.is_healthy() && report.sentinels.iter().all(|sentinel| sentinel.reachable) {
            ClusterState::Healthy
        } else {
            ClusterState::Degraded
        };
        let mut sentinels: Vec<_> = report.sentinels.iter().map(SentinelView::new).collect();
        sentinels.sort_by(|a, b| a.address.cmp(&b.address));
        Self {
            state,
            cluster_id: topology.cluster_id,
            version: topology.version,
            reporter: report.reporter.clone(),
            current: report.current,
            policy: topology.policy,
            served_slots: shards.iter().filter(|shard| shard.served).map(|shard| shard.slots.len()).sum(),
            shards,
            spares: topology.spares().map(|node| observer.node(node, None)).collect(),
            moves: moves(topology),
            sentinels,
        }
    }
}

impl SentinelView {
    fn new(sentinel: &SentinelReport) -> Self {
        let role = match (sentinel.leader, sentinel.voter) {
            (true, _) => "leader",
            (false, true) => "follower",
            (false, false) => "learner",
        };
        Self { address: sentinel.address.clone(), role, reachable: sentinel.reachable }
    }
}

/// Whole-slot moves, then key-by-key ones.
fn moves(topology: &Topology) -> Vec<MoveView> {
    let whole = topology.running_migrations().map(|it| (it.slots.clone(), it.source, it.target));
    let by_key = topology.shards.values().flat_map(|shard| {
        shard.migrating.iter().map(|(&slot, &target)| (SlotSet::single(slot), shard.id, target))
    });
    let moves = whole.chain(by_key);
    moves
        .map(|(slots, from, to)| MoveView { slots, source: from.to_string(), target: to.to_string() })
        .collect()
}

struct Observer<'a> {
    topology: &'a Topology,
    seen: HashMap<NodeId, &'a NodeReport>,
}

impl Observer<'_> {
    fn shard(&self, shard: &Shard) -> ShardView {
        let members = shard.members().filter_map(|id| self.topology.nodes.get(&id));
        ShardView {
            name: shard.id.to_string(),
            epoch: shard.epoch,
            served: self.topology.is_served(shard),
            slots: shard.slots.clone(),
            nodes: members.map(|node| self.node(node, Some(shard))).collect(),
        }
    }

    /// Those of a node that still answers: older ones would pass for the present.
    fn vitals(&self, node: NodeId) -> Option<&Vitals> {
        self.seen.get(&node).filter(|seen| !seen.subjectively_down)?.vitals.as_ref()
    }

    fn node(&self, node: &Node, shard: Option<&Shard>) -> NodeView {
        let (seen, vitals) = (self.seen.get(&node.id), self.vitals(node.id));
        let followed = shard.map(|shard| shard.master).filter(|&master| master != node.id);
        let state = match shard {
            _ if node.down => NodeState::Down,
            _ if seen.is_some_and(|seen| seen.subjectively_down) => NodeState::Suspect,
            _ if vitals.is_some_and(|vitals| vitals.loading) => NodeState::Loading,
            None => NodeState::Idle,
            Some(shard) if shard.serving_master() == Some(node.id) => NodeState::Serving,
            Some(shard) if shard.in_sync.contains(&node.id) => NodeState::InSync,
            Some(shard) if shard.serving_master().is_none() => NodeState::Waiting,
            Some(_) => NodeState::Syncing,
        };
        NodeView {
            id: node.id,
            address: node.address.to_string(),
            zone: node.zone.clone(),
            role: shard.map_or("spare", |_| followed.map_or("master", |_| "replica")),
            state,
            down_votes: seen.map_or(0, |seen| seen.down_votes),
            lag_bytes: followed
                .and_then(|master| Some(self.vitals(master)?.offset.saturating_sub(vitals?.offset))),
            keys: vitals.map(|vitals| vitals.keys),
            used_memory: vitals.map(|vitals| vitals.used_memory),
        }
    }
}
