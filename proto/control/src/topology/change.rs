//! The entries of the Raft log.

use serde::{Deserialize, Serialize};

use super::{
    Blob, MonitorChange, Policy, PolicyUpdate, Registration, Section, SlotSet, Succession, Topology,
};
use crate::{ClusterId, Epoch, Incarnation, MigrationId, NodeId, ShardId};

/// A proposal may be delivered twice, so each change is either conditional on an epoch or
/// harmless to repeat. Where a change names a `node` to hold slots or lead replicas, that is a
/// master, or a spare that thereby becomes the master of a new shard.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Change {
    /// The leader's configuration. The first one names the cluster.
    Configure {
        cluster_id: ClusterId,
        policy: Policy,
    },
    UpdatePolicy(PolicyUpdate),

    /// A higher incarnation is a restart, which voids mastership and in-sync membership.
    Register(Registration),
    MarkDown {
        node: NodeId,
        incarnation: Incarnation,
        down: bool,
    },
    Join {
        nodes: Vec<NodeId>,
    },
    /// Takes a replica or a slotless master out of the cluster. It stays registered.
    Forget {
        node: NodeId,
    },
    /// Drops the record of a node that is in no shard.
    Remove {
        node: NodeId,
    },

    /// Makes the first shards out of spares, each master first, and splits the slots evenly.
    Form {
        shards: Vec<Vec<NodeId>>,
    },
    /// Makes `node` the master of a shard without slots.
    CreateShard {
        node: NodeId,
    },
    /// Dissolves a shard without slots into spares.
    RemoveShard {
        shard: ShardId,
    },
    /// Makes a spare, a replica or a lone slotless master a replica of `master`.
    Replicate {
        node: NodeId,
        master: NodeId,
    },
    /// Adds a spare to a shard, in place of `replacing` if that is given.
    AddReplica {
        shard: ShardId,
        epoch: Epoch,
        node: NodeId,
        replacing: Option<NodeId>,
    },
    /// Makes a replica a spare.
    RemoveReplica {
        shard: ShardId,
        epoch: Epoch,
        node: NodeId,
    },

    /// The master names the runs of its replicas that it waits for. The epoch advances even if
    /// the set stays the same, so this also fences a proposal whose outcome is unknown.
    SetInSync {
        shard: ShardId,
        epoch: Epoch,
        replicas: Vec<(NodeId, Incarnation)>,
    },
    /// Asks the master for a planned switch, to the best in-sync replica unless one is named.
    RequestHandover {
        shard: ShardId,
        epoch: Epoch,
        to: Option<NodeId>,
    },
    /// A new master. `succession` says on what grounds, and those grounds are checked. The master
    /// itself proposes [`Succession::Handover`], once it has stopped serving and `node` has all.
    Promote {
        shard: ShardId,
        epoch: Epoch,
        node: NodeId,
        succession: Succession,
    },

    /// Claims slots that have no owner.
    AddSlots {
        node: NodeId,
        slots: SlotSet,
    },
    /// Leaves slots without an owner.
    DeleteSlots {
        slots: SlotSet,
    },
    SetMigrating {
        slot: u16,
        node: NodeId,
        target: NodeId,
    },
    SetImporting {
        slot: u16,
        node: NodeId,
        source: NodeId,
    },
    /// Clears the key-by-key markers that the node's shard has on a slot.
    SetStable {
        slot: u16,
        node: NodeId,
    },
    /// Ends a key-by-key move: gives the slot to `node` and clears every marker on it.
    /// In version `seen`, the slot's other holders were found to have none of its keys.
    AssignSlot {
        slot: u16,
        node: NodeId,
        seen: u64,
    },

    /// Starts moving slots of one shard to `target`. A change of either master aborts the move.
    StartMigration {
        id: MigrationId,
        slots: SlotSet,
        target: NodeId,
    },
    /// Flips ownership, if both shards are as they were when the target held everything.
    CommitMigration {
        id: MigrationId,
        source_epoch: Epoch,
        target_epoch: Epoch,
    },
    AbortMigration {
        id: MigrationId,
        reason: String,
    },

    /// Sets entries of the shared state, or deletes those given `None`, in one step.
    Share {
        section: Section,
        clear: bool,
        entries: Vec<(String, Option<Blob>)>,
    },

    /// Concerns a standalone master, and nothing of the cluster.
    Monitor {
        name: String,
        change: MonitorChange,
    },
}

/// Why a change was not made.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "kebab-case")]
pub enum Rejection {
    #[error("{0} changed since the request was made")]
    StaleEpoch(ShardId),
    #[error("node {0} has restarted since the request was made")]
    StaleIncarnation(NodeId),
    #[error("Unknown node {0}")]
    UnknownNode(NodeId),
    #[error("there is no {0}")]
    UnknownShard(ShardId),
    #[error("migration {0} is not running")]
    NotRunning(MigrationId),
    #[error("node {0} is not a master")]
    NotMaster(NodeId),
    #[error("node {0} is not a replica of that shard")]
    NotReplica(NodeId),
    #[error("node {0} is not a spare")]
    NotSpare(NodeId),
    #[error("node {0} is not in sync")]
    NotInSync(NodeId),
    #[error("{0} has no in-sync replica that can take over")]
    NoSuccessor(ShardId),
    #[error("{0} has no serving master")]
    NoMaster(ShardId),
    #[error("{0} holds or is receiving slots, which would be left without an owner")]
    HoldsSlots(ShardId),
    #[error("Slot {0} is already busy")]
    SlotBusy(u16),
    #[error("slot {0} is being moved already")]
    SlotMoving(u16),
    #[error("{0}")]
    Invalid(String),
}

impl Topology {
    /// Makes the change and counts a new version, or rejects it and changes nothing.
    pub fn apply(&mut self, change: Change) -> Result<(), Rejection> {
        match change {
            Change::Configure { cluster_id, policy } => self.configure(cluster_id, policy),
            _ if self.cluster_id.is_none() => Err(Rejection::Invalid("the cluster has no id yet".into())),
            Change::UpdatePolicy(update) => self.update_policy(update),
            Change::Register(registration) => self.register(registration),
            Change::MarkDown { node, incarnation, down } => self.mark_down(node, incarnation, down),
            Change::Join { nodes } => self.join(&nodes),
            Change::Forget { node } => self.forget(node),
            Change::Remove { node } => self.remove(node),
            Change::Form { shards } => self.form(&shards),
            Change::CreateShard { node } => self.shard_led_by(node).map(drop),
            Change::RemoveShard { shard } => self.remove_shard(shard),
            Change::Replicate { node, master } => self.replicate(node, master),
            Change::AddReplica { shard, epoch, node, replacing } => {
                self.add_replica(shard, epoch, node, replacing)
            }
            Change::RemoveReplica { shard, epoch, node } => self.remove_replica(shard, epoch, node),
            Change::SetInSync { shard, epoch, replicas } => self.set_in_sync(shard, epoch, &replicas),
            Change::RequestHandover { shard, epoch, to } => self.request_handover(shard, epoch, to),
            Change::Promote { shard, epoch, node, succession } => {
                self.promote(shard, epoch, node, succession)
            }
            Change::AddSlots { node, slots } => self.add_slots(node, &slots),
            Change::DeleteSlots { slots } => self.delete_slots(&slots),
            Change::SetMigrating { slot, node, target } => self.set_migrating(slot, node, target),
            Change::SetImporting { slot, node, source } => self.set_importing(slot, node, source),
            Change::SetStable { slot, node } => self.set_stable(slot, node),
            Change::AssignSlot { slot, node, seen } => self.assign_slot(slot, node, seen),
            Change::StartMigration { id, slots, target } => self.start_migration(id, slots, target),
            Change::CommitMigration { id, source_epoch, target_epoch } => {
                self.commit_migration(id, source_epoch, target_epoch)
            }
            Change::AbortMigration { id, reason } => self.abort_migration(id, &reason),
            Change::Share { section, clear, entries } => self.shared.update(section, clear, entries),
            Change::Monitor { name, change } => self.monitors.apply(name, change),
        }?;
        self.version += 1;
        Ok(())
    }
}
