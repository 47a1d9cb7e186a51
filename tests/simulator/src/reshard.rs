//! An operator's tool that moves a slot key by key, and takes the move up again wherever a fault leaves it.

use std::time::Duration;

use picket_control::topology::Shard;
use picket_control::{Change, ShardId};
use picket_replication::Position;
use rand::Rng;

use crate::data::slot_of;
use crate::message::Message;
use crate::network::Host;
use crate::node::{Node, host_of};
use crate::world::World;

const MIGRATE_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Reshard {
    pub key: usize,
    target: ShardId,
    transfer: Option<Transfer>,
}

/// A `MIGRATE` whose source waits for the target to confirm its copy.
#[derive(Clone, Copy)]
struct Transfer {
    source: (usize, Position),
    target: (usize, Position),
    deadline: Duration,
}

impl Reshard {
    pub fn new(key: usize, target: ShardId) -> Self {
        Self { key, target, transfer: None }
    }

    /// A node runs nothing else during a `MIGRATE`.
    pub fn blocks(&self, node: usize) -> bool {
        self.transfer.is_some_and(|transfer| transfer.source.0 == node)
    }
}

impl World {
    pub(crate) fn step_reshard(&mut self) {
        let Some(Reshard { key, target, transfer }) = self.reshard.take() else { return };
        let topology = self.consensus.committed.clone();
        let (Some(source), Some(to)) = (topology.owner(slot_of(key)), topology.shards.get(&target)) else {
            return;
        };
        if source.id != target {
            let transfer = match transfer {
                Some(transfer) => self.await_transfer(key, transfer),
                None => self.next_step(key, source, to),
            };
            self.reshard = Some(Reshard { key, target, transfer });
        }
    }

    fn next_step(&mut self, key: usize, source: &Shard, target: &Shard) -> Option<Transfer> {
        let slot = slot_of(key);
        let change = if !target.importing.contains_key(&slot) {
            Change::SetImporting { slot, node: target.master, source: source.master }
        } else if !source.migrating.contains_key(&slot) {
            Change::SetMigrating { slot, node: source.master, target: target.master }
        } else {
            let (from, node) = self.running_master(source)?;
            node.migrates(key, &self.net)?;
            if node.value(key) != 0 {
                return self.start_transfer(key, from, target);
            }
            let seen = self.consensus.committed.version;
            node.has_settled(key).then_some(Change::AssignSlot { slot, node: target.master, seen })?
        };
        // Whatever the weather does to it, it may arrive late and more than once.
        let sentinel = Host::Sentinel(self.net.rng.random_range(0..self.sentinels.len()));
        self.net.send(sentinel, sentinel, Message::Propose(change));
        None
    }

    fn start_transfer(&mut self, key: usize, from: usize, target: &Shard) -> Option<Transfer> {
        let (to, node) = self.running_master(target)?;
        if !node.serves_asking(key, &self.net) || !self.net.connects(Host::Node(from), Host::Node(to)) {
            return None;
        }
        let (version, source) = self.nodes[from].as_ref().map(|node| (node.value(key), node.position()))?;
        self.trace(format_args!("node {from} sends key {key} to node {to}"));
        let node = self.nodes[to].as_mut()?;
        node.write_unasked(key, version, &mut self.net);
        let deadline = self.net.now + MIGRATE_TIMEOUT;
        Some(Transfer { source: (from, source), target: (to, node.position()), deadline })
    }

    /// Deletes the source's key once its copy has committed. Returns the transfer while it goes on.
    fn await_transfer(&mut self, key: usize, transfer: Transfer) -> Option<Transfer> {
        let Transfer { source: (from, began), target: (to, copied), deadline } = transfer;
        let is_confirmed = self.nodes[to].as_ref().is_some_and(|node| node.has_committed(copied))
            && self.is_running(Host::Node(from))
            && self.net.connects(Host::Node(from), Host::Node(to));
        let source = self.nodes[from].as_mut().filter(|node| node.leads(began))?;
        if is_confirmed {
            source.write_unasked(key, 0, &mut self.net);
        }
        (!is_confirmed && self.net.now < deadline).then_some(transfer)
    }

    fn running_master(&self, shard: &Shard) -> Option<(usize, &Node)> {
        let host = host_of(&self.consensus.committed, shard.master);
        let Host::Node(index) = host else { return None };
        self.nodes[index].as_ref().filter(|_| self.is_running(host)).map(|node| (index, node))
    }
}

/// The histories that the safeguards exist for, which random faults seldom find.
#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Failure, Sabotage, Scenario, Violation};

    const KEY: usize = 0;

    /// A cluster in which the key has a value, with the key's shard and the other one.
    fn two_shards(sabotage: Option<Sabotage>) -> Result<(World, [Shard; 2]), Failure> {
        let mut world =
            World::new(Scenario { shards: 2, replicas: 1, spares: 0, sabotage, ..Scenario::from_seed(0) });
        world.settle()?;
        world.observe(Duration::from_secs(2))?;
        let shards: Vec<_> = world.consensus.committed.shards.values().cloned().collect();
        assert!(shards[0].slots.contains(slot_of(KEY)));
        Ok((world, shards.try_into().unwrap()))
    }

    /// The source is cut off from its replica just before it deletes the key that it has sent.
    fn lose_the_deletion(sabotage: Option<Sabotage>) -> Result<(), Failure> {
        let (mut world, shards) = two_shards(sabotage)?;
        let [source, target] =
            shards.each_ref().map(|shard| host_of(&world.consensus.committed, shard.master));
        world.reshard = Some(Reshard::new(KEY, shards[1].id));
        while world.reshard.as_ref().unwrap().transfer.is_none() {
            world.advance()?;
        }
        let others = world.hosts().into_iter().filter(|host| *host != target);
        world.net.cuts.extend(others.flat_map(|other| [(source, other), (other, source)]));
        while world.reshard.as_ref().unwrap().transfer.is_some() {
            world.advance()?;
        }
        world.operate(KEY, true).map_err(|cause| world.failure(cause))?;
        world.observe(Duration::from_secs(3))?;
        world.net.cuts.clear();
        world.settle()
    }

    /// The slot moves away and back. Only now does a copy of the first move's last step arrive.
    fn assign_too_late(sabotage: Option<Sabotage>) -> Result<(), Failure> {
        let (mut world, [home, away]) = two_shards(sabotage)?;
        let seen = world.consensus.committed.version;
        for shard in [&away, &home] {
            world.reshard = Some(Reshard::new(KEY, shard.id));
            world.settle()?;
        }
        let leader = Host::Sentinel(world.consensus.leader.unwrap());
        let late = Change::AssignSlot { slot: slot_of(KEY), node: away.master, seen };
        world.net.send(leader, leader, Message::Propose(late));
        world.observe(Duration::from_secs(1))?;
        world.settle()
    }

    #[test]
    fn ask_must_wait_for_the_deletion_to_commit() {
        assert_eq!(lose_the_deletion(None), Ok(()));
        let failure = lose_the_deletion(Some(Sabotage::EarlyAsk)).unwrap_err();
        assert_eq!(failure.violation, Violation::LostWrite { key: KEY });
    }

    #[test]
    fn a_late_assignment_must_be_refused() {
        assert_eq!(assign_too_late(None), Ok(()));
        let failure = assign_too_late(Some(Sabotage::LateAssign)).unwrap_err();
        assert_ne!(failure.violation, Violation::NoConvergence);
    }
}
