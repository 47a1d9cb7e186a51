//! The leader's machine, with a log that commits at once and servers that obey at once.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use picket_control::topology::{Endpoint, MonitorChange, Monitored, Policy, Tuning};
use picket_control::{Change, ClusterId, Topology};

use super::machine::{Input, Machine, Output, TICK_INTERVAL};
use super::report::{Link, Report, Upstream};

const NAME: &str = "main";

fn at(port: u16) -> Endpoint {
    Endpoint { host: "h".into(), port }
}

fn following(master: Endpoint, link: Link) -> Upstream {
    Upstream { master, link, offset: 100, priority: 100, is_announced: true }
}

struct World {
    machine: Machine,
    log: Topology,
    now: Duration,
    is_leader: bool,
    /// Whether another sentinel votes against the first master.
    is_seconded: bool,
    /// The servers that answer, by port.
    servers: BTreeMap<u16, Report>,
    disobedient: Option<u16>,
    orders: Vec<(u16, Option<u16>)>,
    events: Vec<String>,
}

impl World {
    /// A master on port 1, with replicas on 2, 3 and 4.
    fn new() -> Self {
        let tuning = Tuning { down_after_ms: 1000, failover_timeout_ms: 10_000, ..Tuning::new(2) };
        let mut log = Topology::default();
        log.apply(Change::Configure { cluster_id: ClusterId::from_number(1), policy: Policy::default() })
            .unwrap();
        let machine = Machine::new([(NAME.into(), Monitored::new(at(1), tuning))].into(), &log.monitors);
        let server = |port: u16| Report {
            run_id: port.to_string(),
            upstream: (port > 1).then(|| following(at(1), Link::Up)),
            replicas: (2..=4).filter(|_| port == 1).map(at).collect(),
        };
        let mut world = Self {
            machine,
            log,
            now: Duration::ZERO,
            is_leader: true,
            is_seconded: false,
            servers: (1..=4).map(|port| (port, server(port))).collect(),
            disobedient: None,
            orders: Vec::new(),
            events: Vec::new(),
        };
        world.run(2);
        world
    }

    fn step(&mut self, input: Input<'_>) -> Option<Option<Endpoint>> {
        let (mut outputs, mut order) = (Vec::new(), None);
        self.machine.step(self.now, self.is_leader, input, &mut outputs);
        for output in outputs {
            match output {
                Output::Event(event) => self.events.push(format!("{} {}", event.channel, event.text)),
                Output::Propose(_, change) => assert!(self.commit(change)),
                Output::ReplicaOf(master) => order = Some(master),
            }
        }
        order
    }

    fn commit(&mut self, change: MonitorChange) -> bool {
        let is_accepted = self.log.apply(Change::Monitor { name: NAME.into(), change }).is_ok();
        self.step(Input::Log(&self.log.monitors.clone()));
        is_accepted
    }

    fn run(&mut self, seconds: u64) {
        let end = self.now + Duration::from_secs(seconds);
        while self.now < end {
            self.now += TICK_INTERVAL;
            let down = BTreeSet::from_iter(self.is_seconded.then(|| format!("{NAME}@h:1")));
            self.step(Input::Ballot { from: 2, down });
            for (port, report) in self.servers.clone() {
                let Some(master) =
                    self.step(Input::Answer { name: NAME, server: &at(port), report: Some(report) })
                else {
                    continue;
                };
                self.orders.push((port, master.as_ref().map(|master| master.port)));
                if self.disobedient != Some(port) {
                    self.servers.get_mut(&port).unwrap().upstream =
                        master.map(|master| following(master, Link::NeverUp));
                }
            }
            self.step(Input::Tick);
        }
    }

    fn upstream(&mut self, port: u16) -> &mut Upstream {
        self.servers.get_mut(&port).unwrap().upstream.as_mut().unwrap()
    }

    fn lose_master(&mut self) -> Report {
        self.is_seconded = true;
        self.servers.remove(&1).unwrap()
    }

    fn set(&self) -> &Monitored {
        &self.log.monitors.masters[NAME]
    }
}

#[test]
fn a_failover_needs_a_quorum_and_the_leader() {
    let mut world = World::new();
    assert_eq!(world.set().replicas, (2..=4).map(at).collect());
    world.servers.remove(&1);
    world.run(3);
    assert_eq!(world.machine.ballot().collect::<Vec<_>>(), ["main@h:1"]);
    (world.is_seconded, world.is_leader) = (true, false);
    world.run(3);
    assert!(world.events.contains(&"+odown master main h 1 #quorum 2/2".into()));
    assert_eq!((world.set().master.port, world.orders.len()), (1, 0));
    world.is_leader = true;
    world.run(3);
    assert!(world.events.contains(&"+switch-master main h 1 h 2".into()));
}

#[test]
fn the_successor_is_chosen_by_priority_then_offset_among_those_with_the_data() {
    type Arrange = fn(&mut World);
    let cases: [(Arrange, u16); 6] = [
        (|world| world.upstream(4).offset = 101, 4),
        (|world| (world.upstream(4).offset, world.upstream(3).priority) = (101, 1), 3),
        (|world| world.upstream(2).priority = 0, 3),
        (|world| world.upstream(2).link = Link::DownFor(Duration::from_secs(60)), 3),
        (
            |world| {
                *world.upstream(2) = Upstream { offset: 1, priority: 1, ..following(at(1), Link::NeverUp) }
            },
            3,
        ),
        (|world| world.servers.retain(|port, _| *port == 4), 4),
    ];
    for (index, (arrange, expected)) in cases.into_iter().enumerate() {
        let mut world = World::new();
        world.lose_master();
        arrange(&mut world);
        world.run(3);
        assert_eq!(world.set().master.port, expected, "case {index}");
    }
}

#[test]
fn replicas_are_moved_one_at_a_time_and_the_old_master_at_once() {
    let mut world = World::new();
    let old = world.lose_master();
    world.run(3);
    assert_eq!(world.orders, [(2, None), (3, Some(2))]);
    world.servers.insert(1, old);
    world.run(1);
    assert_eq!(world.orders[2..], [(1, Some(2))]);
    (world.upstream(1).link, world.upstream(3).link) = (Link::Up, Link::Up);
    world.run(1);
    assert_eq!(world.orders[3..], [(4, Some(2))]);
}

#[test]
fn a_replica_that_does_not_obey_is_passed_over() {
    let mut world = World::new();
    world.disobedient = Some(2);
    world.lose_master();
    world.run(5);
    assert_eq!((world.set().master.port, &world.set().elected), (1, &Some(at(2))));
    let epoch = world.set().epoch;
    world.run(8);
    assert_eq!(world.set().master.port, 3);
    assert!(!world.commit(MonitorChange::Elect { epoch, replica: Some(at(2)) }));
}

#[test]
fn a_switch_made_by_hand_is_adopted() {
    let mut world = World::new();
    world.servers.get_mut(&1).unwrap().upstream = Some(following(at(4), Link::Up));
    world.servers.get_mut(&4).unwrap().upstream = None;
    world.is_seconded = true;
    world.run(3);
    assert_eq!((world.set().master.port, &world.orders), (4, &vec![(2, Some(4))]));
}

#[test]
fn the_master_under_a_second_name_is_left_alone() {
    let mut world = World::new();
    world.servers.insert(2, world.servers[&1].clone());
    world.upstream(3).master.host = "alias".into();
    world.run(3);
    assert_eq!(world.orders, []);
}

#[test]
fn the_sentinels_own_pause_counts_against_nobody() {
    let mut world = World::new();
    world.now += Duration::from_secs(30);
    world.step(Input::Tick);
    assert_eq!(world.machine.ballot().count(), 0);
}

#[test]
fn the_configuration_does_not_undo_a_removal() {
    let mut world = World::new();
    assert!(world.commit(MonitorChange::Remove));
    world.run(2);
    assert!(world.log.monitors.masters.is_empty() && world.machine.is_idle());
}

#[test]
fn info_is_read_as_redis_writes_it() {
    let info = "run_id:r\r\nrole:slave\r\nmaster_host:h\r\nmaster_port:1\r\nmaster_link_status:down\r\n\
        master_link_down_since_seconds:-1\r\nslave_repl_offset:100\r\nslave_priority:100\r\n\
        slave0:ip=h,port=3,state=online,offset=9,lag=0\r\nslave1:ip=h,port=0\r\n";
    let upstream = Some(following(at(1), Link::NeverUp));
    assert_eq!(Report::parse(info), Some(Report { run_id: "r".into(), upstream, replicas: [at(3)].into() }));
    assert_eq!(Report::parse("run_id:r\r\nrole:slave\r\n"), None);
}
