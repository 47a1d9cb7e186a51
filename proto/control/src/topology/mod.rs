//! What the sentinels agree on, and the one function that changes it.
//!
//! [`Topology::apply`] is pure and deterministic. Every sentinel runs it on each committed
//! [`Change`], and so does everyone who follows the stream of changes.

mod change;
mod mastership;
mod membership;
mod monitors;
mod ownership;
mod policy;
mod shared;
mod slots;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

pub use self::change::{Change, Rejection};
pub use self::monitors::{Endpoint, MonitorChange, Monitored, Monitors, Tuning};
pub use self::policy::{Policy, PolicyUpdate, ReplicationMode};
pub use self::shared::{Blob, Section, SharedState};
pub use self::slots::{SLOT_COUNT, SlotSet};
use crate::{Address, ClusterId, Epoch, Incarnation, MigrationId, NodeId, ShardId};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Topology {
    /// `None` until the sentinels have elected their first leader.
    pub cluster_id: Option<ClusterId>,
    /// The number of changes accepted so far.
    pub version: u64,
    /// The highest epoch given to any shard.
    pub epoch: Epoch,
    pub policy: Policy,
    /// The policy that the sentinels' configuration last asked for. Only a difference from it
    /// changes `policy`, so a restart does not undo what an operator set since.
    pub configured: Policy,
    pub nodes: BTreeMap<NodeId, Node>,
    pub shards: BTreeMap<ShardId, Shard>,
    /// Running migrations and the most recently ended ones, oldest first.
    pub migrations: Vec<Migration>,
    pub shared: SharedState,
    #[serde(default)]
    pub monitors: Monitors,
    next_shard: u32,
}

/// What a node says about itself, anew at each start.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Registration {
    pub id: NodeId,
    pub incarnation: Incarnation,
    /// Where other servers reach it.
    pub address: Address,
    /// Where clients are sent.
    pub announced: Announced,
    /// The machine it runs on. Copies of a shard are kept apart by zone, then by machine.
    pub machine: String,
    pub zone: Option<String>,
    /// As `replica-priority`: the lowest is promoted first, and 0 never.
    pub priority: u32,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Announced {
    pub ip: String,
    pub hostname: Option<String>,
    pub port: u16,
}

impl Registration {
    /// A node with default settings, which clients and servers reach at the same address.
    pub fn new(id: NodeId, incarnation: Incarnation, address: Address) -> Self {
        let announced = Announced { ip: address.host.clone(), hostname: None, port: address.port };
        let machine = address.host.clone();
        Self { id, incarnation, address, announced, machine, zone: None, priority: 100 }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Node {
    pub registration: Registration,
    /// `None` for a spare.
    pub shard: Option<ShardId>,
    /// A node that has not joined sees only itself, and nobody sees it. Nodes join as they
    /// register if the sentinels lay out the cluster, and by `CLUSTER MEET` otherwise.
    pub joined: bool,
    /// A quorum of sentinels holds it to be down.
    pub down: bool,
}

impl std::ops::Deref for Node {
    type Target = Registration;

    fn deref(&self) -> &Registration {
        &self.registration
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    pub id: ShardId,
    /// Rises with every change of master or in-sync set and with every restart of a member.
    /// Changes name the epoch that they were decided on, so of two rivals only one can win.
    pub epoch: Epoch,
    /// The last node made master. It may serve only while it is in `in_sync`.
    pub master: NodeId,
    /// The epoch at which `master` took office.
    pub master_epoch: Epoch,
    pub succession: Succession,
    pub replicas: BTreeSet<NodeId>,
    /// The members, master included, whose present run holds every acknowledged write.
    pub in_sync: BTreeSet<NodeId>,
    /// Members that left `in_sync` by restarting. If that empties it, their disks are what is left.
    pub restarted: BTreeSet<NodeId>,
    /// The replica that the master is asked to hand over to. A new epoch withdraws the request.
    pub handover_to: Option<NodeId>,
    pub slots: SlotSet,
    /// The topology's version when it last gained a master or slots.
    pub tenure_version: u64,
    /// Slots that are leaving key by key, with their targets.
    pub migrating: BTreeMap<u16, ShardId>,
    /// Slots that are arriving key by key, with their sources.
    pub importing: BTreeMap<u16, ShardId>,
}

/// How a master came to office.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Succession {
    /// It is the shard's first.
    Founded,
    /// Its predecessor stopped serving and handed over. There is no lease to wait out.
    Handover,
    /// It was in sync when its predecessor failed.
    Failover,
    /// Every in-sync copy restarted, and this one recovered most. It is `intact` if its disk
    /// held everything that was acknowledged.
    Recovery { intact: bool },
    /// No in-sync copy was left, and the loss was accepted.
    Forced,
}

impl Succession {
    pub fn may_have_lost_data(self, mode: ReplicationMode) -> bool {
        match self {
            Self::Founded | Self::Handover => false,
            Self::Failover => mode == ReplicationMode::Async,
            Self::Recovery { intact } => !intact,
            Self::Forced => true,
        }
    }
}

impl Shard {
    /// The master, unless a restart has voided its mastership.
    pub fn serving_master(&self) -> Option<NodeId> {
        self.in_sync.contains(&self.master).then_some(self.master)
    }

    pub fn in_sync_replicas(&self) -> impl Iterator<Item = NodeId> + '_ {
        self.in_sync.iter().copied().filter(|&node| node != self.master)
    }

    /// The master, then the replicas.
    pub fn members(&self) -> impl Iterator<Item = NodeId> + '_ {
        std::iter::once(self.master).chain(self.replicas.iter().copied())
    }
}

/// A move of whole slots, carried out by the two masters.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Migration {
    pub id: MigrationId,
    pub slots: SlotSet,
    pub source: ShardId,
    pub target: ShardId,
    pub state: MigrationState,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MigrationState {
    Running,
    Done,
    Aborted { reason: String },
}

/// What one run of a node is to do.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role<'a> {
    /// The topology does not know this run. It must neither serve nor replicate.
    Unregistered,
    Spare,
    Master(&'a Shard),
    /// A replica of the shard's serving master.
    Replica(&'a Shard),
    /// A member of a shard that has no serving master. It keeps its data as it is.
    Waiting(&'a Shard),
}

impl Topology {
    pub fn role(&self, node: NodeId, incarnation: Incarnation) -> Role<'_> {
        if self.nodes.get(&node).is_none_or(|known| known.incarnation != incarnation) {
            return Role::Unregistered;
        }
        let Some(shard) = self.shard_of(node) else { return Role::Spare };
        match shard.serving_master() {
            Some(master) if master == node => Role::Master(shard),
            Some(_) => Role::Replica(shard),
            None => Role::Waiting(shard),
        }
    }

    pub fn shard_of(&self, node: NodeId) -> Option<&Shard> {
        self.shards.get(&self.nodes.get(&node)?.shard?)
    }

    /// Searches the shards. Code that routes commands keeps a [`Self::slot_table`].
    pub fn owner(&self, slot: u16) -> Option<&Shard> {
        self.shards.values().find(|shard| shard.slots.contains(slot))
    }

    /// Each slot's owner, indexed by slot.
    pub fn slot_table(&self) -> Vec<Option<ShardId>> {
        let mut table = vec![None; usize::from(SLOT_COUNT)];
        for shard in self.shards.values() {
            for range in shard.slots.ranges() {
                table[usize::from(*range.start())..=usize::from(*range.end())].fill(Some(shard.id));
            }
        }
        table
    }

    pub fn assigned_slots(&self) -> usize {
        self.shards.values().map(|shard| shard.slots.len()).sum()
    }

    pub fn spares(&self) -> impl Iterator<Item = &Node> {
        self.nodes.values().filter(|node| node.joined && node.shard.is_none())
    }

    pub fn running_migrations(&self) -> impl Iterator<Item = &Migration> {
        self.migrations.iter().filter(|migration| migration.state == MigrationState::Running)
    }

    pub fn is_up(&self, node: NodeId) -> bool {
        self.nodes.get(&node).is_some_and(|node| !node.down)
    }

    /// Whether `shard` has a master that is up and may serve.
    pub fn is_served(&self, shard: &Shard) -> bool {
        shard.serving_master().is_some_and(|master| self.is_up(master))
    }

    /// Whether every slot is served.
    pub fn is_available(&self) -> bool {
        self.assigned_slots() == usize::from(SLOT_COUNT)
            && self.shards.values().all(|shard| shard.slots.is_empty() || self.is_served(shard))
    }

    /// Whether every slot is served, and every shard has its replicas, all up and in sync.
    pub fn is_healthy(&self) -> bool {
        let wanted = if self.policy.shards.is_some() { self.policy.replicas as usize } else { 0 };
        self.is_available()
            && self.shards.values().all(|shard| {
                shard.replicas.len() >= wanted
                    && shard.members().all(|node| shard.in_sync.contains(&node) && self.is_up(node))
            })
    }

    fn node(&self, id: NodeId) -> Result<&Node, Rejection> {
        self.nodes.get(&id).ok_or(Rejection::UnknownNode(id))
    }

    fn node_mut(&mut self, id: NodeId) -> Result<&mut Node, Rejection> {
        self.nodes.get_mut(&id).ok_or(Rejection::UnknownNode(id))
    }

    fn shard(&self, id: ShardId) -> Result<&Shard, Rejection> {
        self.shards.get(&id).ok_or(Rejection::UnknownShard(id))
    }

    fn shard_mut(&mut self, id: ShardId) -> Result<&mut Shard, Rejection> {
        self.shards.get_mut(&id).ok_or(Rejection::UnknownShard(id))
    }

    /// The shard, provided that it is still as the proposer saw it.
    fn shard_at(&self, id: ShardId, epoch: Epoch) -> Result<&Shard, Rejection> {
        Some(self.shard(id)?).filter(|shard| shard.epoch == epoch).ok_or(Rejection::StaleEpoch(id))
    }

    /// Gives the shard a new epoch, which defeats every proposal made under the old one.
    fn advance(&mut self, id: ShardId) -> Result<&mut Shard, Rejection> {
        let shard = self.shards.get_mut(&id).ok_or(Rejection::UnknownShard(id))?;
        self.epoch += 1;
        shard.epoch = self.epoch;
        shard.handover_to = None;
        Ok(shard)
    }
}
