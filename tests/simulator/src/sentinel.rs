//! A sentinel: the real [`Machine`], over a model of Raft.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use picket_control::{Change, Topology};
use picket_sentinel::machine::{Input, Machine, Output, Settings};

use crate::message::Message;
use crate::network::{Clock, Host, Network};
use crate::node::host_of;

const SUBSCRIPTION_LIFETIME: Duration = Duration::from_millis(700);

pub struct Sentinel {
    index: usize,
    voters: usize,
    clock: Clock,
    pub machine: Machine,
    pub topology: Arc<Topology>,
    /// Whom it takes for the leader. An isolated leader goes on taking itself for it.
    pub leader: Option<usize>,
    subscribers: BTreeMap<Host, Duration>,
}

impl Sentinel {
    pub fn start(
        index: usize,
        voters: usize,
        clock: Clock,
        settings: Settings,
        stored: Arc<Topology>,
        net: &mut Network,
    ) -> Self {
        let machine = Machine::new(clock.read(net.now), settings, stored.clone());
        let subscribers = BTreeMap::new();
        let mut sentinel =
            Self { index, voters, clock, machine, topology: stored, leader: None, subscribers };
        sentinel.step(Input::Group { is_leader: false, voters }, net);
        sentinel
    }

    /// What Raft's heartbeat does: names the leader, and brings the log up to date.
    pub fn hear_leader(&mut self, leader: usize, committed: &Arc<Topology>, net: &mut Network) {
        if self.leader.replace(leader) != Some(leader) {
            self.step(Input::Group { is_leader: leader == self.index, voters: self.voters }, net);
        }
        self.adopt(committed, net);
    }

    pub fn tick(&mut self, net: &mut Network) {
        self.step(Input::Tick, net);
    }

    /// Returns a change for the log, if this sentinel takes itself for the leader.
    pub fn receive(&mut self, from: Host, message: Message, net: &mut Network) -> Option<Change> {
        match (from, message) {
            (_, Message::Propose(change)) if self.leader == Some(self.index) => return Some(change),
            (Host::Node(_), Message::Propose(change)) => self.propose(change, net),
            (_, Message::Subscribe { version }) => {
                self.subscribers.insert(from, net.now);
                if version < self.topology.version {
                    net.send(self.host(), from, Message::Topology(self.topology.clone()));
                }
            }
            (_, Message::Topology(topology)) => self.adopt(&topology, net),
            (Host::Sentinel(from), Message::Ballot(down)) => {
                self.step(Input::Ballot { from: from as u64, down }, net)
            }
            (_, Message::Pong(node, vitals)) => self.step(Input::Pong(node, vitals), net),
            (_, Message::Refused(run)) => self.step(Input::Gone(run), net),
            _ => {}
        }
        None
    }

    pub fn adopt(&mut self, topology: &Arc<Topology>, net: &mut Network) {
        if topology.version <= self.topology.version {
            return;
        }
        self.topology = topology.clone();
        self.subscribers.retain(|_, since| net.now - *since < SUBSCRIPTION_LIFETIME);
        for &subscriber in self.subscribers.keys() {
            net.send(self.host(), subscriber, Message::Topology(topology.clone()));
        }
        self.step(Input::Topology(topology.clone()), net);
    }

    pub fn propose(&self, change: Change, net: &mut Network) {
        if let Some(leader) = self.leader {
            net.send(self.host(), Host::Sentinel(leader), Message::Propose(change));
        }
    }

    pub fn tell_others(&self, message: &Message, net: &mut Network) {
        for other in (0..self.voters).filter(|other| *other != self.index) {
            net.send(self.host(), Host::Sentinel(other), message.clone());
        }
    }

    fn step(&mut self, input: Input, net: &mut Network) {
        let mut outputs = Vec::new();
        self.machine.step(self.clock.read(net.now), input, &mut outputs);
        for output in outputs {
            match output {
                Output::Ping => {
                    for node in self.topology.nodes.values() {
                        let ping = Message::Ping((node.id, node.incarnation));
                        net.send(self.host(), host_of(&self.topology, node.id), ping);
                    }
                }
                Output::Ballot(down) => self.tell_others(&Message::Ballot(down), net),
                Output::Propose(change) => self.propose(change, net),
                Output::Event(_) => {}
            }
        }
    }

    fn host(&self) -> Host {
        Host::Sentinel(self.index)
    }
}
