//! Raft, reduced to what it guarantees: one log, which only a leader with a majority can extend.

use std::sync::Arc;
use std::time::Duration;

use picket_control::topology::Shard;
use picket_control::{Change, Topology};
use rand::seq::IteratorRandom;

use crate::data::{KEYS, slot_of};
use crate::message::Message;
use crate::network::{Host, Input};
use crate::world::World;
use crate::{Sabotage, Violation};

#[derive(Default)]
pub struct Consensus {
    pub committed: Arc<Topology>,
    pub leader: Option<usize>,
    election_at: Option<Duration>,
    is_flushing: bool,
}

impl World {
    /// Elects a leader if there is none with a majority, and has the leader reach its followers.
    pub(crate) fn heartbeat(&mut self) {
        let Some(leader) = self.consensus.leader.filter(|&leader| self.has_majority(leader)) else {
            return self.hold_election();
        };
        self.consensus.election_at = None;
        for follower in self.reached_by(leader).collect::<Vec<_>>() {
            if let Some(sentinel) = &mut self.sentinels[follower] {
                sentinel.hear_leader(leader, &self.consensus.committed, &mut self.net);
            }
        }
    }

    fn hold_election(&mut self) {
        let timeout = self.net.now + self.net.random_span(850..1100);
        if *self.consensus.election_at.get_or_insert(timeout) <= self.net.now {
            let able: Vec<_> = (0..self.sentinels.len()).filter(|&index| self.has_majority(index)).collect();
            self.consensus.leader = able.into_iter().choose(&mut self.net.rng);
            self.consensus.election_at = None;
            self.trace(format_args!("sentinel {:?} leads", self.consensus.leader));
        }
    }

    /// Appends `change` to the log, if `proposer` really is in a position to.
    pub(crate) fn commit(&mut self, proposer: usize, mut change: Change) -> Result<(), Violation> {
        if self.consensus.leader != Some(proposer) || !self.has_majority(proposer) {
            return Ok(());
        }
        if self.scenario.sabotage == Some(Sabotage::NoEpochCheck)
            && let Change::SetInSync { shard, epoch, .. } | Change::Promote { shard, epoch, .. } = &mut change
        {
            *epoch = self.consensus.committed.shards[shard].epoch;
        }
        if let (Some(Sabotage::LateAssign), Change::AssignSlot { seen, .. }) =
            (self.scenario.sabotage, &mut change)
        {
            *seen = u64::MAX;
        }
        if Arc::make_mut(&mut self.consensus.committed).apply(change.clone()).is_err() {
            return Ok(());
        }
        self.trace(format_args!("commit {change:?}"));
        let topology = self.consensus.committed.clone();
        if let Change::Promote { shard, succession, .. } = change
            && self.scenario.sabotage != Some(Sabotage::Async)
            && succession.may_have_lost_data(topology.policy.replication_mode)
        {
            self.excuse(&topology.shards[&shard])?;
        }
        if !std::mem::replace(&mut self.consensus.is_flushing, true) {
            let done = self.net.now + self.net.random_span(1..5);
            self.net.schedule(done, Host::Sentinel(proposer), Input::Flushed);
        }
        Ok(())
    }

    /// Makes known, as one version, everything that was committed during the write to disk.
    pub(crate) fn flushed(&mut self, sentinel: usize) {
        self.consensus.is_flushing = false;
        if self.consensus.leader == Some(sentinel)
            && self.has_majority(sentinel)
            && let Some(leader) = &mut self.sentinels[sentinel]
        {
            leader.tell_others(&Message::Topology(self.consensus.committed.clone()), &mut self.net);
            leader.adopt(&self.consensus.committed, &mut self.net);
        }
    }

    fn excuse(&mut self, shard: &Shard) -> Result<(), Violation> {
        let holds = |slot| shard.slots.contains(slot) || shard.importing.contains_key(&slot);
        (0..KEYS).filter(|&key| holds(slot_of(key))).for_each(|key| self.oracle.excuse(key));
        if self.scenario.durable { Err(Violation::NeedlessLoss) } else { Ok(()) }
    }

    fn has_majority(&self, sentinel: usize) -> bool {
        self.reached_by(sentinel).count() > self.sentinels.len() / 2
    }

    fn reached_by(&self, sentinel: usize) -> impl Iterator<Item = usize> {
        let from = Host::Sentinel(sentinel);
        (0..self.sentinels.len()).filter(move |&other| {
            let to = Host::Sentinel(other);
            self.is_running(from) && self.is_running(to) && self.net.connects(from, to)
        })
    }
}
