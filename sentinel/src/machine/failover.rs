//! Who takes over a shard whose master is down or has restarted.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use picket_control::topology::{Shard, Succession};
use picket_control::{Change, NodeId, Rejection, ShardId};

use super::Machine;

/// Before a loss is accepted unasked, a better copy gets this many `down-after`s to come back.
const LOSS_PATIENCE: u32 = 3;

fn promotion(shard: &Shard, node: NodeId, succession: Succession) -> Change {
    Change::Promote { shard: shard.id, epoch: shard.epoch, node, succession }
}

impl Machine {
    /// The promotion that revives a shard at the least loss, for an operator who accepts one.
    pub fn accept_data_loss(&self, id: ShardId) -> Result<Change, Rejection> {
        let shard = self.topology.shards.get(&id).ok_or(Rejection::UnknownShard(id))?;
        if !self.needs_master(shard) {
            return Err(Rejection::Invalid(format!(
                "{id} has a serving master, so there is no loss to accept"
            )));
        }
        let nothing_left = || Rejection::Invalid(format!("no member of {id} is up, and there is no spare"));
        self.safe_promotion(shard).or_else(|| self.forced_promotion(shard)).ok_or_else(nothing_left)
    }

    pub(super) fn plan_failovers(&mut self, wanted: &mut Vec<Change>) {
        let mut stranded = BTreeMap::new();
        for shard in self.topology.shards.values().filter(|shard| self.needs_master(shard)) {
            if let Some(change) = self.safe_promotion(shard) {
                wanted.push(change);
            } else if self.topology.policy.accepts_data_loss()
                && self.is_past_hope(shard)
                && let Some(change) = self.forced_promotion(shard)
            {
                let key = (shard.id, shard.epoch);
                let since = self.stranded.get(&key).copied().unwrap_or(self.now);
                stranded.insert(key, since);
                if self.now.saturating_sub(since) >= self.down_after() * LOSS_PATIENCE {
                    wanted.push(change);
                }
            }
        }
        self.stranded = stranded;
    }

    fn needs_master(&self, shard: &Shard) -> bool {
        shard.serving_master().is_none_or(|master| self.down_for(master).is_some())
    }

    /// Whether there is nothing to gain by waiting for a copy that is alive.
    fn is_past_hope(&self, shard: &Shard) -> bool {
        let is_down = |node: &NodeId| self.down_for(*node).is_some();
        shard.in_sync.iter().all(is_down)
            && shard.restarted.iter().all(|node| is_down(node) || self.settled_vitals(*node).is_some())
    }

    fn safe_promotion(&self, shard: &Shard) -> Option<Change> {
        if shard.in_sync.is_empty() { self.recovery(shard) } else { self.failover(shard) }
    }

    /// Any in-sync replica holds every acknowledged write, so the order is only a preference.
    fn failover(&self, shard: &Shard) -> Option<Change> {
        let replicas = shard.in_sync_replicas().filter_map(|id| self.topology.nodes.get(&id));
        let able = replicas.filter(|node| node.priority != 0 && self.down_for(node.id).is_none());
        // One that is marked down has to be heard from, not merely missing from expired ballots.
        let able = able.filter(|node| !node.down || self.settled_vitals(node.id).is_some());
        let best = able.min_by_key(|node| {
            let vitals = self.settled_vitals(node.id);
            (vitals.is_none(), node.priority, Reverse(vitals.map(|vitals| vitals.offset)), node.id)
        })?;
        Some(promotion(shard, best.id, Succession::Failover))
    }

    /// Every in-sync copy restarted: once all have read their files, the one with most wins.
    fn recovery(&self, shard: &Shard) -> Option<Change> {
        let copies = shard.restarted.iter().map(|&node| Some((node, self.settled_vitals(node)?)));
        let copies: Vec<_> = copies.collect::<Option<_>>()?;
        let (best, vitals) = copies.iter().max_by_key(|(node, vitals)| {
            (vitals.offset, vitals.keys > 0, *node == shard.master, Reverse(*node))
        })?;
        // An empty master would wipe a member that fell out of sync but still has most of the data.
        let may_hold_data = |node| self.settled_vitals(node).is_none_or(|vitals| vitals.keys > 0);
        let came_back_empty = vitals.offset == 0 && vitals.keys == 0 && !vitals.intact;
        if came_back_empty && shard.members().any(may_hold_data) {
            return None;
        }
        let intact = copies.iter().all(|(_, vitals)| vitals.intact);
        Some(promotion(shard, *best, Succession::Recovery { intact }))
    }

    fn forced_promotion(&self, shard: &Shard) -> Option<Change> {
        let members = shard.members().filter_map(|node| Some((node, self.settled_vitals(node)?)));
        let best = members.max_by_key(|(node, vitals)| {
            (shard.in_sync.contains(node), vitals.keys > 0, vitals.offset, Reverse(*node))
        });
        let spare = || self.available_spares().next().map(|spare| spare.id);
        let node = best.map(|(node, _)| node).or_else(spare)?;
        let is_in_sync = shard.in_sync.contains(&node);
        Some(promotion(shard, node, if is_in_sync { Succession::Failover } else { Succession::Forced }))
    }
}
