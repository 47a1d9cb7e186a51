//! The hosts, the loop that delivers their inputs, and the clients.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use picket_control::topology::{Policy, ReplicationMode};
use picket_control::{ClusterId, Incarnation, Topology};
use picket_replication::shard::renewal_interval;
use picket_sentinel::machine::Settings;
use rand::Rng;

use crate::consensus::Consensus;
use crate::data::{KEYS, slot_of};
use crate::message::Message;
use crate::network::{Clock, Host, Input, Network, Traffic};
use crate::node::{Disk, Hardware, Node, host_of};
use crate::oracle::Oracle;
use crate::reshard::Reshard;
use crate::sentinel::Sentinel;
use crate::{Failure, Sabotage, Scenario, Violation};

const HEALING_DEADLINE: Duration = Duration::from_secs(20);

pub struct World {
    pub(crate) scenario: Scenario,
    pub(crate) net: Network,
    pub(crate) oracle: Oracle,
    pub(crate) consensus: Consensus,
    /// `None` where the process is dead.
    pub(crate) nodes: Vec<Option<Node>>,
    pub(crate) sentinels: Vec<Option<Sentinel>>,
    pub(crate) paused_until: BTreeMap<Host, Duration>,
    pub(crate) disks: BTreeMap<usize, Disk>,
    pub(crate) logs: BTreeMap<usize, Arc<Topology>>,
    pub(crate) reshard: Option<Reshard>,
    clocks: BTreeMap<Host, Clock>,
    origin: Instant,
    last_incarnation: Incarnation,
}

impl World {
    pub fn new(scenario: Scenario) -> Self {
        let nodes = scenario.shards * (1 + scenario.replicas) + scenario.spares;
        let mut world = Self {
            scenario,
            net: Network::new(scenario.seed),
            oracle: Oracle::default(),
            consensus: Consensus::default(),
            nodes: (0..nodes).map(|_| None).collect(),
            sentinels: (0..scenario.sentinels).map(|_| None).collect(),
            paused_until: BTreeMap::new(),
            disks: BTreeMap::new(),
            logs: BTreeMap::new(),
            reshard: None,
            clocks: BTreeMap::new(),
            origin: Instant::now(),
            last_incarnation: 0,
        };
        for host in world.hosts() {
            world.clocks.insert(host, Clock { per_mille: world.net.rng.random_range(955..=1045) });
            let first_tick = world.net.random_span(0..100);
            world.net.schedule(first_tick, host, Input::Timer);
            world.start(host);
        }
        world
    }

    /// How many replies the oracle has judged.
    pub fn replies(&self) -> u64 {
        self.oracle.replies
    }

    /// Runs for `span`, and returns what was sent to and from sentinels meanwhile.
    pub fn observe(&mut self, span: Duration) -> Result<Traffic, Failure> {
        self.net.traffic = Traffic::default();
        let end = self.net.now + span;
        while self.net.now < end {
            self.advance()?;
        }
        Ok(self.net.traffic)
    }

    /// Runs until the cluster is healthy, and all copies of each key agree and can be read.
    pub fn settle(&mut self) -> Result<(), Failure> {
        let deadline = self.net.now + HEALING_DEADLINE;
        while self.net.now < deadline {
            self.advance()?;
            let topology = &self.consensus.committed;
            let is_at_rest = topology.is_healthy()
                && topology.running_migrations().next().is_none()
                && self.reshard.is_none();
            if is_at_rest && (0..KEYS).all(|key| self.is_settled(key)) {
                return (0..KEYS)
                    .try_for_each(|key| self.operate(key, false))
                    .map_err(|cause| self.failure(cause));
            }
            self.act_as_operator();
        }
        Err(self.failure(Violation::NoConvergence))
    }

    fn is_settled(&self, key: usize) -> bool {
        let topology = &self.consensus.committed;
        let node = |id| match host_of(topology, id) {
            Host::Node(index) => self.nodes[index].as_ref(),
            Host::Sentinel(_) => None,
        };
        topology.owner(slot_of(key)).is_some_and(|shard| {
            let master = node(shard.master)
                .filter(|master| master.serves(key, &self.net) && master.has_committed_all());
            let value = |node: &Node| node.value(key);
            master.is_some() && shard.members().all(|member| node(member).map(value) == master.map(value))
        })
    }

    /// Has a client try one key, and lets a few milliseconds pass.
    pub(crate) fn advance(&mut self) -> Result<(), Failure> {
        self.heartbeat();
        self.step_reshard();
        let (key, is_write) = (self.net.rng.random_range(0..KEYS), self.net.rng.random_bool(0.6));
        self.operate(key, is_write).map_err(|cause| self.failure(cause))?;
        // Some operations follow so closely that they meet a write in flight.
        let pause = if self.net.rng.random_bool(0.3) { 0..1 } else { 0..60 };
        let limit = self.net.now + self.net.random_span(pause);
        while let Some((host, input)) = self.net.next_before(limit) {
            self.deliver(host, input).map_err(|cause| self.failure(cause))?;
        }
        Ok(())
    }

    /// Clients reach every node, whatever the partitions, and use any that will serve them.
    pub(crate) fn operate(&mut self, key: usize, is_write: bool) -> Result<(), Violation> {
        let serving = self.serving(key);
        // Only synchronous replication promises this; the other must be caught by its losses.
        if let [one, other, ..] = serving[..]
            && self.scenario.sabotage != Some(Sabotage::Async)
        {
            return Err(Violation::TwoMasters([one, other], key));
        }
        for index in serving {
            if self.is_running(Host::Node(index))
                && let Some(node) = &mut self.nodes[index]
            {
                if is_write {
                    node.write(key, &mut self.oracle, &mut self.net)
                } else {
                    node.read(key, &self.oracle)
                }
                node.replies.drain(..).try_for_each(|operation| self.oracle.reply(operation))?;
            }
        }
        Ok(())
    }

    /// The nodes that would run a command on `key`, at once or after another's `ASK`.
    fn serving(&self, key: usize) -> Vec<usize> {
        let is = |sabotage| self.scenario.sabotage == Some(sabotage);
        let is_blocked = |index| self.reshard.as_ref().is_some_and(|reshard| reshard.blocks(index));
        let nodes = self.nodes.iter().enumerate().filter(|(index, _)| !is_blocked(*index));
        let nodes = nodes.filter_map(|(index, node)| Some((index, node.as_ref()?)));
        let is_asked = nodes.clone().any(|(_, node)| {
            node.asks(key, &self.net).is_some() && (node.has_settled(key) || is(Sabotage::EarlyAsk))
        });
        let serves = |node: &Node| {
            (node.serves(key, &self.net) && (is(Sabotage::NoFreeze) || !node.is_frozen(key)))
                || (is_asked && node.serves_asking(key, &self.net))
        };
        nodes.filter(|(_, node)| serves(node)).map(|(index, _)| index).collect()
    }

    fn deliver(&mut self, host: Host, input: Input) -> Result<(), Violation> {
        if let (Host::Sentinel(index), Input::Flushed) = (host, &input) {
            self.flushed(index);
            return Ok(());
        }
        if let Some(&resume_at) = self.paused_until.get(&host).filter(|until| **until > self.net.now) {
            self.net.schedule(resume_at, host, input);
            return Ok(());
        }
        if matches!(input, Input::Timer) {
            let interval = self.clocks[&host].true_span(self.tick_interval(host));
            self.net.schedule(self.net.now + interval, host, Input::Timer);
        }
        match host {
            Host::Node(index) => self.deliver_to_node(index, input),
            Host::Sentinel(index) => {
                let Some(sentinel) = &mut self.sentinels[index] else { return Ok(()) };
                let Input::Message { from, message } = input else {
                    sentinel.tick(&mut self.net);
                    return Ok(());
                };
                sentinel
                    .receive(from, message, &mut self.net)
                    .map_or(Ok(()), |change| self.commit(index, change))
            }
        }
    }

    fn deliver_to_node(&mut self, index: usize, input: Input) -> Result<(), Violation> {
        let Some(node) = &mut self.nodes[index] else {
            if let Input::Message { from, message: Message::Ping(run) } = input {
                self.net.send(Host::Node(index), from, Message::Refused(run));
            }
            return Ok(());
        };
        match input {
            Input::Timer | Input::Flushed => node.tick(&mut self.net),
            Input::Message { from, mut message } => {
                if let (Message::GrantLease { lease, .. }, Some(Sabotage::NoLease)) =
                    (&mut message, self.scenario.sabotage)
                {
                    lease.length *= 1000;
                }
                node.receive(from, message, &mut self.net);
            }
        }
        node.replies.drain(..).try_for_each(|operation| self.oracle.reply(operation))
    }

    fn tick_interval(&self, host: Host) -> Duration {
        match host {
            Host::Sentinel(index) if let Some(sentinel) = &self.sentinels[index] => {
                sentinel.machine.tick_interval()
            }
            _ => renewal_interval(self.policy().lease()),
        }
    }

    /// Starts the host's process, unless it is running.
    pub(crate) fn start(&mut self, host: Host) {
        let (clock, voters) = (self.clocks[&host], self.sentinels.len());
        match host {
            Host::Node(index) if self.nodes[index].is_none() => {
                self.last_incarnation += 1;
                let hardware = Hardware { index, clock, origin: self.origin, sentinels: voters };
                let disk = self.disks.remove(&index);
                self.nodes[index] = Some(Node::start(hardware, self.last_incarnation, disk, &mut self.net));
            }
            Host::Sentinel(index) if self.sentinels[index].is_none() => {
                let settings = Settings::new(ClusterId::from_number(1), self.policy());
                let log = self.logs.remove(&index).unwrap_or_default();
                self.sentinels[index] =
                    Some(Sentinel::start(index, voters, clock, settings, log, &mut self.net));
            }
            _ => {}
        }
    }

    fn policy(&self) -> Policy {
        let is_async = self.scenario.sabotage == Some(Sabotage::Async);
        Policy {
            shards: Some(self.scenario.shards),
            replicas: self.scenario.replicas,
            replication_mode: if is_async { ReplicationMode::Async } else { ReplicationMode::Sync },
            accept_data_loss: Some(false),
            ..Policy::default()
        }
    }

    pub(crate) fn hosts(&self) -> Vec<Host> {
        (0..self.nodes.len()).map(Host::Node).chain((0..self.sentinels.len()).map(Host::Sentinel)).collect()
    }

    pub(crate) fn is_running(&self, host: Host) -> bool {
        let is_alive = match host {
            Host::Node(index) => self.nodes[index].is_some(),
            Host::Sentinel(index) => self.sentinels[index].is_some(),
        };
        is_alive && self.paused_until.get(&host).is_none_or(|until| *until <= self.net.now)
    }

    pub(crate) fn trace(&self, event: std::fmt::Arguments<'_>) {
        if self.scenario.trace {
            println!("{:8.3} {event}", self.net.now.as_secs_f64());
        }
    }

    pub(crate) fn failure(&self, violation: Violation) -> Failure {
        Failure { seed: self.scenario.seed, at: self.net.now, violation }
    }
}
