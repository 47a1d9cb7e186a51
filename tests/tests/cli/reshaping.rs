use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use picket_tests::{Cluster, wait_until};
use redis::Commands;

use crate::{json, picket};

fn slot_counts(cluster: &Cluster) -> Vec<i64> {
    let shards = cluster.nodes[cluster.master_of("a")].call("CLUSTER SHARDS");
    let count = |shard: &picket_tests::Value| {
        shard.field("slots").items().chunks(2).map(|range| range[1].int() - range[0].int() + 1).sum()
    };
    let mut counts: Vec<i64> = shards.items().iter().map(count).filter(|count| *count > 0).collect();
    counts.sort_unstable();
    counts
}

/// `PICKET_TEST_FIELDS=2000000` runs it at full size, which wants optimised servers.
#[test]
fn a_stock_client_sees_no_error_from_three_shards_to_five_to_two() {
    let fields: i64 = std::env::var("PICKET_TEST_FIELDS").map_or(20_000, |fields| fields.parse().unwrap());
    let cluster = Cluster::plan(3, 0).spares(2).sentinels(1).start();
    // The last slots move in both steps.
    let big = "{x}big";
    let hset = |batch: i64| {
        (0..1000).fold(format!("HSET {big}"), |command, field| format!("{command} {batch}:{field} v"))
    };
    cluster.nodes[cluster.master_of(big)].client().pipeline((0..fields / 1000).map(hset));
    assert!(picket(&cluster, "scale --shards 6").failure(4).contains("takes 6 nodes"));
    assert_eq!(
        json(&picket(&cluster, "scale --shards 5 --dry-run --json").success())["moves"]
            .as_array()
            .unwrap()
            .len(),
        4
    );

    let stop = AtomicBool::new(false);
    let (outcomes, rounds) = std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut client, mut rounds) = (cluster.stock_client(), 0);
            while !stop.load(Relaxed) {
                rounds += 1;
                (0..20).for_each(|key| {
                    assert_eq!(client.incr::<_, _, i64>(format!("counter:{key}"), 1).unwrap(), rounds)
                });
                assert_eq!(client.hset::<_, _, _, i64>(big, format!("new:{rounds}"), 1).unwrap(), 1);
            }
            rounds
        });
        let outcomes = [5, 2].map(|shards| picket(&cluster, &format!("scale --shards {shards}")));
        stop.store(true, Relaxed);
        (outcomes, writer.join().unwrap())
    });
    assert!(
        outcomes.map(|outcome| outcome.success())[0]
            .contains("5 shards with 0 replicas each; 6553 slots moved")
    );
    assert_eq!(slot_counts(&cluster), [8192, 8192]);
    assert_eq!(cluster.stock_client().hlen::<_, i64>(big).unwrap(), fields + rounds);
    assert!(picket(&cluster, "check").success().contains("served by 2 shards"));
}

#[test]
fn replicas_come_and_go_and_nodes_are_drained() {
    let cluster = Cluster::plan(2, 0).spares(2).sentinels(1).start();
    assert_eq!(cluster.call("a", "SET a kept"), "OK");
    picket(&cluster, "scale --replicas 1").success();
    let drain =
        |key: &str| picket(&cluster, &format!("drain {}", cluster.nodes[cluster.master_of(key)].addr()));
    let (successor, survivor) = (cluster.replica_of("a"), cluster.master_of("b"));
    drain("a").success();
    assert!(picket(&cluster, "check").failure(1).is_empty());
    cluster.nodes[successor].client().wait_for("GET a", "kept");
    picket(&cluster, &format!("drain {}", cluster.nodes[successor].addr())).success();
    cluster.nodes[survivor].client().wait_for("GET a", "kept");
    picket(&cluster, "scale --replicas 0").success();
    assert!(
        picket(&cluster, &format!("drain {}", cluster.nodes[survivor].addr()))
            .failure(4)
            .contains("no owner")
    );
}

#[test]
fn memory_can_be_evened_out() {
    let cluster = Cluster::plan(2, 0).sentinels(1).start();
    let (full, empty) = (&cluster.nodes[cluster.master_of("a")], &cluster.nodes[cluster.master_of("b")]);
    let value = "x".repeat(10_000);
    full.client().pipeline((0..2000).map(|key| format!("SET key:{key} {value}")));
    assert!(picket(&cluster, "rebalance").success().starts_with("0 slots"));
    picket(&cluster, "rebalance --by memory").success();
    wait_until("the keys are shared out", || {
        (full.call("DBSIZE").int() - empty.call("DBSIZE").int()).abs() < 50
    });
}

#[test]
fn settings_reach_every_node_and_events_are_listed() {
    let cluster = Cluster::plan(1, 1).sentinels(1).start();
    picket(&cluster, "config set maxmemory-policy allkeys-lru").success();
    picket(&cluster, "config set accept-data-loss yes").success();
    picket(&cluster, "config set maxmemory-policy sometimes").failure(4);
    cluster.nodes.iter().for_each(|node| {
        node.client().wait_for("CONFIG GET maxmemory-policy", ["maxmemory-policy", "allkeys-lru"])
    });
    let settings = json(&picket(&cluster, "config get --json").success());
    assert_eq!([&settings["maxmemory-policy"], &settings["accept-data-loss"]], ["allkeys-lru", "yes"]);
    picket(&cluster, &format!("failover {}", cluster.nodes[0].addr())).success();
    wait_until("the switch is listed", || picket(&cluster, "events").success().contains("+switch-master"));
}
