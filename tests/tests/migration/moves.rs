use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;

use picket_tests::{Cluster, Contents, fill_with_every_type, fill_with_field_expiries, wait_until};
use redis::Commands;

use crate::{SLOT, TAG, fill_slot, id, latest, move_command, move_slots, outcome, patient_cluster};

#[test]
fn every_type_moves_to_a_spare_and_survives_its_restart() {
    let plan = Cluster::plan(1, 0).spares(1).sentinels(1).node_set("appendonly", "yes");
    let mut cluster = plan.node_set("cluster-databases", 2).start();
    let (source, target) = (cluster.master_of(TAG), 1 - cluster.master_of(TAG));
    let mut client = cluster.nodes[source].client();
    fill_with_every_type(&mut client);
    fill_with_field_expiries(&mut client);
    client.pipeline([
        "TS.ADD series 1 2",
        "BF.ADD filter item",
        "SELECT 1",
        "SET other database",
        "SELECT 0",
    ]);
    let contents = Contents::read(&mut client);
    let spare = id(&cluster.nodes[target]);
    wait_until("the spare is known", || client.run("CLUSTER NODES").text().contains(&spare));

    move_slots(&cluster.nodes[source], "0 16383", &cluster.nodes[target]);
    client.check("DBSIZE", 0);
    client.fails("GET empty", "MOVED");
    for node in &mut cluster.nodes {
        node.restart();
    }
    let mut reader = cluster.nodes[target].client();
    reader.wait_for("GET empty", "");
    contents.assert_held_by(&mut reader);
    assert_eq!(reader.pipeline(["SELECT 1", "GET other"])[1], "database");
    cluster.nodes[source].client().check("DBSIZE", 0);
}

#[test]
fn a_stock_client_writes_through_moves_and_sees_no_error() {
    let cluster = patient_cluster(1);
    let (hash, mut ends) = (format!("{TAG}hash"), [cluster.master_of(TAG), cluster.master_of("a")]);
    let mut client = cluster.nodes[ends[0]].client();
    fill_slot(&mut client, 1000);
    client.run(format!("HSET {hash}{}", (0..6000).map(|i| format!(" f{i} 0")).collect::<String>()));
    let is_done = AtomicBool::new(false);
    let written = thread::scope(|scope| {
        let mut stock = cluster.stock_client();
        let (hash, is_done) = (&hash, &is_done);
        let writer = scope.spawn(move || {
            let counts = (1..).take_while(|_| !is_done.load(Ordering::Relaxed));
            counts.fold(0, |_, count: i64| {
                assert_eq!(stock.incr(format!("{TAG}count"), 1), Ok(count));
                assert_eq!(stock.hincr(hash, format!("f{}", count % 6000), 1), Ok(1 + (count - 1) / 6000));
                count
            })
        });
        let mover = scope.spawn(|| {
            for _ in 0..3 {
                move_slots(&cluster.nodes[ends[0]], SLOT, &cluster.nodes[ends[1]]);
                ends.reverse();
            }
        });
        let moved = mover.join();
        is_done.store(true, Ordering::Relaxed);
        moved.and(writer.join()).unwrap()
    });

    for replica in cluster.replicas_of(TAG) {
        let mut reader = cluster.nodes[replica].client();
        reader.ok("READONLY");
        reader.wait_for(format!("GET {TAG}count"), written.to_string());
        assert_eq!(
            reader.run(format!("HVALS {hash}")).items().iter().map(|value| value.int()).sum::<i64>(),
            written
        );
        reader.check("DBSIZE", 1002);
    }
    for node in cluster.replicas_of("f").into_iter().chain([ends[1]]) {
        cluster.nodes[node].client().wait_for("CLUSTER COUNTKEYSINSLOT 3300", 0);
    }
}

#[test]
fn a_move_that_is_called_off_leaves_nothing_on_the_target() {
    let cluster = patient_cluster(1);
    let [source, target] = [TAG, "a"].map(|key| &cluster.nodes[cluster.master_of(key)]);
    let replica = &cluster.nodes[cluster.replica_of("a")];
    let (mut client, mut observer) = (source.client(), target.client());
    fill_slot(&mut client, 100);

    for (ending, expected) in [("CLUSTER CANCELSLOTMIGRATIONS", "cancelled"), ("FLUSHALL", "failed")] {
        // The target cannot confirm anything without its in-sync replica.
        replica.freeze();
        client.ok(move_command(SLOT, target));
        observer.wait_for("CLUSTER COUNTKEYSINSLOT 3300", 100);
        assert_eq!(*latest(target).field("operation"), "IMPORT");
        client.check(format!("STRLEN {TAG}0"), 1000);
        client.wait_for(ending, "OK");
        assert_eq!(outcome(source).0, expected);
        replica.thaw();
        observer.wait_for("CLUSTER COUNTKEYSINSLOT 3300", 0);
    }
}

#[test]
fn those_who_wait_on_a_slot_are_told_that_it_has_left() {
    let cluster = patient_cluster(0);
    let [source, target] = [TAG, "a"].map(|key| &cluster.nodes[cluster.master_of(key)]);
    let (mut blocked, mut subscriber) = (source.client(), source.client());
    blocked.send(format!("BLPOP {TAG}list 0"));
    subscriber.run(format!("SSUBSCRIBE {TAG}"));
    source.wait_for_info("blocked_clients", 1);
    move_slots(source, SLOT, target);
    assert!(blocked.read().is_error("MOVED 3300"));
    assert_eq!(subscriber.read()[0], "sunsubscribe");
}

#[test]
fn a_bad_request_starts_nothing() {
    let cluster = patient_cluster(0);
    let [source, target] = [TAG, "a"].map(|key| &cluster.nodes[cluster.master_of(key)]);
    let (mut client, me, other) = (source.client(), id(source), id(target));
    for (request, error) in [
        (format!("0 16383 NODE {other}"), "ERR Slots are not served by this node"),
        (format!("0 5 5 9 NODE {other}"), "ERR Slot 5 specified multiple times"),
        (format!("0 5 9 NODE {other}"), "ERR Slot ranges must be pairs"),
        (format!("0 5 NODE {other} SLOTSRANGE 6 9 NODE {me}"), "ERR the target owns these slots already"),
        (format!("0 5 NODE {}", "0".repeat(40)), "ERR Unknown node"),
        (format!("0 5 NODE {other} extra"), "ERR syntax error"),
    ] {
        client.fails(format!("CLUSTER MIGRATESLOTS SLOTSRANGE {request}"), error);
    }
    client.shows("CLUSTER GETSLOTMIGRATIONS", "[]");
    client.fails("CLUSTER CANCELSLOTMIGRATIONS", "ERR No migrations ongoing");
    client.fails("CLUSTER DROPSLOTKEYS 0 16383", "ERR CLUSTER DROPSLOTKEYS is only for");
}
