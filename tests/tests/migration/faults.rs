use std::thread;
use std::time::Duration;

use picket_tests::{Cluster, eventually};
use rand::Rng;

use crate::{SLOT, TAG, fill_slot, move_command, outcome, patient_cluster};

const KEYS: i64 = 3000;

#[derive(Clone, Copy, Debug)]
enum Victim {
    Source,
    Target,
    Leader,
}

#[test]
fn whoever_dies_the_slot_ends_with_one_owner_and_every_write() {
    let mut cluster = Cluster::start(2, 1);
    fill_slot(&mut cluster.nodes[cluster.master_of(TAG)].client(), KEYS as usize);
    let (incr, mut acknowledged) = (format!("INCR {TAG}count"), 0);
    for victim in [Victim::Source, Victim::Target, Victim::Leader] {
        let source = cluster.master_of(TAG);
        let target = cluster.masters().into_iter().find(|master| *master != source).unwrap();
        let (mut client, leader) = (cluster.nodes[source].client(), cluster.leader());
        client.ok(move_command(SLOT, &cluster.nodes[target]));
        let doomed = match victim {
            Victim::Source => &mut cluster.nodes[source],
            Victim::Target => &mut cluster.nodes[target],
            Victim::Leader => &mut cluster.sentinels[leader],
        };
        thread::scope(|scope| {
            scope.spawn(|| {
                // The moment of the kill is the input of this test.
                thread::sleep(Duration::from_millis(rand::rng().random_range(0..150)));
                doomed.restart();
            });
            for _ in 0..200 {
                let Some(count) = client.try_call(&incr).ok().filter(|reply| !reply.is_error("")) else {
                    break;
                };
                acknowledged = count.int();
            }
        });

        cluster.wait_until_healthy();
        cluster.nodes.iter().for_each(|node| drop(outcome(node)));
        let count = eventually("the slot is served", || {
            Some(cluster.call(TAG, &incr)).filter(|it| !it.is_error("")).ok_or(())
        })
        .int();
        assert!((1..=2).contains(&(count - acknowledged)), "{victim:?}: {count} follows {acknowledged}");
        acknowledged = count;
        eventually("just one shard has the keys", || {
            let mut counts: Vec<_> =
                cluster.nodes.iter().map(|node| node.call("CLUSTER COUNTKEYSINSLOT 3300").int()).collect();
            counts.sort_unstable();
            if counts == [0, 0, KEYS + 1, KEYS + 1] { Ok(()) } else { Err((victim, counts)) }
        });
    }
}

#[test]
fn a_target_that_would_pass_maxmemory_calls_the_move_off() {
    let cluster = patient_cluster(0);
    let [source, target] = [TAG, "a"].map(|key| &cluster.nodes[cluster.master_of(key)]);
    let (mut client, mut receiver) = (source.client(), target.client());
    fill_slot(&mut client, 10_000);
    receiver.ok("SET a mine");
    let limit = receiver.info_number("used_memory") + 3_000_000;
    receiver.ok(format!("CONFIG SET maxmemory {limit}"));

    client.ok(move_command(SLOT, target));
    assert_eq!(outcome(source), ("failed".into(), "the target would pass its maxmemory".into()));
    client.check("DBSIZE", 10_000);
    receiver.wait_for("CLUSTER COUNTKEYSINSLOT 3300", 0);
    receiver.check("GET a", "mine");
}

#[test]
fn without_sentinels_only_the_moving_slot_is_refused_until_they_return() {
    let mut cluster = patient_cluster(1);
    let [source, target] = [TAG, "a"].map(|key| cluster.master_of(key)).map(|index| &cluster.nodes[index]);
    let replica = &cluster.nodes[cluster.replica_of("a")];
    let mut client = source.client();
    client.ok(format!("SET {TAG} kept"));
    replica.freeze();
    client.ok(move_command(SLOT, target));
    target.client().wait_for("CLUSTER COUNTKEYSINSLOT 3300", 1);
    cluster.sentinels[0].kill();
    replica.thaw();

    eventually("the slot is refused", || {
        client.call(format!("GET {TAG}")).is_error("TRYAGAIN").then_some(()).ok_or(())
    });
    client.ok("SET f other-slot");
    let listings = target.client().pipeline(["DBSIZE", "KEYS *", "RANDOMKEY", "SCAN 0"]);
    assert_eq!(format!("{listings:?}"), r#"[0, [], nil, ["0", []]]"#);
    cluster.sentinels[0].restart();
    assert_eq!(outcome(source).0, "success");
    target.client().wait_for(format!("GET {TAG}"), "kept");
}
