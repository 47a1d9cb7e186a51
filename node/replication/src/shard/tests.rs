use std::time::{Duration, Instant};

use picket_control::topology::{Policy, Registration, Succession, Topology};
use picket_control::{ClusterId, ShardId};

use super::Admission::{Refuse, Serve, Wait};
use super::*;

const LEASE: Duration = Duration::from_millis(500);
const SHARD: ShardId = ShardId(0);
const ME: Process = Process { node: NodeId::from_number(1), incarnation: 1 };
const PEER: Process = Process { node: NodeId::from_number(2), incarnation: 1 };

/// One member under a virtual clock. The test plays its peer and the sentinels.
struct Scene {
    now: Instant,
    topology: Topology,
    member: Member,
}

impl Scene {
    fn formed(master: Process, replica: Process) -> Self {
        let now = Instant::now();
        let mut scene = Self { now, topology: Topology::default(), member: Member::new(now, ME) };
        let policy = Policy { shards: Some(1), ..Policy::default() };
        scene.commit(Change::Configure { cluster_id: ClusterId::from_number(1), policy });
        scene.register(ME);
        scene.register(PEER);
        scene.commit(Change::Form { shards: vec![vec![master.node, replica.node]] });
        scene
    }

    /// A master at offset 0 whose peer is in sync.
    fn leading() -> Self {
        let mut scene = Self::formed(ME, PEER);
        scene.member.take_over(scene.now, 0);
        scene.step(Event::Attached(PEER, Some(0)));
        scene.renew();
        scene.commit(scene.in_sync(&[PEER]));
        scene.actions();
        scene
    }

    fn following() -> Self {
        let mut scene = Self::formed(PEER, ME);
        scene.commit(scene.in_sync(&[ME]));
        scene.pass(1000);
        scene.actions();
        scene
    }

    fn register(&mut self, process: Process) {
        let address = "node:1".parse().unwrap();
        self.commit(Change::Register(Registration::new(process.node, process.incarnation, address)));
    }

    fn commit(&mut self, change: Change) {
        self.topology.apply(change).unwrap();
        self.member.observe(self.now, &self.topology);
    }

    fn shard(&self) -> &Shard {
        &self.topology.shards[&SHARD]
    }

    fn in_sync(&self, replicas: &[Process]) -> Change {
        let replicas = replicas.iter().map(|process| (process.node, process.incarnation)).collect();
        Change::SetInSync { shard: SHARD, epoch: self.shard().epoch, replicas }
    }

    fn promotion(&self, to: Process, succession: Succession) -> Change {
        Change::Promote { shard: SHARD, epoch: self.shard().epoch, node: to.node, succession }
    }

    fn request_handover(&mut self) {
        self.commit(Change::RequestHandover { shard: SHARD, epoch: self.shard().epoch, to: None });
    }

    fn step(&mut self, event: Event) {
        self.member.step(self.now, event);
    }

    fn renew(&mut self) {
        self.step(Event::Granted(PEER, Lease { requested_at: self.now, length: LEASE }));
    }

    fn pass(&mut self, millis: u64) {
        for _ in 0..millis / 10 {
            self.now += Duration::from_millis(10);
            self.step(Event::Tick);
        }
    }

    fn pass_renewing(&mut self, millis: u64) {
        for _ in 0..millis / 100 {
            self.pass(100);
            self.renew();
        }
    }

    /// The actions since the last call, without repeated proposals.
    fn actions(&mut self) -> Vec<Action> {
        let mut actions = Vec::new();
        while let Some(action) = self.member.next_action() {
            if !actions.contains(&action) {
                actions.push(action);
            }
        }
        actions
    }

    fn admission(&self) -> Admission {
        self.member.admission(self.now)
    }
}

#[test]
fn a_reply_waits_for_the_replica() {
    let mut scene = Scene::leading();
    scene.step(Event::Wrote(100));
    assert_eq!(scene.actions(), []);
    scene.step(Event::Acknowledged(PEER, 60));
    scene.step(Event::Acknowledged(PEER, 999));
    scene.step(Event::Wrote(200));
    assert_eq!(scene.actions(), [Action::Release(60), Action::Release(100)]);
}

#[test]
fn a_silent_replica_is_removed_before_the_master_goes_on() {
    let mut scene = Scene::leading();
    scene.step(Event::Wrote(100));
    scene.pass(440);
    assert_eq!((scene.admission(), scene.actions()), (Serve, vec![]));
    scene.pass(60);
    assert_eq!((scene.admission(), scene.actions()), (Wait, vec![Action::Propose(scene.in_sync(&[]))]));
    scene.commit(scene.in_sync(&[]));
    assert_eq!((scene.admission(), scene.actions()), (Serve, vec![Action::Release(100)]));
}

#[test]
fn an_isolated_master_gives_up_within_two_seconds() {
    let mut scene = Scene::leading();
    scene.step(Event::Wrote(100));
    scene.pass(1500);
    assert_eq!(scene.admission(), Refuse);
    assert!(!scene.actions().contains(&Action::Abandon));
    scene.pass(200);
    assert!(scene.actions().contains(&Action::Abandon));
}

#[test]
fn a_replica_that_grants_leases_but_takes_no_data_is_removed() {
    let mut scene = Scene::leading();
    scene.step(Event::Wrote(100));
    scene.pass_renewing(1000);
    assert_eq!(scene.actions(), [Action::Propose(scene.in_sync(&[]))]);
}

#[test]
fn the_masters_own_pause_ends_its_lease_but_blames_nobody() {
    let mut scene = Scene::leading();
    scene.step(Event::Wrote(100));
    scene.now += Duration::from_secs(60);
    scene.step(Event::Tick);
    assert_eq!((scene.admission(), scene.actions()), (Wait, vec![]));
    scene.renew();
    assert_eq!(scene.admission(), Serve);
}

#[test]
fn a_proposed_replica_counts_until_a_new_epoch_rules_it_out() {
    let mut scene = Scene::formed(ME, PEER);
    scene.member.take_over(scene.now, 0);
    scene.step(Event::Attached(PEER, None));
    scene.renew();
    scene.step(Event::Wrote(50));
    assert_eq!(scene.actions(), [Action::Lead, Action::Release(50)]);
    scene.step(Event::Acknowledged(PEER, 20));
    assert_eq!(scene.actions(), []);
    scene.step(Event::Acknowledged(PEER, 50));
    assert_eq!(scene.actions(), [Action::Propose(scene.in_sync(&[PEER]))]);

    scene.step(Event::Detached(PEER));
    scene.step(Event::Wrote(100));
    assert_eq!(scene.actions(), [Action::Propose(scene.in_sync(&[]))]);
    scene.commit(scene.in_sync(&[]));
    assert_eq!(scene.actions(), [Action::Release(100)]);
}

#[test]
fn held_writes_are_not_acknowledged_on_too_few_copies() {
    let mut scene = Scene::leading();
    scene.member.set_min_replicas(1);
    scene.step(Event::Wrote(100));
    scene.step(Event::Detached(PEER));
    scene.actions();
    scene.commit(scene.in_sync(&[]));
    assert_eq!(scene.actions(), [Action::Abandon, Action::Release(100)]);
}

#[test]
fn a_promoted_replica_waits_out_its_promise_and_drops_its_predecessor() {
    let mut scene = Scene::following();
    let (grantor, old_reign) = (scene.member.grantor(), Reign::of(scene.shard()));
    assert!(grantor.grant(scene.now, old_reign, LEASE));
    scene.commit(scene.promotion(ME, Succession::Failover));
    assert!(!grantor.grant(scene.now, old_reign, LEASE));
    scene.member.take_over(scene.now, 70);
    assert_eq!(scene.actions(), [Action::Lead, Action::Propose(scene.in_sync(&[]))]);
    scene.commit(scene.in_sync(&[]));
    scene.pass(490);
    assert_eq!(scene.admission(), Wait);
    assert_eq!(scene.member.next_tick(), Some(scene.now + Duration::from_millis(10)));
    scene.pass(10);
    assert_eq!(scene.admission(), Serve);
}

#[test]
fn a_successor_by_hand_over_waits_for_no_lease_to_end() {
    let mut scene = Scene::following();
    assert!(scene.member.grantor().grant(scene.now, Reign::of(scene.shard()), LEASE));
    scene.commit(scene.promotion(ME, Succession::Handover));
    scene.member.take_over(scene.now, 70);
    scene.step(Event::Attached(PEER, Some(70)));
    scene.renew();
    assert_eq!(scene.admission(), Serve);
}

#[test]
fn a_planned_switch_drains_first_and_never_resumes_on_its_own() {
    let mut scene = Scene::leading();
    scene.step(Event::Wrote(100));
    scene.request_handover();
    assert_eq!((scene.admission(), scene.actions()), (Wait, vec![]));
    scene.step(Event::Acknowledged(PEER, 100));
    let hand_over = scene.promotion(PEER, Succession::Handover);
    assert_eq!(scene.actions(), [Action::Release(100), Action::Propose(hand_over.clone())]);
    scene.pass_renewing(5000);
    assert_eq!(scene.admission(), Refuse);
    scene.actions();
    scene.commit(hand_over);
    assert_eq!(scene.actions(), [Action::Abandon, Action::Follow(PEER.node, Reign::of(scene.shard()))]);
}

#[test]
fn a_switch_that_cannot_drain_is_withdrawn() {
    let mut scene = Scene::leading();
    scene.step(Event::Wrote(100));
    scene.request_handover();
    scene.pass_renewing(500);
    assert_eq!((scene.admission(), scene.actions()), (Serve, vec![Action::Propose(scene.in_sync(&[PEER]))]));
}

#[test]
fn a_restarted_master_does_not_lead() {
    let mut scene = Scene::leading();
    let again = Process { incarnation: 2, ..ME };
    scene.member = Member::new(scene.now, again);
    scene.member.observe(scene.now, &scene.topology);
    scene.register(again);
    assert_eq!((scene.admission(), scene.actions()), (Refuse, vec![]));
}

#[test]
fn a_read_waits_only_for_writes_to_its_slot() {
    let mut frontier = Frontier::default();
    frontier.reset(10);
    frontier.wrote(Some(1), 20);
    assert_eq!([frontier.seen_by_read(1), frontier.seen_by_read(2)], [20, 10]);
    frontier.wrote(None, 30);
    assert_eq!([frontier.seen_by_read(1), frontier.seen_by_read(2)], [30, 30]);
}
