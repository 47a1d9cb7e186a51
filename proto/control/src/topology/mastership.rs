//! Changes to a shard's master and in-sync set: the rules that keep acknowledged writes.

use super::{Rejection, Shard, Succession, Topology};
use crate::{Epoch, Incarnation, NodeId, ShardId};

impl Topology {
    /// The in-sync replica that a planned switch should go to.
    pub fn preferred_successor(&self, shard: &Shard) -> Option<NodeId> {
        let replicas = shard.in_sync_replicas().filter_map(|id| self.nodes.get(&id));
        let able = replicas.filter(|node| !node.down && node.priority != 0);
        able.min_by_key(|node| (node.priority, node.id)).map(|node| node.id)
    }

    /// A restarted node may have come back with less than it had, so it vouches for nothing.
    pub(super) fn void_membership(&mut self, id: ShardId, node: NodeId) -> Result<(), Rejection> {
        let shard = self.advance(id)?;
        if shard.in_sync.remove(&node) {
            shard.restarted.insert(node);
        }
        if shard.master == node {
            self.abort_migrations_of(id, "a master restarted");
        }
        Ok(())
    }

    pub(super) fn set_in_sync(
        &mut self,
        id: ShardId,
        epoch: Epoch,
        replicas: &[(NodeId, Incarnation)],
    ) -> Result<(), Rejection> {
        let shard = self.shard_at(id, epoch)?;
        let master = shard.serving_master().ok_or(Rejection::NoMaster(id))?;
        for &(node, incarnation) in replicas {
            if !shard.replicas.contains(&node) {
                return Err(Rejection::NotReplica(node));
            }
            if self.node(node)?.incarnation != incarnation {
                return Err(Rejection::StaleIncarnation(node));
            }
        }
        let shard = self.advance(id)?;
        shard.in_sync = replicas.iter().map(|&(node, _)| node).chain([master]).collect();
        // The master has outlived those restarts, and goes on past what their disks hold.
        shard.restarted.clear();
        Ok(())
    }

    pub(super) fn request_handover(
        &mut self,
        id: ShardId,
        epoch: Epoch,
        to: Option<NodeId>,
    ) -> Result<(), Rejection> {
        let shard = self.shard_at(id, epoch)?;
        let to = to.or_else(|| self.preferred_successor(shard)).ok_or(Rejection::NoSuccessor(id))?;
        self.check_grounds(shard, to, Succession::Handover)?;
        self.shard_mut(id)?.handover_to = Some(to);
        Ok(())
    }

    pub(super) fn promote(
        &mut self,
        id: ShardId,
        epoch: Epoch,
        node: NodeId,
        succession: Succession,
    ) -> Result<(), Rejection> {
        self.check_grounds(self.shard_at(id, epoch)?, node, succession)?;
        self.node_mut(node)?.shard = Some(id);
        let version = self.version + 1;
        let shard = self.advance(id)?;
        shard.tenure_version = version;
        let former = std::mem::replace(&mut shard.master, node);
        shard.replicas.insert(former);
        shard.replicas.remove(&node);
        shard.master_epoch = shard.epoch;
        shard.succession = succession;
        match succession {
            // Even a failed master stays in the set until its successor drops it. The successor
            // may have restarted unnoticed, and then the others are still the good copies.
            Succession::Failover | Succession::Handover => {}
            _ => {
                shard.in_sync = [node].into();
                shard.restarted.clear();
            }
        }
        self.abort_migrations_of(id, "a master changed");
        Ok(())
    }

    fn check_grounds(&self, shard: &Shard, node: NodeId, succession: Succession) -> Result<(), Rejection> {
        let is_member = self.node(node)?.shard == Some(shard.id);
        match succession {
            Succession::Founded => Err(Rejection::Invalid("a shard is founded only once".into())),
            Succession::Handover if shard.serving_master().is_none() => Err(Rejection::NoMaster(shard.id)),
            Succession::Handover | Succession::Failover if !shard.replicas.contains(&node) => {
                Err(Rejection::NotReplica(node))
            }
            Succession::Handover | Succession::Failover if !shard.in_sync.contains(&node) => {
                Err(Rejection::NotInSync(node))
            }
            Succession::Handover | Succession::Failover => Ok(()),
            Succession::Recovery { .. } if !shard.in_sync.is_empty() => {
                Err(Rejection::Invalid("an in-sync copy has not restarted".into()))
            }
            Succession::Recovery { .. } if !shard.restarted.contains(&node) => {
                Err(Rejection::NotInSync(node))
            }
            Succession::Recovery { .. } => Ok(()),
            Succession::Forced if is_member => Ok(()),
            Succession::Forced => self.check_spare(node),
        }
    }
}
