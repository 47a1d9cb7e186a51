//! Replication between standalone nodes, and the promise of a cluster to lose no acknowledged write.

mod guarantees;
mod roles;
mod slow_link;
mod syncing;
mod wire;

use picket_tests::{Launch, Server};

fn node() -> Launch {
    Launch::node().set("enable-debug-command", "yes").set("save", "")
}

fn replica_of(master: &Server) -> Server {
    let replica = node().replica_of(master).start();
    replica.wait_to_catch_up_with(master);
    replica
}

fn pair() -> (Server, Server) {
    let master = node().start();
    let replica = replica_of(&master);
    (master, replica)
}

#[track_caller]
fn assert_copies(replica: &Server, master: &Server) {
    replica.wait_to_catch_up_with(master);
    assert_eq!(replica.info("unexpected_error_replies"), "0");
    assert_eq!(replica.call("DEBUG DIGEST"), master.call("DEBUG DIGEST"));
}

/// Quicker than a digest, for a few large strings.
#[track_caller]
fn assert_copies_strings(replica: &Server, master: &Server) {
    replica.wait_to_catch_up_with(master);
    let get_all = [vec!["MGET".to_owned()], master.call("KEYS *").texts()].concat();
    assert!(replica.call(get_all.clone()) == master.call(get_all), "the values differ");
}

/// How many full and partial syncs `master` has served.
fn syncs(master: &Server) -> [u64; 2] {
    ["sync_full", "sync_partial_ok"].map(|field| master.client().info_number(field))
}
