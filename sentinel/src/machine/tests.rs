use picket_control::topology::{Registration, ReplicationMode, Shard, Succession};

use super::*;

const SHARD: ShardId = ShardId(0);

fn node(number: u32) -> NodeId {
    NodeId::from_number(number)
}

/// A leader whose proposals commit at once, and a second sentinel that votes as it does.
struct World {
    machine: Machine,
    topology: Topology,
    now: Duration,
    /// What each live node answers.
    live: BTreeMap<NodeId, Vitals>,
    is_seconded: bool,
    channels: Vec<&'static str>,
}

impl World {
    fn new(policy: Policy) -> Self {
        let settings = Settings::new(ClusterId::from_number(1), policy);
        let machine = Machine::new(Duration::ZERO, settings, Arc::default());
        let (topology, live) = Default::default();
        let mut world =
            Self { machine, topology, now: Duration::ZERO, live, is_seconded: true, channels: vec![] };
        world.step(Input::Group { is_leader: true, voters: 3 });
        world
    }

    /// One shard of node 0 and its in-sync replicas.
    fn shard_of(replicas: u32, replication_mode: ReplicationMode) -> Self {
        let mut world =
            Self::new(Policy { shards: Some(1), replicas, replication_mode, ..Policy::default() });
        (0..=replicas).for_each(|number| world.start(number, 100));
        world.run(500);
        world.set_in_sync(1..=replicas);
        world.channels.clear();
        world
    }

    fn start(&mut self, number: u32, offset: u64) {
        self.start_at(number, offset, &format!("host{number}:6379"));
    }

    fn start_at(&mut self, number: u32, offset: u64, address: &str) {
        let incarnation = self.topology.nodes.get(&node(number)).map_or(1, |node| node.incarnation + 1);
        self.live.insert(node(number), Vitals { incarnation, offset, keys: offset, ..Vitals::default() });
        self.commit(Change::Register(Registration::new(node(number), incarnation, address.parse().unwrap())));
    }

    fn vitals(&mut self, number: u32) -> &mut Vitals {
        self.live.get_mut(&node(number)).unwrap()
    }

    fn silence(&mut self, number: u32) {
        self.live.remove(&node(number));
    }

    fn set_in_sync(&mut self, replicas: impl IntoIterator<Item = u32>) {
        let replicas = replicas.into_iter().map(|number| (node(number), 1)).collect();
        self.commit(Change::SetInSync { shard: SHARD, epoch: self.shard().epoch, replicas });
    }

    fn shard(&self) -> &Shard {
        &self.topology.shards[&SHARD]
    }

    fn commit(&mut self, change: Change) {
        if self.topology.apply(change).is_ok() {
            self.step(Input::Topology(Arc::new(self.topology.clone())));
        }
    }

    fn run(&mut self, ms: u64) {
        let end = self.now + Duration::from_millis(ms);
        while self.now < end {
            self.now += self.machine.tick_interval();
            self.step(Input::Tick);
        }
    }

    fn step(&mut self, input: Input) {
        let mut outputs = Vec::new();
        self.machine.step(self.now, input, &mut outputs);
        for output in outputs {
            match output {
                Output::Ping => {
                    self.live.clone().into_iter().for_each(|(id, pong)| self.step(Input::Pong(id, pong)))
                }
                Output::Ballot(down) if self.is_seconded => self.step(Input::Ballot { from: 2, down }),
                Output::Ballot(_) => {}
                Output::Propose(change) => self.commit(change),
                Output::Event(event) => self.channels.push(event.channel),
            }
        }
    }
}

#[test]
fn formation_keeps_copies_and_masters_apart() {
    let mut world = World::new(Policy { shards: Some(3), ..Policy::default() });
    let places = ["a:1", "a:2", "a:3", "b:1", "b:2", "c:1", "c:2"];
    (0..).zip(places).for_each(|(number, address)| world.start_at(number, 0, address));
    // All answer at once, as nodes that registered before a leader was elected do.
    world.step(Input::Group { is_leader: false, voters: 3 });
    world.run(500);
    world.step(Input::Group { is_leader: true, voters: 3 });

    let topology = &world.topology;
    let machines = |nodes: Vec<NodeId>| {
        nodes.iter().map(|id| &topology.nodes[id].machine).collect::<BTreeSet<_>>().len()
    };
    assert!(topology.is_available());
    assert!(topology.shards.values().all(|shard| machines(shard.members().collect()) == 2));
    assert_eq!(machines(topology.shards.values().map(|shard| shard.master).collect()), 3);
}

#[test]
fn a_cluster_short_of_replicas_forms_late_and_fills_up() {
    let mut world = World::new(Policy { shards: Some(1), ..Policy::default() });
    world.start(0, 0);
    world.run(9000);
    assert!(!world.topology.is_available());
    world.run(1500);
    assert!(world.topology.is_available());
    world.start(1, 0);
    world.run(500);
    assert_eq!(world.shard().replicas, [node(1)].into());
}

#[test]
fn a_quorum_promotes_the_in_sync_replica_that_is_furthest() {
    let mut world = World::shard_of(3, ReplicationMode::Sync);
    world.set_in_sync([1, 2]);
    world.vitals(2).offset = 200;
    world.vitals(3).offset = 300;
    world.is_seconded = false;
    world.channels.clear();
    world.silence(0);
    world.run(3000);
    assert_eq!(world.shard().master, node(0), "one vote is no quorum");

    world.is_seconded = true;
    world.run(200);
    assert_eq!(world.shard().master, node(2));
    assert_eq!(world.channels[..3], ["+sdown", "+odown", "+switch-master"]);
    assert!(world.topology.nodes[&node(0)].down);
}

#[test]
fn a_refused_connection_needs_no_timeout() {
    let mut world = World::shard_of(1, ReplicationMode::Sync);
    world.step(Input::Gone((node(0), 1)));
    assert_eq!(world.shard().master, node(1));
}

#[test]
fn neither_a_long_command_nor_the_sentinels_own_pause_is_a_failure() {
    let mut world = World::shard_of(1, ReplicationMode::Sync);
    world.now += Duration::from_secs(30);
    world.vitals(0).stalled_ms = 59_000;
    world.run(3000);
    assert_eq!(world.channels, [""; 0]);

    world.vitals(0).stalled_ms = 61_000;
    world.run(200);
    assert_eq!(world.shard().master, node(1));
}

#[test]
fn after_a_full_restart_the_copy_that_recovered_most_wins() {
    let mut world = World::shard_of(1, ReplicationMode::Sync);
    world.step(Input::Group { is_leader: false, voters: 3 });
    world.start(0, 50);
    world.start(1, 90);
    world.vitals(1).loading = true;
    world.step(Input::Group { is_leader: true, voters: 3 });
    world.run(5000);
    assert_eq!(world.shard().serving_master(), None);

    world.vitals(1).loading = false;
    world.run(300);
    assert_eq!(world.shard().serving_master(), Some(node(1)));
    assert!(world.channels.contains(&"+possible-data-loss"));
}

#[test]
fn an_empty_master_does_not_wipe_a_replica_that_is_behind() {
    let mut world = World::shard_of(1, ReplicationMode::Sync);
    assert!(world.machine.accept_data_loss(SHARD).is_err());
    world.set_in_sync([]);
    world.start(0, 0);
    world.run(20_000);
    assert_eq!(world.shard().serving_master(), None);

    world.commit(world.machine.accept_data_loss(SHARD).unwrap());
    assert_eq!((world.shard().master, world.shard().succession), (node(1), Succession::Forced));
}

#[test]
fn a_master_whose_whole_files_are_empty_is_believed() {
    let mut world = World::shard_of(1, ReplicationMode::Sync);
    world.set_in_sync([]);
    world.start(0, 0);
    world.vitals(0).intact = true;
    world.run(1000);
    assert_eq!(world.shard().serving_master(), Some(node(0)));
}

#[test]
fn a_cache_is_revived_on_a_spare_unasked() {
    for (mode, master) in [(ReplicationMode::Sync, 0), (ReplicationMode::Async, 9)] {
        let mut world = World::shard_of(0, mode);
        world.start(9, 0);
        world.silence(0);
        world.run(5000);
        assert_eq!(world.shard().master, node(master));
        world.run(60_000);
        assert_eq!(world.topology.is_healthy(), mode == ReplicationMode::Async, "the dead master is let go");
    }
}

#[test]
fn a_spare_replaces_a_replica_that_stays_dead() {
    let mut world = World::shard_of(1, ReplicationMode::Sync);
    world.start(9, 0);
    world.silence(1);
    world.run(9000);
    assert_eq!(world.shard().replicas, [node(1)].into());
    world.run(3000);
    assert_eq!(world.shard().replicas, [node(9)].into());
    world.run(60_000);
    assert!(!world.topology.nodes.contains_key(&node(1)));
}
