//! Which node goes where: the first layout, and replacements for replicas that stay dead.

use std::collections::{BTreeMap, BTreeSet};

use picket_control::topology::{Node, Shard};
use picket_control::{Address, Change, NodeId};

use super::Machine;

// Waits, as multiples of `down-after-milliseconds`.
/// For further nodes, when there are enough for the masters but not for all replicas.
const FORMATION_PATIENCE: u32 = 10;
/// For a dead replica, which resumes far more cheaply than a spare is filled.
const REPLACEMENT_PATIENCE: u32 = 10;
/// For a dead node that no shard needs, before its record goes.
const REMOVAL_PATIENCE: u32 = 60;

impl Machine {
    pub(super) fn plan_placement(&self, wanted: &mut Vec<Change>) {
        let dead = self.given_up_on(REMOVAL_PATIENCE);
        wanted.extend(dead.iter().filter_map(|&node| self.removal(node, &dead)));
        match self.topology.policy.shards {
            Some(shards) if self.topology.shards.is_empty() => wanted.extend(self.formation(shards as usize)),
            Some(_) => self.plan_healing(wanted),
            None => {}
        }
    }

    /// Nothing is lost by dropping a dead spare, or a dead replica of a shard that has enough others.
    fn removal(&self, node: NodeId, dead: &BTreeSet<NodeId>) -> Option<Change> {
        let Some(shard) = self.topology.shard_of(node) else { return Some(Change::Remove { node }) };
        let policy = self.topology.policy;
        let has_enough =
            policy.shards.is_some() && shard.replicas.difference(dead).count() >= policy.replicas as usize;
        let is_surplus = has_enough && shard.replicas.contains(&node) && self.topology.is_served(shard);
        is_surplus.then_some(Change::RemoveReplica { shard: shard.id, epoch: shard.epoch, node })
    }

    pub(super) fn available_spares(&self) -> impl Iterator<Item = &Node> {
        self.topology.spares().filter(|spare| self.settled_vitals(spare.id).is_some())
    }

    /// Nodes that have been down for long, or whose address another node has taken for good.
    fn given_up_on(&self, patience: u32) -> BTreeSet<NodeId> {
        let down: Vec<_> = self.topology.nodes.values().filter(|node| node.down).collect();
        if down.is_empty() {
            return BTreeSet::new();
        }
        let live = self.topology.nodes.values().filter(|node| self.settled_vitals(node.id).is_some());
        let taken: BTreeSet<&Address> = live.map(|node| &node.address).collect();
        let is_lost = |node: &&Node| {
            let patience = if taken.contains(&node.address) { 1 } else { patience };
            self.down_for(node.id).is_some_and(|time| time >= self.down_after() * patience)
        };
        down.into_iter().filter(is_lost).map(|node| node.id).collect()
    }

    fn formation(&self, shards: usize) -> Option<Change> {
        let spares: Vec<&Node> = self.available_spares().collect();
        let wanted = shards * (1 + self.topology.policy.replicas as usize);
        let has_waited = self.now.saturating_sub(self.last_arrival) >= self.down_after() * FORMATION_PATIENCE;
        let is_ready = spares.len() >= wanted || (spares.len() >= shards && has_waited);
        is_ready.then(|| Change::Form { shards: lay_out(spares, shards, wanted) })
    }

    fn plan_healing(&self, wanted: &mut Vec<Change>) {
        let mut spares: Vec<&Node> = self.available_spares().collect();
        if spares.is_empty() {
            return;
        }
        let (topology, lost) = (&self.topology, self.given_up_on(REPLACEMENT_PATIENCE));
        let kept = |shard: &Shard| shard.replicas.iter().filter(|replica| !lost.contains(replica)).count();
        let is_short =
            |shard: &&Shard| topology.is_served(shard) && kept(shard) < topology.policy.replicas as usize;
        let mut short: Vec<&Shard> = topology.shards.values().filter(is_short).collect();
        short.sort_by_key(|shard| (shard.slots.is_empty(), kept(shard)));
        for shard in short {
            let members = shard.members().filter(|member| !lost.contains(member));
            let members: Vec<&Node> = members.filter_map(|member| topology.nodes.get(&member)).collect();
            let Some(node) = take_farthest(&mut spares, &members) else { return };
            let replacing = shard.replicas.iter().copied().find(|replica| lost.contains(replica));
            wanted.push(Change::AddReplica { shard: shard.id, epoch: shard.epoch, node: node.id, replacing });
        }
    }
}

/// Takes the candidate that shares a zone, and then a machine, with the fewest of `others`.
fn take_farthest<'a>(candidates: &mut Vec<&'a Node>, others: &[&Node]) -> Option<&'a Node> {
    let closeness = |node: &'a Node| {
        let zone = others.iter().filter(|other| other.zone == node.zone).count();
        let machine = others.iter().filter(|other| other.machine == node.machine).count();
        (zone, machine, &node.address)
    };
    let index = (0..candidates.len()).min_by_key(|&index| closeness(candidates[index]))?;
    Some(candidates.remove(index))
}

/// Lays up to `wanted` nodes out as shards, each with its master first.
fn lay_out(mut nodes: Vec<&Node>, shards: usize, wanted: usize) -> Vec<Vec<NodeId>> {
    fn place(node: &Node) -> impl Ord + '_ {
        (&node.zone, &node.machine, &node.address)
    }
    nodes.sort_by_key(|node| place(node));
    // Taking turns among machines, and then among zones, leaves the spares where nodes are plenty.
    let mut nodes = take_turns(take_turns(nodes, |node| &node.machine), |node| &node.zone);
    nodes.truncate(wanted);
    // Dealing neighbours out like cards puts them in different shards wherever that is possible.
    nodes.sort_by_key(|node| place(node));
    let mut masters = Vec::new();
    let deal = |shard: usize| {
        let mut members: Vec<&Node> = nodes.iter().copied().skip(shard).step_by(shards).collect();
        let master = take_farthest(&mut members, &masters);
        masters.extend(master);
        master.into_iter().chain(members).map(|node| node.id).collect()
    };
    (0..shards).map(deal).collect()
}

/// Orders nodes so that each group's first comes before any group's second, and so on.
fn take_turns<'a, G: Ord>(nodes: Vec<&'a Node>, group: impl Fn(&'a Node) -> G) -> Vec<&'a Node> {
    let mut seen = BTreeMap::new();
    let turn = |node: &'a Node| (*seen.entry(group(node)).and_modify(|turn| *turn += 1).or_insert(0), node);
    let mut turns: Vec<(usize, &Node)> = nodes.into_iter().map(turn).collect();
    turns.sort_by_key(|(turn, _)| *turn);
    turns.into_iter().map(|(_, node)| node).collect()
}
