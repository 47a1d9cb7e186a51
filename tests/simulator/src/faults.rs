//! What goes wrong, and what an operator does.

use std::time::Duration;

use picket_control::topology::SlotSet;
use picket_control::{Change, MigrationId, NodeId, ShardId};
use rand::Rng;
use rand::seq::{IndexedRandom, IteratorRandom};

use crate::data::{KEYS, slot_of};
use crate::message::Message;
use crate::network::{Host, Weather};
use crate::node::host_of;
use crate::reshard::Reshard;
use crate::world::World;
use crate::{Failure, Violation};

#[derive(Clone, Copy, Debug)]
enum Fault {
    Crash(Host),
    /// So quick that nobody sees the process gone.
    Restart(Host),
    Pause(Host, Duration),
    Isolate(Host),
    /// One direction between two hosts.
    Cut(Host, Host),
    /// Splits the hosts at random into two sides.
    Split,
    Weather(Weather),
    Handover,
    /// Starts moving one key's slot to another shard.
    Migrate,
    /// The same, key by key.
    Reshard,
    StartDead,
    MendNetwork,
}

/// A way for a master to go, whose cost in time can be measured.
#[derive(Clone, Copy, Debug)]
pub enum Outage {
    Crash,
    Freeze,
    Partition,
    Handover,
}

impl World {
    /// Strikes with random faults for `span`, then repairs everything.
    pub fn storm(&mut self, span: Duration) -> Result<(), Failure> {
        let end = self.net.now + span;
        while self.net.now < end {
            let fault = self.random_fault();
            self.inflict(fault);
            // Bursts put a second fault inside the handling of the first.
            let calm = if self.net.rng.random_bool(0.3) { 0..20 } else { 0..1500 };
            let calm = self.net.random_span(calm);
            self.observe(calm)?;
        }
        self.inflict(Fault::MendNetwork);
        self.inflict(Fault::StartDead);
        // Pauses end, and messages that were long delayed arrive.
        self.observe(Duration::from_secs(3)).map(drop)
    }

    /// Takes the first key's master away, and returns how long it takes another to serve that key.
    pub fn time_outage(&mut self, outage: Outage) -> Result<Duration, Failure> {
        let (began, topology) = (self.net.now, self.consensus.committed.clone());
        let unhealed = self.failure(Violation::NoConvergence);
        let master = host_of(&topology, topology.owner(slot_of(0)).ok_or(unhealed)?.master);
        let limit = Duration::from_secs(10);
        self.inflict(match outage {
            Outage::Crash => Fault::Crash(master),
            Outage::Freeze => Fault::Pause(master, limit),
            Outage::Partition => Fault::Isolate(master),
            Outage::Handover => Fault::Handover,
        });
        while self.net.now - began < limit {
            self.advance()?;
            let others = self.nodes.iter().enumerate().filter(|(index, _)| Host::Node(*index) != master);
            if others.flat_map(|(_, node)| node).any(|node| node.serves(0, &self.net)) {
                return Ok(self.net.now - began);
            }
        }
        Err(unhealed)
    }

    /// Accepts the loss in a shard whose in-sync copies all came back empty, as only a person may.
    pub(crate) fn act_as_operator(&mut self) {
        let Some(leader) = self.consensus.leader.and_then(|index| self.sentinels[index].as_ref()) else {
            return;
        };
        let stranded = self.consensus.committed.shards.values().filter(|shard| shard.in_sync.is_empty());
        for shard in stranded.filter(|_| !self.scenario.durable) {
            if let Ok(change) = leader.machine.accept_data_loss(shard.id) {
                leader.propose(change, &mut self.net);
            }
        }
    }

    fn random_fault(&mut self) -> Fault {
        let (host, other) = (self.random_host(), self.random_host());
        let pause = self.net.random_span(0..2500);
        let rng = &mut self.net.rng;
        let mut chance = |most: f64| if rng.random() { rng.random_range(0.0..most) } else { 0.0 };
        let weather = Weather { loss: chance(0.3), repetition: chance(0.2), long_delay: chance(0.3) };
        let menu = [
            (Fault::Crash(host), 2),
            (Fault::Restart(host), 2),
            (Fault::Pause(host, pause), 3),
            (Fault::Isolate(host), 2),
            (Fault::Cut(host, other), 3),
            (Fault::Split, 2),
            (Fault::Weather(weather), 3),
            (Fault::Handover, 2),
            (Fault::Migrate, if self.scenario.shards > 1 { 8 } else { 0 }),
            (Fault::Reshard, if self.scenario.shards > 1 { 6 } else { 0 }),
            (Fault::StartDead, 3),
            (Fault::MendNetwork, 4),
        ];
        menu.choose_weighted(rng, |(_, weight)| *weight).map_or(Fault::MendNetwork, |(fault, _)| *fault)
    }

    fn random_host(&mut self) -> Host {
        if self.net.rng.random_bool(0.7) {
            Host::Node(self.net.rng.random_range(0..self.nodes.len()))
        } else {
            Host::Sentinel(self.net.rng.random_range(0..self.sentinels.len()))
        }
    }

    fn inflict(&mut self, fault: Fault) {
        self.trace(format_args!("{fault:?}"));
        match fault {
            Fault::Crash(host) => self.crash(host),
            Fault::Restart(host) => {
                self.crash(host);
                self.start(host);
            }
            Fault::Pause(host, span) => drop(self.paused_until.insert(host, self.net.now + span)),
            Fault::Isolate(host) => self.separate(&[host]),
            Fault::Cut(from, to) => drop(self.net.cuts.insert((from, to))),
            Fault::Split => {
                let side: Vec<_> = self.hosts().into_iter().filter(|_| self.net.rng.random()).collect();
                self.separate(&side);
            }
            Fault::Weather(weather) => self.net.weather = weather,
            Fault::Handover => {
                let shard = self.consensus.committed.shards.values().choose(&mut self.net.rng);
                if let (Some(shard), Some(leader)) = (shard, self.consensus.leader.map(Host::Sentinel)) {
                    let request = Change::RequestHandover { shard: shard.id, epoch: shard.epoch, to: None };
                    self.net.send(leader, leader, Message::Propose(request));
                }
            }
            Fault::Migrate => self.start_migration(),
            Fault::Reshard if self.reshard.is_none() => {
                self.reshard = self.random_move().map(|(key, target, _)| Reshard::new(key, target));
            }
            Fault::Reshard => {}
            Fault::StartDead => self.hosts().into_iter().for_each(|host| self.start(host)),
            Fault::MendNetwork => {
                self.net.cuts.clear();
                self.net.weather = Weather::default();
            }
        }
    }

    /// A key, and a shard that does not own it, with that shard's master.
    fn random_move(&mut self) -> Option<(usize, ShardId, NodeId)> {
        let key = self.net.rng.random_range(0..KEYS);
        let shards = self.consensus.committed.shards.values();
        let shard = shards.filter(|shard| !shard.slots.contains(slot_of(key))).choose(&mut self.net.rng)?;
        Some((key, shard.id, shard.master))
    }

    fn start_migration(&mut self) {
        if let (Some((key, _, target)), Some(leader)) =
            (self.random_move(), self.consensus.leader.map(Host::Sentinel))
        {
            let (id, slots) =
                (MigrationId::from_number(self.net.rng.random()), SlotSet::single(slot_of(key)));
            self.net.send(leader, leader, Message::Propose(Change::StartMigration { id, slots, target }));
        }
    }

    fn separate(&mut self, side: &[Host]) {
        for other in self.hosts().into_iter().filter(|other| !side.contains(other)) {
            self.net.cuts.extend(side.iter().flat_map(|&host| [(host, other), (other, host)]));
        }
    }

    fn crash(&mut self, host: Host) {
        match host {
            Host::Node(index) => {
                let Some(node) = self.nodes[index].take() else { return };
                if self.scenario.durable {
                    self.disks.insert(index, node.disk());
                }
                node.crash(&mut self.net);
                // Each sentinel's open stream breaks, and its next attempt is refused.
                for sentinel in 0..self.sentinels.len() {
                    let known = self.consensus.committed.nodes.get(&crate::node::id_of(index));
                    if let Some(node) = known {
                        self.net.send(
                            host,
                            Host::Sentinel(sentinel),
                            Message::Refused((node.id, node.incarnation)),
                        );
                    }
                }
            }
            Host::Sentinel(index) => {
                self.logs.extend(self.sentinels[index].take().map(|sentinel| (index, sentinel.topology)));
                self.consensus.leader.take_if(|leader| *leader == index);
            }
        }
    }
}
