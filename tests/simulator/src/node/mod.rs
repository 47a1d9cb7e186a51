//! A data node: the real [`Member`], driven as `picket-node` drives it.

mod asking;
mod links;
mod moves;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use picket_control::api::Vitals;
use picket_control::topology::{Change, Registration, Role, Topology};
use picket_control::{Address, Incarnation, MigrationId, NodeId, ShardId};
use picket_replication::migration::Mover;
use picket_replication::shard::{Action, Event, Frontier, Member, Process};
use picket_replication::{Backlog, History, Position, ReplicationId};
use rand::Rng;

use self::links::{Downstream, Upstream};
use self::moves::{Export, Import};
use crate::data::{self, Data, RECORD_BYTES};
use crate::message::{LinkId, Message};
use crate::network::{Clock, Host, Network};
use crate::oracle::{Operation, Oracle};

/// Small, so that full syncs are common.
const BACKLOG_BYTES: usize = 40 * RECORD_BYTES;
const RESUBSCRIBE_AFTER: Duration = Duration::from_millis(400);

pub fn id_of(index: usize) -> NodeId {
    NodeId::from_number(index as u32)
}

/// The port of a simulated node's address is its index.
pub fn host_of(topology: &Topology, node: NodeId) -> Host {
    Host::Node(usize::from(topology.nodes[&node].address.port))
}

/// What a node with a durable disk finds again after a crash.
#[derive(Clone, Copy, Debug)]
pub struct Disk {
    data: Data,
    position: Position,
}

/// What stays the same across a node's restarts.
#[derive(Clone, Copy, Debug)]
pub struct Hardware {
    pub index: usize,
    pub clock: Clock,
    pub origin: Instant,
    pub sentinels: usize,
}

#[derive(Debug)]
pub struct Node {
    hardware: Hardware,
    process: Process,
    topology: Arc<Topology>,
    subscribed_at: Option<Duration>,
    member: Member,
    recovered: bool,
    data: Data,
    history: History,
    backlog: Backlog,
    frontier: Frontier,
    upstream: Option<Upstream>,
    downstream: BTreeMap<LinkId, Downstream>,
    mover: Mover,
    /// The topology's version and the shard led, as the mover last saw them.
    observed: (u64, Option<ShardId>),
    exports: BTreeMap<MigrationId, Export>,
    imports: BTreeMap<MigrationId, Import>,
    held: Vec<(u64, Operation)>,
    /// The replies that have left the gate, for the oracle to judge.
    pub replies: Vec<Operation>,
}

impl Node {
    pub fn start(
        hardware: Hardware,
        incarnation: Incarnation,
        disk: Option<Disk>,
        net: &mut Network,
    ) -> Self {
        let process = Process { node: id_of(hardware.index), incarnation };
        let blank = Position { id: ReplicationId(net.rng.random()), offset: 0 };
        let Disk { data, position } = disk.unwrap_or(Disk { data: Data::default(), position: blank });
        Self {
            hardware,
            process,
            topology: Arc::default(),
            subscribed_at: None,
            member: Member::new(hardware.origin + hardware.clock.read(net.now), process),
            recovered: disk.is_some(),
            data,
            history: History::new(position.id),
            backlog: Backlog::new(BACKLOG_BYTES, position.offset),
            frontier: Frontier::default(),
            upstream: None,
            downstream: BTreeMap::new(),
            mover: Mover::default(),
            observed: (0, None),
            exports: BTreeMap::new(),
            imports: BTreeMap::new(),
            held: Vec::new(),
            replies: Vec::new(),
        }
    }

    pub fn disk(&self) -> Disk {
        Disk { data: self.data, position: self.position() }
    }

    pub fn value(&self, key: usize) -> data::Version {
        self.data[key]
    }

    pub fn has_committed_all(&self) -> bool {
        self.member.committed() == Some(self.backlog.end())
    }

    pub fn read(&mut self, key: usize, oracle: &Oracle) {
        self.answer(self.frontier.seen_by_read(data::slot_of(key)), oracle.read(key, self.data[key]));
    }

    pub fn write(&mut self, key: usize, oracle: &mut Oracle, net: &mut Network) {
        let operation = oracle.write(key, self.data[key]);
        self.append(&data::encode(key, operation.version));
        self.export_write(key, operation.version);
        let offset = self.backlog.end();
        self.frontier.wrote(Some(data::slot_of(key)), offset);
        self.answer(offset, operation);
        self.step(Event::Wrote(offset), net);
        self.feed_replicas(net);
    }

    pub fn tick(&mut self, net: &mut Network) {
        if self.subscribed_at.is_none_or(|at| net.now - at >= RESUBSCRIBE_AFTER) {
            self.subscribed_at = Some(net.now);
            self.tell_sentinel(Message::Subscribe { version: self.topology.version }, net);
        }
        if self.role() == Role::Unregistered {
            let address = Address {
                host: format!("h{}", self.hardware.index),
                port: self.hardware.index as u16,
                control_port: 0,
            };
            let registration = Registration::new(self.process.node, self.process.incarnation, address);
            self.tell_sentinel(Message::Propose(Change::Register(registration)), net);
        }
        self.step(Event::Tick, net);
        self.tend_upstream(net);
        self.tend_downstream(net);
        self.tend_mover(net);
        self.tick_mover(net);
    }

    pub fn receive(&mut self, from: Host, message: Message, net: &mut Network) {
        match message {
            Message::Topology(topology) if topology.version > self.topology.version => {
                self.topology = topology;
                self.member.observe(self.now(net), &self.topology);
                self.act(net);
            }
            Message::Ping(_) => {
                let vitals = Vitals {
                    incarnation: self.process.incarnation,
                    offset: self.backlog.end(),
                    keys: self.data.iter().filter(|version| **version != 0).count() as u64,
                    intact: self.recovered,
                    ..Vitals::default()
                };
                net.send(self.host(), from, Message::Pong(self.process.node, vitals));
            }
            Message::Pull { id, from: index, echoed } => self.serve_pull(from, id, index, echoed, net),
            Message::Parcel { id, from, items } => self.take_parcel(id, from, &items, net),
            message => self.receive_from_peer(from, message, net),
        }
        self.tend_mover(net);
    }

    fn answer(&mut self, offset: u64, operation: Operation) {
        if self.member.holds_replies() && self.member.committed() < Some(offset) {
            self.held.push((offset, operation));
        } else {
            self.replies.push(operation);
        }
    }

    fn step(&mut self, event: Event, net: &mut Network) {
        self.member.step(self.now(net), event);
        self.act(net);
    }

    fn act(&mut self, net: &mut Network) {
        while let Some(action) = self.member.next_action() {
            match action {
                Action::Follow(master, reign) => {
                    self.close_links(net);
                    self.upstream = Some(Upstream::new(host_of(&self.topology, master), reign));
                    self.tend_upstream(net);
                }
                Action::StandBy => self.close_links(net),
                Action::Lead => {
                    self.close_links(net);
                    let offset = self.backlog.end();
                    self.history.branch(ReplicationId(net.rng.random()), offset);
                    self.frontier.reset(offset);
                    self.member.take_over(self.now(net), offset);
                }
                Action::Propose(change) => self.tell_sentinel(Message::Propose(change), net),
                Action::Release(committed) => {
                    let released = self.held.extract_if(.., |(offset, _)| *offset <= committed);
                    self.replies.extend(released.map(|(_, operation)| operation));
                }
                Action::Abandon => self.held.clear(),
            }
        }
    }

    fn append(&mut self, records: &[u8]) {
        data::apply(&mut self.data, records);
        self.backlog.append(records, |_, _| {});
    }

    fn tell_sentinel(&self, message: Message, net: &mut Network) {
        let sentinel = Host::Sentinel(net.rng.random_range(0..self.hardware.sentinels));
        net.send(self.host(), sentinel, message);
    }

    fn role(&self) -> Role<'_> {
        self.topology.role(self.process.node, self.process.incarnation)
    }

    pub fn position(&self) -> Position {
        Position { id: self.history.id, offset: self.backlog.end() }
    }

    fn host(&self) -> Host {
        Host::Node(self.hardware.index)
    }

    fn now(&self, net: &Network) -> Instant {
        self.hardware.origin + self.hardware.clock.read(net.now)
    }
}
