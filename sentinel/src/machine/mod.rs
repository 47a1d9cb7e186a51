//! Everything that a sentinel decides, without sockets, clocks or Raft.
//!
//! Time is an argument, counted from any fixed start. The driver feeds [`Input`]s to
//! [`Machine::step`] and carries out the [`Output`]s. Any output may be lost: what still needs
//! doing is worked out again from the topology and proposed again.

pub mod detector;
pub mod events;
mod failover;
mod placement;
#[cfg(test)]
mod tests;
pub mod votes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use picket_control::api::Vitals;
use picket_control::topology::Policy;
use picket_control::{Change, ClusterId, Epoch, Incarnation, NodeId, ShardId, Topology};
use picket_proto::beat;

use self::detector::{Detector, Health, Signal};
use self::events::Event;
use self::votes::{SentinelId, Votes};

/// One run of one node. A vote against a run says nothing about the next.
pub type Run = (NodeId, Incarnation);

#[derive(Debug, Clone)]
pub struct Settings {
    /// The id to give the cluster if it has none.
    pub cluster_id: ClusterId,
    pub policy: Policy,
    /// How many down votes it takes; by default a majority.
    pub quorum: Option<usize>,
    /// How long a node may stay inside one command before it counts as down.
    pub busy_limit: Duration,
}

impl Settings {
    pub const DEFAULT_BUSY_LIMIT: Duration = Duration::from_secs(60);

    pub fn new(cluster_id: ClusterId, policy: Policy) -> Self {
        Self { cluster_id, policy, quorum: None, busy_limit: Self::DEFAULT_BUSY_LIMIT }
    }
}

#[derive(Debug, Clone)]
pub enum Input {
    /// Due every [`Machine::tick_interval`].
    Tick,
    Topology(Arc<Topology>),
    /// This sentinel's place in the Raft group.
    Group {
        is_leader: bool,
        voters: usize,
    },
    Pong(NodeId, Vitals),
    /// The run's address refuses connections, or another server answers there.
    Gone(Run),
    Ballot {
        from: SentinelId,
        down: BTreeSet<Run>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub enum Output {
    /// Ping every node of the topology.
    Ping,
    /// Publish this to the other sentinels.
    Ballot(BTreeSet<Run>),
    Propose(Change),
    Event(Event),
}

/// What this sentinel knows of a node's present run.
#[derive(Debug, Clone)]
pub struct Observation {
    incarnation: Incarnation,
    detector: Detector,
    pub vitals: Option<Vitals>,
    pub down_votes: usize,
    /// Since when a quorum has held it down.
    pub objectively_down: Option<Duration>,
}

impl Observation {
    pub fn is_subjectively_down(&self) -> bool {
        self.detector.health() == Health::Down
    }
}

pub struct Machine {
    settings: Settings,
    topology: Arc<Topology>,
    is_leader: bool,
    voters: usize,
    now: Duration,
    next_ping: Duration,
    nodes: BTreeMap<NodeId, Observation>,
    votes: Votes<Run>,
    /// Recent proposals, which are not repeated while they may be on their way.
    proposed: Vec<(Duration, Change)>,
    /// When the last node registered.
    last_arrival: Duration,
    /// Since when each of these shards could have been revived by accepting a loss.
    stranded: BTreeMap<(ShardId, Epoch), Duration>,
}

impl Machine {
    pub fn new(now: Duration, settings: Settings, topology: Arc<Topology>) -> Self {
        let mut machine = Self {
            settings,
            topology,
            is_leader: false,
            voters: usize::MAX,
            now,
            next_ping: now,
            nodes: BTreeMap::new(),
            votes: Votes::default(),
            proposed: Vec::new(),
            last_arrival: now,
            stranded: BTreeMap::new(),
        };
        machine.observe_new_runs();
        machine
    }

    pub fn tick_interval(&self) -> Duration {
        self.ping_interval() / 2
    }

    pub fn observation(&self, node: NodeId) -> Option<&Observation> {
        self.nodes.get(&node)
    }

    /// Whether that sentinel's ballots are arriving.
    pub fn hears(&self, sentinel: SentinelId) -> bool {
        self.votes.hears(sentinel)
    }

    pub fn quorum(&self) -> usize {
        self.settings.quorum.map_or(self.voters / 2 + 1, |quorum| quorum.min(self.voters).max(1))
    }

    pub fn step(&mut self, now: Duration, input: Input, out: &mut Vec<Output>) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.now, now));
        if gap > self.ping_interval() {
            self.signal_all(Signal::Paused(gap - self.tick_interval()), out);
        }
        let is_news = match input {
            Input::Tick => {
                self.tick(out);
                true
            }
            Input::Topology(topology) => self.adopt(topology, out),
            Input::Group { is_leader, voters } => {
                (self.is_leader, self.voters) = (is_leader, voters);
                self.proposed.clear();
                true
            }
            Input::Pong(node, vitals) => self.pong(node, vitals, out),
            Input::Gone(run) => self.signal(run, Signal::Gone, out),
            Input::Ballot { from, down } => self.votes.record(now, from, down),
        };
        if is_news {
            self.tally(out);
            self.lead(out);
        }
    }

    fn down_after(&self) -> Duration {
        self.topology.policy.down_after()
    }

    fn ping_interval(&self) -> Duration {
        (self.down_after() / 4).min(Duration::from_secs(1))
    }

    fn tick(&mut self, out: &mut Vec<Output>) {
        self.votes.expire(self.now, self.ping_interval() * 4);
        self.signal_all(Signal::Tick, out);
        if self.now >= self.next_ping {
            self.next_ping = self.now + beat::until_next(self.now, self.ping_interval());
            out.extend([Output::Ping, self.ballot()]);
        }
    }

    fn adopt(&mut self, topology: Arc<Topology>, out: &mut Vec<Output>) -> bool {
        if topology.version <= self.topology.version {
            return false;
        }
        let old = std::mem::replace(&mut self.topology, topology);
        out.extend(events::between(&old, &self.topology).into_iter().map(Output::Event));
        self.observe_new_runs();
        for shard in self.topology.shards.values().filter(|shard| shard.in_sync.is_empty()) {
            // Recovery compares what the members hold now that replication has stopped.
            if old.shards.get(&shard.id).is_none_or(|was| was.epoch != shard.epoch) {
                for member in shard.members() {
                    self.nodes.entry(member).and_modify(|seen| seen.vitals = None);
                }
            }
        }
        true
    }

    fn observe_new_runs(&mut self) {
        let known = &self.topology.nodes;
        self.nodes.retain(|id, seen| known.get(id).is_some_and(|node| node.incarnation == seen.incarnation));
        for node in known.values() {
            self.nodes.entry(node.id).or_insert_with(|| {
                self.last_arrival = self.now;
                let (incarnation, detector) = (node.incarnation, Detector::new(self.now));
                Observation { incarnation, detector, vitals: None, down_votes: 0, objectively_down: None }
            });
        }
    }

    fn pong(&mut self, node: NodeId, vitals: Vitals, out: &mut Vec<Output>) -> bool {
        let Some(seen) = self.nodes.get_mut(&node) else { return false };
        let run = (node, seen.incarnation);
        if vitals.incarnation < seen.incarnation {
            return false;
        }
        let is_stuck = Duration::from_millis(vitals.stalled_ms) > self.settings.busy_limit;
        if vitals.incarnation > seen.incarnation || is_stuck {
            return self.signal(run, Signal::Gone, out);
        }
        seen.vitals = Some(vitals);
        self.signal(run, Signal::Answered, out)
    }

    fn signal_all(&mut self, signal: Signal, out: &mut Vec<Output>) {
        let (topology, down_after) = (&self.topology, self.down_after());
        let mut changed = false;
        for (&node, seen) in &mut self.nodes {
            if seen.detector.step(self.now, down_after, signal) {
                out.push(Output::Event(events::about("+sdown", topology, node)));
                changed = true;
            }
        }
        if changed {
            out.push(self.ballot());
        }
    }

    fn signal(&mut self, (node, incarnation): Run, signal: Signal, out: &mut Vec<Output>) -> bool {
        let down_after = self.down_after();
        let Some(seen) = self.nodes.get_mut(&node).filter(|seen| seen.incarnation == incarnation) else {
            return false;
        };
        let was_down = seen.is_subjectively_down();
        let changed = seen.detector.step(self.now, down_after, signal);
        if was_down != seen.is_subjectively_down() {
            let channel = if was_down { "-sdown" } else { "+sdown" };
            out.extend([Output::Event(events::about(channel, &self.topology, node)), self.ballot()]);
        }
        changed
    }

    fn ballot(&self) -> Output {
        let down = self.nodes.iter().filter(|(_, seen)| seen.is_subjectively_down());
        Output::Ballot(down.map(|(&node, seen)| (node, seen.incarnation)).collect())
    }

    fn tally(&mut self, out: &mut Vec<Output>) {
        let quorum = self.quorum();
        for (&node, seen) in &mut self.nodes {
            let votes =
                self.votes.count(&(node, seen.incarnation)) + usize::from(seen.is_subjectively_down());
            seen.down_votes = votes;
            if (votes >= quorum) != seen.objectively_down.is_some() {
                seen.objectively_down = (votes >= quorum).then_some(self.now);
                out.extend(events::verdict(&self.topology, node, votes, quorum).map(Output::Event));
            }
        }
    }

    fn lead(&mut self, out: &mut Vec<Output>) {
        if !self.is_leader {
            self.stranded.clear();
            return;
        }
        let mut wanted = Vec::new();
        let Settings { cluster_id, policy, .. } = self.settings;
        if self.topology.cluster_id.is_none() || self.topology.configured != policy {
            wanted.push(Change::Configure { cluster_id, policy });
        }
        self.plan_failovers(&mut wanted);
        self.plan_marks(&mut wanted);
        self.plan_placement(&mut wanted);

        let patience = self.ping_interval();
        self.proposed.retain(|(at, _)| self.now.saturating_sub(*at) < patience);
        for change in wanted {
            if !self.proposed.iter().any(|(_, earlier)| *earlier == change) {
                self.proposed.push((self.now, change.clone()));
                out.push(Output::Propose(change));
            }
        }
    }

    /// Brings the topology's `down` flags in line with the votes.
    fn plan_marks(&self, wanted: &mut Vec<Change>) {
        for (node, seen) in self.topology.nodes.values().zip(self.nodes.values()) {
            let down = seen.objectively_down.is_some();
            if down != node.down && (down || seen.detector.health() == Health::Up) {
                wanted.push(Change::MarkDown { node: node.id, incarnation: node.incarnation, down });
            }
        }
    }

    /// How long a quorum has held the node down, if it does.
    fn down_for(&self, node: NodeId) -> Option<Duration> {
        Some(self.now.saturating_sub(self.nodes.get(&node)?.objectively_down?))
    }

    /// The vitals of a node that answers, that no quorum disputes, and that has read its files.
    fn settled_vitals(&self, node: NodeId) -> Option<&Vitals> {
        let seen = self.nodes.get(&node)?;
        let is_up = seen.detector.health() == Health::Up && seen.objectively_down.is_none();
        seen.vitals.as_ref().filter(|vitals| is_up && !vitals.loading)
    }
}
