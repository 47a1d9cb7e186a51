use std::time::Duration;

use picket_simulator::{Outage, Sabotage, Scenario, Violation, World, search};

fn caught(sabotage: Sabotage) -> impl Iterator<Item = Violation> {
    let run = move |seed| Scenario { sabotage: Some(sabotage), ..Scenario::from_seed(seed) }.run().err();
    (0..2000).filter_map(run).map(|failure| failure.violation)
}

fn settled(scenario: Scenario) -> World {
    let mut world = World::new(scenario);
    world.settle().unwrap();
    world
}

#[test]
fn no_seed_breaks_a_promise() {
    const SEEDS: u64 = 2000;
    let replies = search(0..SEEDS, None).unwrap_or_else(|failure| panic!("{failure}"));
    assert!(replies > SEEDS * 100, "the clusters hardly served: {replies} replies");
}

#[test]
fn a_seed_always_gives_the_same_run() {
    for scenario in (0..10).map(Scenario::from_seed) {
        assert_eq!(scenario.run(), scenario.run());
    }
}

#[test]
fn asynchronous_replication_is_caught_losing_writes() {
    assert!(caught(Sabotage::Async).any(|violation| matches!(violation, Violation::LostWrite { .. })));
}

#[test]
fn a_missing_lease_is_caught() {
    assert!(caught(Sabotage::NoLease).any(|violation| matches!(violation, Violation::TwoMasters(..))));
}

#[test]
fn a_migration_without_its_freeze_is_caught() {
    assert!(caught(Sabotage::NoFreeze).any(|violation| violation != Violation::NoConvergence));
}

#[test]
fn service_resumes_in_time() {
    for (outage, limit_ms) in
        [(Outage::Crash, 800), (Outage::Freeze, 1300), (Outage::Partition, 1300), (Outage::Handover, 100)]
    {
        let gap_ms = |seed| {
            let mut world = settled(Scenario { shards: 1, ..Scenario::from_seed(seed) });
            world.observe(Duration::from_secs(1)).unwrap();
            world.time_outage(outage).unwrap().as_millis()
        };
        let gaps: Vec<_> = (0..20).map(gap_ms).collect();
        assert!(gaps.iter().all(|gap| *gap <= limit_ms), "{outage:?}, by seed: {gaps:?}");
    }
}

#[test]
fn a_thousand_nodes_heal_with_constant_control_traffic_per_node() {
    let scenario = Scenario {
        shards: 500,
        replicas: 1,
        spares: 0,
        sentinels: 3,
        durable: true,
        ..Scenario::from_seed(0)
    };
    let mut world = settled(scenario);
    let traffic = world.observe(Duration::from_secs(2)).unwrap();
    let pings_per_node_and_second = traffic.pings / 1000 / 2;
    assert!((10..=14).contains(&pings_per_node_and_second), "{traffic:?}");
    assert_eq!(traffic.proposals, 0);
    world.storm(Duration::from_secs(3)).unwrap();
    world.settle().unwrap();
}
