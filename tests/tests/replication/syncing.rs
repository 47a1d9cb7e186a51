//! Full and partial syncs.

use picket_tests::{Certificates, NIL, Port, fill_with_every_type, fill_with_field_expiries};

use crate::{assert_copies, assert_copies_strings, node, pair, replica_of, syncs};

#[test]
fn a_replica_gets_the_snapshot_and_then_the_stream() {
    let master = node().start();
    let mut client = master.client();
    fill_with_every_type(&mut client);
    let replica = replica_of(&master);

    client.ok("SELECT 3");
    fill_with_every_type(&mut client);
    fill_with_field_expiries(&mut client);
    client.run("SADD random a b c d e f");
    client.run("SPOP random 3");
    client.run([
        "EVAL",
        "redis.call('SELECT', 5) redis.call('SET', 'a', math.random()) redis.call('INCR', 'b')",
        "0",
    ]);
    client.run(["FUNCTION", "LOAD", "#!lua name=one\nredis.register_function{function_name='f', callback=function() return 1 end, flags={'no-writes'}}"]);
    assert_copies(&replica, &master);
    replica.client().check("FCALL f 0", 1);
    assert_eq!(syncs(&master), [1, 0]);
}

#[test]
fn only_the_master_expires_keys() {
    let (master, replica) = pair();
    master.client().ok("DEBUG SET-ACTIVE-EXPIRE 0");
    master.client().ok("SET brief value PX 20");
    replica.wait_to_catch_up_with(&master);
    replica.client().wait_for("GET brief", NIL);
    replica.client().check("DBSIZE", 1);
    master.client().check("GET brief", NIL);
    replica.client().wait_for("DBSIZE", 0);
}

#[test]
fn a_broken_link_resumes_in_the_selected_database() {
    let (master, replica) = pair();
    let mut client = master.client();
    client.ok("SELECT 7");
    for (round, (server, kind)) in [(&master, "replica"), (&replica, "master")].into_iter().enumerate() {
        client.run("INCR counter");
        replica.wait_to_catch_up_with(&master);
        server.client().check(["CLIENT", "KILL", "TYPE", kind], 1);
        client.run("INCR counter");
        assert_copies(&replica, &master);
        master.wait_for_info("sync_partial_ok", round + 1);
    }
    assert_eq!(syncs(&master), [1, 2]);
}

#[test]
fn a_restarted_replica_resumes_from_its_files() {
    for (directive, value) in [("save", "3600 1"), ("appendonly", "yes")] {
        let master = node().start();
        let mut replica = node().set(directive, value).replica_of(&master).start();
        let mut client = master.client();
        client.ok("SELECT 2");
        replica.wait_to_catch_up_with(&master);
        client.run("INCR counter");
        replica.wait_to_catch_up_with(&master);
        replica.terminate();
        client.run("INCR counter");
        replica.restart();
        assert_copies(&replica, &master);
        assert_eq!(syncs(&master), [1, 1], "with {directive}");
    }
}

#[test]
fn replicas_resume_after_their_master_restarts() {
    let mut master = node().set("save", "3600 1").start();
    let replica = replica_of(&master);
    master.call("INCR counter");
    master.terminate();
    master.restart();
    master.call("INCR counter");
    assert_copies(&replica, &master);
    assert_eq!(syncs(&master), [0, 1]);
}

#[test]
fn a_replica_that_outlasts_the_backlog_gets_a_full_sync() {
    let master = node().set("repl-backlog-size", "16kb").start();
    let replica = replica_of(&master);
    replica.freeze();
    master.client().check("CLIENT KILL TYPE replica", 1);
    master.client().ok(["SET", "large", &"x".repeat(20_000)]);
    replica.thaw();
    assert_copies(&replica, &master);
    assert_eq!((syncs(&master), master.info("sync_partial_err")), ([2, 0], "1".into()));
}

#[test]
fn after_a_promotion_only_a_node_that_diverged_needs_a_full_sync() {
    let (old, heir) = pair();
    let sibling = replica_of(&old);
    old.client().ok("SET shared 1");
    [&heir, &sibling].into_iter().for_each(|replica| replica.wait_to_catch_up_with(&old));

    heir.client().ok("REPLICAOF NO ONE");
    heir.client().ok("SET later 2");
    sibling.follow(&heir);
    assert_copies(&sibling, &heir);
    assert_eq!(syncs(&heir), [0, 1]);

    old.client().ok("SET stray 3");
    old.follow(&heir);
    assert_copies(&old, &heir);
    assert_eq!(syncs(&heir), [1, 1]);
}

#[test]
fn a_chain_passes_the_stream_on_unchanged() {
    let (master, middle) = pair();
    let mut client = master.client();
    client.ok("SELECT 4");
    client.ok("SET before 1");
    middle.wait_to_catch_up_with(&master);
    let end = replica_of(&middle);
    client.ok("SET after 2");
    assert_copies(&end, &master);

    let mut subscriber = end.client();
    subscriber.call("SUBSCRIBE news");
    client.run("PUBLISH news hello");
    assert_eq!(subscriber.read(), ["message", "news", "hello"]);

    middle.client().ok("REPLICAOF NO ONE");
    middle.client().ok("SET own 3");
    assert_copies(&end, &middle);
    assert_eq!(syncs(&middle), [1, 1]);
}

#[test]
fn the_link_logs_in() {
    let master = node().set("requirepass", "secret").start();
    master.client().ok("ACL SETUSER copy on >other +psync +replconf +ping");
    let replica = node().set("masterauth", "wrong").replica_of(&master).start();
    replica.wait_for_log("WRONGPASS");
    replica.client().ok("CONFIG SET masteruser copy masterauth other");
    master.client().ok("SET key value");
    assert_copies(&replica, &master);
}

#[test]
fn the_link_can_use_tls() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let master = certificates.apply(node()).set("tls-port", port.number()).start();
    master.client().ok(["SET", "before", &"x".repeat(300_000)]);
    let replica = certificates.apply(node()).set("tls-replication", "yes");
    let replica = replica.set("replicaof", format!("127.0.0.1 {}", port.number())).start();
    replica.wait_to_catch_up_with(&master);
    master.client().ok(["SET", "after", &"y".repeat(3_000_000)]);
    assert_copies_strings(&replica, &master);
}

#[test]
fn either_side_gives_up_a_silent_link() {
    let master = node().set("repl-ping-replica-period", 1).start();
    let replica = node().set("repl-timeout", 2).replica_of(&master).start();
    replica.wait_to_catch_up_with(&master);
    master.freeze();
    replica.wait_for_info("master_link_status", "down");
    master.thaw();
    replica.wait_for_info("master_link_status", "up");
    replica.freeze();
    master.client().ok("CONFIG SET repl-timeout 1");
    master.wait_for_info("connected_slaves", 0);
}
