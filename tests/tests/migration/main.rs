//! Moving whole slots between the masters of a live cluster.

mod faults;
mod moves;

use picket_tests::{Client, Cluster, Server, Value, eventually};

/// A hash tag, and its slot, which the first of two shards starts with.
const TAG: &str = "{b}";
const SLOT: &str = "3300 3300";

fn id(node: &Server) -> String {
    node.call("CLUSTER MYID").text()
}

fn move_command(slots: &str, target: &Server) -> String {
    format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slots} NODE {}", id(target))
}

fn latest(node: &Server) -> Value {
    node.call("CLUSTER GETSLOTMIGRATIONS")[0].clone()
}

/// Waits for the node's latest migration to end, and returns its state and message.
fn outcome(node: &Server) -> (String, String) {
    eventually("the migration ends", || {
        let migration = latest(node);
        let state = migration.field("state").text();
        let has_ended = ["success", "failed", "cancelled"].contains(&state.as_str());
        if has_ended { Ok((state, migration.field("message").text())) } else { Err(migration) }
    })
}

fn move_slots(source: &Server, slots: &str, target: &Server) {
    source.client().ok(move_command(slots, target));
    assert_eq!(outcome(source), ("success".into(), String::new()));
    eventually("the target knows", || {
        Some(latest(target)).filter(|it| *it.field("state") == "success").ok_or(())
    });
}

fn fill_slot(client: &mut Client, keys: usize) {
    let value = "v".repeat(1000);
    let batch = |from: usize| (from..from + 100).map(|i| format!(" {TAG}{i} {value}")).collect::<String>();
    (0..keys).step_by(100).for_each(|from| client.wait_for(format!("MSET{}", batch(from)), "OK"));
}

/// Two shards with no failover in a test's time, so that a node can be frozen to hold a migration up.
fn patient_cluster(replicas: usize) -> Cluster {
    Cluster::plan(2, replicas).sentinels(1).sentinel_set("down-after-milliseconds", 240_000).start()
}
