//! What one version of the topology tells a master.

use std::collections::BTreeSet;
use std::time::Duration;

use picket_control::topology::{ReplicationMode, Shard, Succession, Topology};
use picket_control::{Epoch, NodeId, ShardId};

use super::{Process, Reign};

#[derive(Clone, Debug)]
pub(super) struct View {
    pub shard: ShardId,
    pub reign: Reign,
    pub epoch: Epoch,
    pub replicas: BTreeSet<Process>,
    /// The replicas that may be promoted.
    pub in_sync: BTreeSet<Process>,
    /// Whether a member has left the set by restarting, and its disk still counts for a recovery.
    pub has_restarted: bool,
    pub successor: Option<NodeId>,
    /// Whether it is certain that no earlier master still serves.
    pub handed_over: bool,
    pub synchronous: bool,
    pub lease: Duration,
}

impl View {
    pub fn of(topology: &Topology, shard: &Shard) -> Self {
        let process = |node| Some(Process { node, incarnation: topology.nodes.get(&node)?.incarnation });
        Self {
            shard: shard.id,
            reign: Reign::of(shard),
            epoch: shard.epoch,
            replicas: shard.replicas.iter().copied().filter_map(process).collect(),
            in_sync: shard.in_sync_replicas().filter_map(process).collect(),
            has_restarted: !shard.restarted.is_empty(),
            successor: shard.handover_to,
            handed_over: matches!(shard.succession, Succession::Founded | Succession::Handover),
            synchronous: topology.policy.replication_mode == ReplicationMode::Sync,
            lease: topology.policy.lease(),
        }
    }
}
