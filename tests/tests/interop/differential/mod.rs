//! Random commands, valid and invalid, must get the same replies and events from Picket as from Valkey.
//!
//! `PICKET_SEED` picks another sequence, and `PICKET_ROUNDS` makes it longer.

mod command_table;
mod contents;
mod replies;
mod session;

use picket_tests::{Cluster, Launch, Peer, Server, eventually};

use session::{Session, Topology};

/// So low that the test's small collections take every encoding.
const LOW_THRESHOLDS: &[(&str, u32)] = &[
    ("hash-max-listpack-entries", 3),
    ("list-max-listpack-size", 3),
    ("set-max-intset-entries", 5),
    ("set-max-listpack-entries", 3),
    ("zset-max-listpack-entries", 3),
    ("stream-node-max-entries", 3),
    ("hll-sparse-max-bytes", 60),
];

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().expect("a number"))
}

fn reference() -> Launch {
    // A fast timer makes blocking commands time out promptly.
    Launch::peer(Peer::Valkey9).set("hz", 500).set("locale-collate", "C")
}

/// Compares `picket`, which may be a proxy, with `valkey`. Each test has a `variant` of the seed.
fn compare(picket: &Server, valkey: &Server, topology: Topology, resp3: bool, variant: u64) -> Session {
    let seed = setting("PICKET_SEED", 1);
    let mut session = Session::new([picket, valkey], topology, resp3, seed * 100 + variant);
    (0..setting("PICKET_ROUNDS", 20) as usize).for_each(|number| session.round(number));
    let report: Vec<_> = session.differences.values().map(String::as_str).collect();
    assert!(report.is_empty(), "with PICKET_SEED={seed}:\n{}", report.join("\n"));
    session
}

fn compare_standalone(directives: &[(&str, u32)], resp3: bool, variant: u64) {
    let [master, replica, valkey] = [Launch::node(), Launch::node(), reference()]
        .map(|launch| launch.set_all(directives.to_vec()).start());
    // Attached from the start, so that it gets every write as a command.
    replica.follow(&master);
    replica.wait_to_catch_up_with(&master);

    let mut session = compare(&master, &valkey, Topology::Standalone, resp3, variant);
    for steps in [0, 1000, 1000] {
        session.run_unpredictable(steps);
        for db in 0..2 {
            let [mut master, mut replica] = [master.client(), replica.client()];
            [&mut master, &mut replica].into_iter().for_each(|client| client.ok(format!("SELECT {db}")));
            eventually("the replica equals its master", || {
                contents::replica_difference(&mut master, &mut replica)
            });
        }
    }
    assert_eq!(master.info("sync_full"), "1", "a new full sync would hide a difference");
}

#[test]
fn resp2_with_default_encodings() {
    compare_standalone(&[], false, 0);
}

#[test]
fn resp3_with_default_encodings() {
    compare_standalone(&[], true, 1);
}

#[test]
fn resp2_with_large_encodings() {
    compare_standalone(LOW_THRESHOLDS, false, 2);
}

#[test]
fn resp3_with_large_encodings() {
    compare_standalone(LOW_THRESHOLDS, true, 3);
}

#[test]
fn a_cluster_node_with_hash_tagged_keys() {
    let cluster = Cluster::plan(1, 0).sentinels(1).start();
    compare(&cluster.nodes[0], &reference().start(), Topology::Sharded, false, 4);
}

#[test]
fn the_proxy_with_hash_tagged_keys() {
    let cluster = Cluster::plan(3, 0).sentinels(1).start();
    let (proxy, valkey) = (cluster.proxy().start(), reference().start());
    compare(&proxy, &valkey, Topology::Sharded, false, 5);
    compare(&proxy, &valkey, Topology::Sharded, true, 6);
}
