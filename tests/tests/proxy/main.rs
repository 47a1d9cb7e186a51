//! The proxy in front of a real cluster. The keys `a`, `b` and `c` lie on different shards of three.

mod commands;
mod faults;
mod isolation;
mod listening;

use picket_tests::{Cluster, Server, wait_until};

fn proxied(shards: usize, replicas: usize) -> (Cluster, Server) {
    let cluster = Cluster::plan(shards, replicas).sentinels(1).start();
    let proxy = cluster.proxy().start();
    (cluster, proxy)
}

/// Hands the shard of `key` to its replica, in a planned switch.
fn switch_master(cluster: &Cluster, key: &str) {
    let successor = cluster.replica_of(key);
    cluster.nodes[successor].client().ok("CLUSTER FAILOVER");
    wait_until("the replica has taken over", || cluster.master_of(key) == successor);
    cluster.wait_until_healthy();
}

/// Starts to move the slot of `key` key by key, as `redis-cli` does. Gives the source and the slot.
fn open_slot(cluster: &Cluster, key: &str, target: usize) -> (usize, i64) {
    let (source, slot) = (cluster.master_of(key), cluster.nodes[0].call(["CLUSTER", "KEYSLOT", key]).int());
    let id = |node: usize| cluster.nodes[node].call("CLUSTER MYID").text();
    cluster.nodes[target].client().ok(format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)));
    cluster.nodes[source].client().ok(format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)));
    (source, slot)
}

/// Moves up to `count` keys of an open slot, and gives how many there were.
fn migrate_keys(cluster: &Cluster, (source, slot): (usize, i64), target: usize, count: usize) -> usize {
    let keys = cluster.nodes[source].call(format!("CLUSTER GETKEYSINSLOT {slot} {count}")).texts();
    if !keys.is_empty() {
        let port = cluster.nodes[target].port();
        cluster.nodes[source]
            .client()
            .run(format!("MIGRATE 127.0.0.1 {port} '' 0 10000 KEYS {}", keys.join(" ")));
    }
    keys.len()
}

fn finish_move(cluster: &Cluster, (source, slot): (usize, i64), target: usize) {
    while migrate_keys(cluster, (source, slot), target, 100) > 0 {}
    let id = cluster.nodes[target].call("CLUSTER MYID").text();
    for node in [target, source] {
        cluster.nodes[node].client().ok(format!("CLUSTER SETSLOT {slot} NODE {id}"));
    }
}

fn move_slot(cluster: &Cluster, key: &str, target: usize) {
    finish_move(cluster, open_slot(cluster, key, target), target);
}
