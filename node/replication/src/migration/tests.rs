use picket_control::ClusterId;
use picket_control::topology::{Policy, Registration, Succession};

use super::*;

const ID: MigrationId = MigrationId::from_number(1);
const SOURCE: ShardId = ShardId(0);
const TARGET: ShardId = ShardId(1);

fn node(number: u32) -> NodeId {
    NodeId::from_number(number)
}

fn slots() -> SlotSet {
    SlotSet::range(0, 9)
}

/// One master's view of a migration that has just started.
struct Rig {
    topology: Topology,
    mover: Mover,
    shard: ShardId,
    now: Instant,
}

impl Rig {
    fn new(shard: ShardId) -> Self {
        let mut topology = Topology::default();
        let policy = Policy { shards: Some(2), ..Policy::default() };
        topology.apply(Change::Configure { cluster_id: ClusterId::from_number(1), policy }).unwrap();
        for number in 0..3 {
            let address = format!("host{number}:6379").parse().unwrap();
            topology.apply(Change::Register(Registration::new(node(number), 1, address))).unwrap();
        }
        topology.apply(Change::Form { shards: vec![vec![node(0)], vec![node(1), node(2)]] }).unwrap();
        let mut rig = Self { topology, mover: Mover::default(), shard, now: Instant::now() };
        rig.apply(Change::StartMigration { id: ID, slots: slots(), target: node(1) });
        rig
    }

    fn frozen_source() -> Self {
        let mut rig = Self::new(SOURCE);
        assert_eq!(rig.step(0, Event::Pulled { id: ID, is_serving: false }), []);
        assert_eq!(rig.step(0, Event::Pulled { id: ID, is_serving: true }), [Action::Copy(ID, slots())]);
        assert_eq!(rig.step(500, Event::Copied(ID)), [Action::Mark(ID, 1)]);
        assert_eq!(rig.step(500, Event::Echoed(ID, 1)), [Action::Mark(ID, 2)]);
        assert!(rig.mover.frozen().is_empty());
        assert_eq!(rig.step(1, Event::Echoed(ID, 2)), [Action::Mark(ID, 3)]);
        assert_eq!(rig.mover.frozen(), &slots());
        rig
    }

    fn actions(&mut self) -> Vec<Action> {
        std::iter::from_fn(|| self.mover.next_action()).collect()
    }

    fn apply(&mut self, change: Change) -> Vec<Action> {
        self.topology.apply(change).unwrap();
        self.mover.observe(self.now, &self.topology, Some(self.shard));
        self.actions()
    }

    fn step(&mut self, after_ms: u64, event: Event) -> Vec<Action> {
        self.now += Duration::from_millis(after_ms);
        self.mover.step(self.now, event);
        self.actions()
    }

    fn proposal(&mut self, after_ms: u64, event: Event) -> Change {
        match &self.step(after_ms, event)[..] {
            [Action::Propose(change)] => change.clone(),
            other => panic!("expected a proposal, not {other:?}"),
        }
    }
}

#[test]
fn once_the_commit_is_proposed_only_the_topology_thaws_the_slots() {
    let mut rig = Rig::frozen_source();
    assert_eq!(rig.step(1, Event::Echoed(ID, 2)), []);
    let commit = rig.proposal(1, Event::Echoed(ID, 3));
    assert_eq!(rig.step(1, Event::Failed(ID, "the link broke".into())), []);
    assert_eq!(rig.proposal(60_000, Event::Tick), commit);
    assert_eq!(rig.mover.frozen(), &slots());
    assert_eq!(rig.apply(commit), [Action::Close(ID), Action::Drop(slots()), Action::Thaw]);
}

#[test]
fn a_freeze_that_runs_out_is_tried_again_and_in_the_end_given_up() {
    let mut rig = Rig::frozen_source();
    for mark in (3..MAX_MARKS).step_by(2) {
        assert_eq!(rig.step(1000, Event::Tick), [Action::Mark(ID, mark + 1), Action::Thaw]);
        assert_eq!(rig.step(1, Event::Echoed(ID, mark)), []);
        assert_eq!(rig.step(1, Event::Echoed(ID, mark + 1)), [Action::Mark(ID, mark + 2)]);
    }
    let [Action::Propose(abort), Action::Thaw] = &rig.step(1000, Event::Tick)[..] else { panic!("no abort") };
    assert_eq!(rig.apply(abort.clone()), [Action::Close(ID)]);
}

#[test]
fn the_target_echoes_only_what_is_secured() {
    let mut rig = Rig::new(TARGET);
    assert_eq!(rig.step(0, Event::Marked { id: ID, mark: 1, offset: 100 }), []);
    assert_eq!(rig.step(0, Event::Secured(99)), []);
    assert_eq!(rig.step(0, Event::Secured(100)), [Action::Echo(ID, 1)]);
    assert_eq!(rig.step(0, Event::Marked { id: ID, mark: 2, offset: 100 }), [Action::Echo(ID, 2)]);
}

#[test]
fn a_target_that_gave_up_keeps_the_keys_if_the_commit_won() {
    let mut rig = Rig::new(TARGET);
    rig.proposal(0, Event::Failed(ID, "the link broke".into()));
    let [source_epoch, target_epoch] = [SOURCE, TARGET].map(|shard| rig.topology.shards[&shard].epoch);
    assert_eq!(
        rig.apply(Change::CommitMigration { id: ID, source_epoch, target_epoch }),
        [Action::Close(ID)]
    );
}

#[test]
fn a_successor_drops_what_its_predecessor_had_received() {
    let mut rig = Rig::new(TARGET);
    let epoch = |rig: &Rig| rig.topology.shards[&TARGET].epoch;
    rig.apply(Change::SetInSync { shard: TARGET, epoch: epoch(&rig), replicas: vec![(node(2), 1)] });
    rig.mover = Mover::default();
    let promote = Change::Promote {
        shard: TARGET,
        epoch: epoch(&rig),
        node: node(2),
        succession: Succession::Failover,
    };
    assert_eq!(rig.apply(promote), [Action::Drop(slots())]);
}
