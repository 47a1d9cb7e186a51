//! Held replies, leases and the in-sync set, on a real cluster.

use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};
use std::thread;

use picket_tests::{Cluster, ClusterPlan, Server, Value, eventually, wait_until};

const KEY: &str = "counter";

fn one_shard(replicas: usize) -> ClusterPlan {
    Cluster::plan(1, replicas).sentinels(1).node_set("enable-debug-command", "yes").node_set("save", "")
}

fn master_and_replica(cluster: &Cluster) -> (&Server, &Server) {
    (&cluster.nodes[cluster.master_of(KEY)], &cluster.nodes[cluster.replica_of(KEY)])
}

/// Increments the key through whichever node will, and checks that no acknowledged value recurs.
fn count(addresses: &[String], acknowledged: &AtomicI64, stop: &AtomicBool) {
    for address in addresses.iter().cycle().take_while(|_| !stop.load(Relaxed)) {
        let Ok(mut client) = picket_tests::Client::try_connect(address) else { continue };
        while let (Ok(Value::Integer(value)), false) = (client.try_call(["INCR", KEY]), stop.load(Relaxed)) {
            let before = acknowledged.swap(value, Relaxed);
            assert!(value > before, "{address} answered {value} after {before} had been acknowledged");
        }
        thread::sleep(std::time::Duration::from_millis(5));
    }
}

/// Runs `faults` under a writer. It is given a way to wait until more writes have been acknowledged.
fn while_counting(cluster: &mut Cluster, faults: impl FnOnce(&mut Cluster, &dyn Fn())) {
    struct StopOnDrop<'a>(&'a AtomicBool);
    impl Drop for StopOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let addresses: Vec<_> = cluster.nodes.iter().map(Server::addr).collect();
    let (acknowledged, stop) = (AtomicI64::new(0), AtomicBool::new(false));
    let progress = || {
        let from = acknowledged.load(Relaxed);
        wait_until("writes are acknowledged", || acknowledged.load(Relaxed) > from + 20);
    };
    thread::scope(|scope| {
        let _stop = StopOnDrop(&stop);
        scope.spawn(|| count(&addresses, &acknowledged, &stop));
        progress();
        faults(cluster, &progress);
        progress();
    });
}

#[test]
fn no_count_is_lost_to_crashes_restarts_and_switches() {
    while_counting(&mut one_shard(2).start(), |cluster, progress| {
        let faults: [fn(&mut Server); 3] =
            [Server::restart, |node| node.kill(), |node| assert!(node.terminate().success())];
        for fault in faults {
            let master = cluster.master_of(KEY);
            fault(&mut cluster.nodes[master]);
            progress();
            if !cluster.nodes[master].is_running() {
                cluster.nodes[master].restart();
            }
            cluster.wait_until_healthy();
        }
        let replica = &cluster.nodes[cluster.replica_of(KEY)];
        replica.client().wait_for("CLUSTER FAILOVER", "OK");
        replica.wait_for_info("role", "master");
    });
}

#[test]
fn a_planned_switch_needs_no_full_sync() {
    let cluster = one_shard(1).start();
    let (master, replica) = master_and_replica(&cluster);
    master.call(["INCR", KEY]);
    replica.client().wait_for("CLUSTER FAILOVER", "OK");
    replica.client().wait_for(["INCR", KEY], 2);
    master.wait_to_catch_up_with(replica);
    assert_eq!(replica.info("sync_full"), "0");
}

#[test]
fn a_thawed_master_answers_nothing_from_its_old_data() {
    let cluster = one_shard(1).start();
    let (master, replica) = master_and_replica(&cluster);
    let mut stale = master.client();
    stale.ok(["SET", KEY, "old"]);
    master.freeze();
    replica.client().wait_for(["SET", KEY, "new"], "OK");
    // With the sentinel silent too, only its lapsed lease can stop the old master.
    cluster.sentinels[0].freeze();
    stale.send(["GET", KEY]);
    master.thaw();
    let reply = stale.read();
    assert!(reply.is_error("MOVED") || reply.is_error("CLUSTERDOWN"), "{reply}");
}

#[test]
fn an_isolated_master_says_which_commands_ran() {
    let cluster = one_shard(1).sentinel_set("down-after-milliseconds", 4000).start();
    let (master, replica) = master_and_replica(&cluster);
    let (mut writer, mut reader) = (master.client(), master.client());
    writer.ok("SET quiet value");
    [&cluster.sentinels[0], replica].into_iter().for_each(|server| server.freeze());

    let offset = reader.info("master_repl_offset");
    writer.send(["INCR", KEY]);
    wait_until("the write has run", || reader.info("master_repl_offset") != offset);
    reader.check("GET quiet", "value");
    reader.fails(["GET", KEY], "UNCERTAIN");
    assert!(writer.read().is_error("UNCERTAIN"));
    writer.fails(["INCR", KEY], "CLUSTERDOWN");
    writer.check("PING", "PONG");

    replica.thaw();
    writer.wait_for(["GET", KEY], "1");
}

#[test]
fn a_frozen_replica_leaves_the_set_and_rejoins() {
    let cluster = one_shard(1).start();
    let (master, replica) = master_and_replica(&cluster);
    replica.freeze();
    master.client().check(["INCR", KEY], 1);
    assert_eq!(master.info("in_sync_replicas"), "0");
    replica.thaw();
    master.wait_for_info("in_sync_replicas", 1);
    assert_eq!(master.info("sync_full"), "1");
}

#[test]
fn leases_and_acknowledgements_go_on_during_a_long_command() {
    let cluster = one_shard(1).sentinel_set("down-after-milliseconds", 2000).start();
    let (master, replica) = master_and_replica(&cluster);
    let epoch = || {
        master
            .call("CLUSTER INFO")
            .text()
            .lines()
            .find(|line| line.contains("current_epoch"))
            .map(str::to_owned)
    };
    let (before, mut sleeper) = (epoch(), replica.client());
    sleeper.send("DEBUG SLEEP 2.5");
    let replies = master.client().pipeline(["INCR counter", "DEBUG SLEEP 1.2", "INCR counter"]);
    assert_eq!(replies[2], 2);
    assert_eq!(sleeper.read(), "OK");
    assert_eq!(epoch(), before);
}

#[test]
fn with_min_replicas_no_write_is_acknowledged_on_one_copy() {
    let cluster = one_shard(1).node_set("min-replicas-to-write", 1).start();
    let (master, replica) = master_and_replica(&cluster);
    let mut client = master.client();
    client.check(["INCR", KEY], 1);
    replica.freeze();
    let in_flight = client.call(["INCR", KEY]);
    assert!(in_flight.is_error("UNCERTAIN") || in_flight.is_error("NOREPLICAS"), "{in_flight}");
    client.fails("SET other value", "NOREPLICAS");
    replica.thaw();
    client.wait_for("SETNX other value", 1);
}

#[test]
fn asynchronous_mode_waits_for_nobody() {
    let cluster = one_shard(1).sentinel_set("replication-mode", "async").start();
    let (master, replica) = master_and_replica(&cluster);
    [&cluster.sentinels[0], replica].into_iter().for_each(|server| server.freeze());
    master.client().check(["INCR", KEY], 1);
    replica.thaw();
    replica.wait_to_catch_up_with(master);
}

#[test]
fn synced_files_survive_the_loss_of_every_process() {
    let mut cluster = one_shard(1).node_set("appendonly", "yes").node_set("appendfsync", "always").start();
    assert_eq!(
        master_and_replica(&cluster).1.info("aof_rewrite_in_progress"),
        "0",
        "in sync without its AOF"
    );
    while_counting(&mut cluster, |cluster, _| {
        cluster.nodes.iter_mut().chain(&mut cluster.sentinels).for_each(|server| server.kill());
        cluster.nodes.iter_mut().chain(&mut cluster.sentinels).for_each(Server::respawn);
    });
    cluster.wait_until_healthy();
    let (master, replica) = master_and_replica(&cluster);
    eventually("both copies agree", || {
        let digests = [master, replica].map(|node| node.call("DEBUG DIGEST"));
        if digests[0] == digests[1] { Ok(()) } else { Err(digests) }
    });
}

#[test]
fn a_clean_restart_of_a_lone_master_is_not_reported_as_a_loss() {
    let mut cluster = one_shard(0).node_set("appendonly", "yes").start();
    cluster.nodes[0].client().wait_for(["INCR", KEY], 1);
    cluster.nodes[0].terminate();
    cluster.nodes[0].restart();
    cluster.nodes[0].client().wait_for(["INCR", KEY], 2);
    assert!(!cluster.sentinels[0].log().contains("+possible-data-loss"), "{}", cluster.sentinels[0].log());
}

#[test]
fn ask_is_not_answered_on_a_deletion_that_may_be_undone() {
    let cluster = Cluster::plan(2, 1).sentinels(1).sentinel_set("down-after-milliseconds", 4000).start();
    let (master, replica) = master_and_replica(&cluster);
    let other = cluster.masters().into_iter().find(|other| *other != cluster.master_of(KEY)).unwrap();
    let (slot, target) =
        (master.call(["CLUSTER", "KEYSLOT", KEY]).int(), cluster.nodes[other].call("CLUSTER MYID"));
    let (mut mover, mut reader) = (master.client(), master.client());
    mover.ok(["SET", KEY, "old"]);
    mover.ok(format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.text()));
    cluster.sentinels[0].freeze();
    replica.freeze();

    let offset = reader.info("master_repl_offset");
    mover.send(["DEL", KEY]);
    wait_until("the deletion has run", || reader.info("master_repl_offset") != offset);
    let reply = reader.call(["GET", KEY]);
    assert!(reply.is_error("UNCERTAIN") || reply.is_error("CLUSTERDOWN"), "{reply}");
    replica.thaw();
    wait_until("the reader is sent on", || reader.call(["GET", KEY]).is_error("ASK"));
}
