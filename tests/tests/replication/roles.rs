//! What each role allows, `WAIT`, and `FAILOVER`.

use picket_tests::{Cluster, Launch, Port};

use crate::{assert_copies, node, pair, replica_of, syncs};

#[test]
fn role_and_info_describe_both_ends() {
    let (master, replica) = pair();
    let mut client = master.client();
    client.ok("SET key value");
    client.check("WAIT 1 0", 1);
    replica.wait_to_catch_up_with(&master);
    let offset = master.info("master_repl_offset");
    let (master_port, replica_port) = (master.port(), replica.port());
    assert_eq!(client.call("ROLE")[2][0].texts()[..2], ["127.0.0.1".to_owned(), replica_port.to_string()]);
    replica
        .client()
        .shows("ROLE", &format!(r#"["slave", "127.0.0.1", {master_port}, "connected", {offset}]"#));
    assert!(
        master.info("slave0").starts_with(&format!("ip=127.0.0.1,port={replica_port},state=online,offset="))
    );
    assert_eq!(replica.client().call("HELLO").field("role"), &"replica");
    replica.client().check("CONFIG GET replicaof", ["replicaof", &format!("127.0.0.1 {master_port}")]);
    replica
        .client()
        .check(format!("REPLICAOF 127.0.0.1 {master_port}"), "OK Already connected to specified master");
}

#[test]
fn a_replica_refuses_writes_unless_told_otherwise() {
    let (master, replica) = pair();
    let mut client = replica.client();
    client.fails("SET key value", "READONLY");
    client.fails(["EVAL", "return redis.call('SET', 'key', 1)", "0"], "READONLY");
    client.fails("WAIT 1 0", "ERR WAIT cannot be used with replica");
    client.ok("CONFIG SET replica-read-only no");
    client.ok("SET key value");
    client.ok("CLIENT CAPA redirect");
    client.fails("GET key", &format!("REDIRECT {}", master.addr()));
}

#[test]
fn a_replica_without_a_master_may_refuse_stale_reads() {
    let (nobody, replica) = (Port::reserve(), node().start());
    let (mut client, mut blocked) = (replica.client(), replica.client());
    client.ok("SET key value");
    blocked.send("BLPOP list 0");
    replica.wait_for_info("blocked_clients", 1);
    client.ok(format!("REPLICAOF 127.0.0.1 {}", nobody.number()));
    assert!(blocked.read().is_error("UNBLOCKED"));
    client.check("GET key", "value");
    client.fails("PSYNC ? -1", "NOMASTERLINK");
    client.ok("CONFIG SET replica-serve-stale-data no");
    client.fails("GET key", "MASTERDOWN");
    client.ok("REPLICAOF NO ONE");
    client.check("GET key", "value");
}

#[test]
fn bad_requests_change_nothing() {
    let server = node().start();
    let mut client = server.client();
    client.fails("REPLICAOF 127.0.0.1 70000", "ERR Invalid master port");
    client.fails("REPLICAOF 'two words' 1", "ERR Invalid master host");
    client.fails("REPLCONF colour blue", "ERR Unrecognized REPLCONF option: colour");
    client.fails("REPLCONF listening-port", "ERR syntax");
    client.fails("PSYNC ? x", "ERR value is not an integer");
    client.fails("PSYNC ? -1 FAILOVER", "ERR PSYNC FAILOVER can't be sent to a master");
    client.fails("WAIT 1 -1", "ERR timeout is negative");
    client.fails("FAILOVER", "ERR FAILOVER requires connected replicas");
    client.fails("FAILOVER ABORT", "ERR No failover in progress");
    client.shows("ROLE", r#"["master", 0, []]"#);
    assert!(Launch::node().set("replicaof", "127.0.0.1").refusal().contains("a host and a port"));
}

#[test]
fn a_cluster_node_takes_its_role_from_the_sentinels_alone() {
    let cluster = Cluster::plan(1, 0)
        .sentinels(1)
        .node_set("cluster-secret", "s")
        .sentinel_set("cluster-secret", "s")
        .start();
    let mut client = cluster.nodes[0].client();
    client.fails("REPLICAOF NO ONE", "ERR REPLICAOF not allowed in cluster mode");
    client.fails("FAILOVER", "ERR FAILOVER not allowed in cluster mode");
    let id = "0".repeat(40);
    client.fails(["REPLAUTH", &id, &id, "1", "1", "wrong"], "WRONGPASS");
    client.fails(["REPLAUTH", &id, &id, "1", "1", "s"], "ERR this node belongs to another cluster");
}

#[test]
fn wait_counts_the_replicas_that_hold_the_callers_writes() {
    let (master, _prompt) = pair();
    let slow = replica_of(&master);
    let (mut writer, mut idler) = (master.client(), master.client());
    slow.freeze();
    writer.ok("SET key value");
    writer.check("WAIT 1 0", 1);
    writer.check("WAIT 2 50", 1);
    idler.check("WAIT 2 0", 2);
    writer.send("WAIT 2 0");
    master.wait_for_info("blocked_clients", 1);
    slow.thaw();
    assert_eq!(writer.read(), 2);
}

#[test]
fn waitaof_counts_replicas_that_have_synced() {
    let master = node().start();
    let durable = node().set("appendonly", "yes").set("appendfsync", "always").replica_of(&master).start();
    let _volatile = replica_of(&master);
    durable.wait_to_catch_up_with(&master);
    let mut client = master.client();
    client.ok("SET key value");
    client.check("WAITAOF 0 1 0", [0, 1]);
}

#[test]
fn min_replicas_to_write_refuses_before_running() {
    let master = node().set("min-replicas-to-write", 1).start();
    let mut client = master.client();
    client.fails("INCR counter", "NOREPLICAS");
    client.check("EXISTS counter", 0);
    let mut replica = replica_of(&master);
    client.wait_for("INCR counter", 1);
    replica.kill();
    master.wait_for_info("min_slaves_good_slaves", 0);
    client.fails("INCR counter", "NOREPLICAS");
}

#[test]
fn failover_waits_for_the_replica_and_swaps_the_roles() {
    let (master, replica) = pair();
    let (mut client, mut paused) = (master.client(), master.client());
    replica.freeze();
    client.ok("SET key value");
    client.ok("FAILOVER");
    paused.send("SET key late");
    master.wait_for_info("blocked_clients", 1);
    assert_eq!(master.info("master_failover_state"), "waiting-for-sync");
    replica.thaw();
    assert!(paused.read().is_error("READONLY"));
    replica.client().check("GETSET key next", "value");
    assert_copies(&master, &replica);
    assert_eq!((syncs(&replica), master.info("master_failover_state")), ([0, 1], "no-failover".into()));
}

#[test]
fn a_failover_that_times_out_or_is_aborted_lets_writes_go_on() {
    let (master, replica) = pair();
    let mut client = master.client();
    replica.freeze();
    client.ok("FAILOVER TIMEOUT 50");
    client.check("INCR counter", 1);
    client.ok(format!("FAILOVER TO 127.0.0.1 {} TIMEOUT 1 FORCE", replica.port()));
    master.wait_for_info("master_failover_state", "failover-in-progress");
    client.ok("FAILOVER ABORT");
    client.check("INCR counter", 2);
}

#[test]
fn a_shutdown_waits_for_the_replica() {
    let (mut master, replica) = pair();
    replica.freeze();
    master.client().ok(["SET", "large", &"x".repeat(20 << 20)]);
    let mut caller = master.client();
    caller.send("SHUTDOWN NOSAVE");
    master.wait_for_info("blocked_clients", 1);
    replica.thaw();
    assert!(master.wait_for_exit().success());
    replica.client().check("STRLEN large", 20 << 20);
}
