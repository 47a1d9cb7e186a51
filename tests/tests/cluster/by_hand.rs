//! Forming a cluster and moving slots with `CLUSTER` subcommands.

use picket_tests::{Client, NIL, Server, wait_until};

use crate::plan;
use crate::routing::{HIGH_KEY, LOW_KEY, id_of};

fn known_nodes(node: &Server) -> usize {
    node.call("CLUSTER NODES").text().lines().count()
}

#[test]
fn nodes_stay_apart_until_they_meet_and_part_when_forgotten() {
    let cluster = plan(0, 0).sentinels(1).spares(3).spawn();
    cluster.nodes.iter().for_each(Server::wait_until_ready);
    let [first, second, third] = &cluster.nodes[..] else { panic!("three nodes") };
    first.client().ok("CLUSTER ADDSLOTSRANGE 0 8191");
    second.client().ok("CLUSTER ADDSLOTSRANGE 8192 16382");
    second.client().fails("CLUSTER ADDSLOTS 5", "ERR Slot 5 is already busy");
    second.client().fails("CLUSTER ADDSLOTS 16383 16383", "ERR Slot 16383 specified multiple times");
    third.client().fails(["CLUSTER", "REPLICATE", &id_of(first)], "ERR Unknown node");
    assert_eq!(known_nodes(first), 1);

    for node in [second, third, third] {
        node.client().ok(format!("CLUSTER MEET 127.0.0.1 {}", first.port()));
    }
    assert_eq!(known_nodes(third), 3);
    third.client().ok(["CLUSTER", "REPLICATE", &id_of(first)]);
    assert!(third.call("CLUSTER INFO").text().contains("cluster_state:fail"));
    second.client().ok("CLUSTER ADDSLOTS 16383");
    cluster.wait_until_serving();
    first.client().wait_for("SET bar 1", "OK");
    third.client().wait_for("DBSIZE", 1);

    first.client().fails(["CLUSTER", "FORGET", &id_of(second)], "ERR shard-1 holds");
    first
        .client()
        .fails("CLUSTER RESET", "ERR CLUSTER RESET can't be called with master nodes containing keys");
    for node in [first, second] {
        node.client().ok(["CLUSTER", "FORGET", &id_of(third)]);
    }
    third.client().ok("CLUSTER RESET SOFT");
    assert_eq!((known_nodes(first), known_nodes(third)), (2, 1));
    third.client().wait_for("DBSIZE", 0);
}

#[test]
fn a_slot_is_not_taken_from_a_master_that_has_restarted_empty() {
    let mut cluster = plan(2, 1).sentinels(1).node_set("save", "").start();
    let (from, to) = (cluster.master_of(LOW_KEY), cluster.master_of(HIGH_KEY));
    cluster.nodes[from].client().ok(["SET", LOW_KEY, "kept"]);
    cluster.sentinels[0].freeze();
    cluster.nodes[from].kill();
    cluster.nodes[from].restart();

    let target = &cluster.nodes[to];
    let refusal = target.call(["CLUSTER", "SETSLOT", "5061", "NODE", &id_of(target)]);
    assert!(refusal.to_string().contains("it does not lead its shard"), "{refusal}");
}

#[test]
fn a_slot_moves_key_by_key() {
    let cluster = plan(2, 0).sentinels(1).start();
    let (from, to) =
        (&cluster.nodes[cluster.master_of(LOW_KEY)], &cluster.nodes[cluster.master_of(HIGH_KEY)]);
    let (mut source, mut target) = (from.client(), to.client());
    let (mut blocked, mut subscriber) = (from.client(), from.client());
    blocked.send("BLPOP {bar}queue 0");
    subscriber.run("SSUBSCRIBE bar");
    from.wait_for_info("blocked_clients", 1);
    source.ok("MSET {bar}1 a {bar}2 b");

    source.fails(["CLUSTER", "SETSLOT", "5061", "IMPORTING", &id_of(to)], "ERR I'm already the owner");
    target.ok(["CLUSTER", "SETSLOT", "5061", "IMPORTING", &id_of(from)]);
    source.ok(["CLUSTER", "SETSLOT", "5061", "MIGRATING", &id_of(to)]);
    assert!(source.run("CLUSTER NODES").text().contains(&format!("[5061->-{}]", id_of(to))));
    assert!(target.run("CLUSTER NODES").text().contains(&format!("[5061-<-{}]", id_of(from))));
    let move_key = |source: &mut Client, target: &mut Client, key: &str| {
        target.ok("ASKING");
        target.ok(["SET", key, &source.run(["GETDEL", key]).text()]);
    };
    move_key(&mut source, &mut target, "{bar}1");

    source.check("GET {bar}2", "b");
    source.fails("GET {bar}1", &format!("ASK 5061 {}", to.addr()));
    source.fails("MGET {bar}1 {bar}2", "TRYAGAIN");
    target.fails("GET {bar}1", &format!("MOVED 5061 {}", from.addr()));
    assert_eq!(target.pipeline(["ASKING", "GET {bar}none"])[1], NIL);
    assert!(target.pipeline(["ASKING", "MGET {bar}1 {bar}2"])[1].is_error("TRYAGAIN"));

    let finish = ["CLUSTER", "SETSLOT", "5061", "NODE", &id_of(to)];
    for client in [&mut target, &mut source] {
        client.fails(finish, "ERR Can't assign hashslot 5061 to a different node");
    }
    move_key(&mut source, &mut target, "{bar}2");
    target.ok(finish);
    source.ok(finish);
    target.check("MGET {bar}1 {bar}2", ["a", "b"]);
    let moved = format!("MOVED 5061 {}", to.addr());
    source.fails("GET {bar}1", &moved);
    assert!(blocked.read().is_error(&moved));
    assert_eq!(subscriber.read().to_string(), r#"["sunsubscribe", "bar", 0]"#);
    wait_until("the markers are gone", || !source.run("CLUSTER NODES").text().contains('['));
}
