//! Both types are ordinary values: they persist, replicate, move, and obey memory limits and ACLs.

use picket_tests::{Client, Cluster, Launch, Server, wait_until};

const KEY: &str = "{t}raw";

/// Leaves several chunks, a grown filter and a rule whose bucket is still open.
fn write(client: &mut Client) {
    client.ok("TS.CREATE {t}raw CHUNK_SIZE 48 LABELS room hall");
    client.ok("TS.CREATE {t}sums");
    client.ok("TS.CREATERULE {t}raw {t}sums AGGREGATION sum 1000");
    client.pipeline((0..150).map(|tick| format!("TS.ADD {{t}}raw {} {tick}.5", tick * 10)));
    client.pipeline((0..300).map(|item| format!("BF.ADD {{t}}seen {item}")));
    client.run("TS.ADD {t}clock * 1");
    client.run("TS.INCRBY {t}counter 2");
}

fn read(client: &mut Client) -> String {
    let reads = [
        "TS.MRANGE - + WITHLABELS FILTER room=hall",
        "TS.RANGE {t}sums - + LATEST",
        "TS.GET {t}clock",
        "TS.GET {t}counter",
        "BF.SCANDUMP {t}seen 0",
        "BF.SCANDUMP {t}seen 1",
    ];
    format!("{:?}", reads.map(|command| client.run(command)))
}

#[track_caller]
fn assert_intact(client: &mut Client, written: &str) {
    assert_eq!(read(client), written);
    client.check("BF.MEXISTS {t}seen 0 299", [1, 1]);
    client.check("TS.ADD {t}raw 2000 1", 2000);
    client.shows("TS.RANGE {t}sums - +", r#"[[0, "5000"], [1000, "6250"]]"#);
}

#[test]
fn they_survive_a_restart_from_a_snapshot_or_a_log() {
    for appendonly in ["no", "yes"] {
        let mut node = Launch::node().set("appendonly", appendonly).set("appendfsync", "always").start();
        let mut client = node.client();
        write(&mut client);
        let written = read(&mut client);
        client.ok("SAVE");
        node.kill();
        node.restart();
        assert_intact(&mut node.client(), &written);
    }
}

#[test]
fn a_rule_that_follows_an_expired_one_is_replayed() {
    let mut node = Launch::node()
        .set("appendonly", "yes")
        .set("appendfsync", "always")
        .set("enable-debug-command", "yes")
        .start();
    let mut client = node.client();
    client.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    for command in [
        "TS.CREATE old LABELS age old",
        "TS.CREATE new",
        "TS.CREATE sums",
        "TS.CREATERULE old sums AGGREGATION sum 10",
    ] {
        client.ok(command);
    }
    client.check("PEXPIRE old 1", 1);
    wait_until("the old source has expired", || client.run("TS.QUERYINDEX age=old").items().is_empty());
    client.ok("TS.CREATERULE new sums AGGREGATION sum 10");
    node.restart();
    assert_eq!(*node.call("TS.INFO sums").field("sourceKey"), "new");
}

#[test]
fn they_survive_a_failover() {
    let mut cluster = Cluster::start(1, 1);
    let (master, replica) = (cluster.master_of(KEY), cluster.replica_of(KEY));
    let mut client = cluster.nodes[master].client();
    write(&mut client);
    let written = read(&mut client);
    cluster.nodes[master].kill();
    let mut client = cluster.nodes[replica].client();
    wait_until("the replica takes writes", || client.call("SET {t}probe 1") == "OK");
    assert_intact(&mut client, &written);
}

#[test]
fn they_move_with_their_slot() {
    let cluster = Cluster::start(2, 0);
    let owner = cluster.master_of(KEY);
    let other = &cluster.nodes[cluster.masters().into_iter().find(|master| *master != owner).unwrap()];
    let (mut source, mut target) = (cluster.nodes[owner].client(), other.client());
    write(&mut source);
    let written = read(&mut source);

    let slot = source.run(format!("CLUSTER KEYSLOT {KEY}")).int();
    let [source_id, target_id] = [&mut source, &mut target].map(|client| client.run("CLUSTER MYID").text());
    target.ok(format!("CLUSTER SETSLOT {slot} IMPORTING {source_id}"));
    source.ok(format!("CLUSTER SETSLOT {slot} MIGRATING {target_id}"));
    let keys = source.run(format!("CLUSTER GETKEYSINSLOT {slot} 10")).texts().join(" ");
    source.ok(format!("MIGRATE {} {} '' 0 10000 KEYS {keys}", other.host(), other.port()));
    for client in [&mut target, &mut source] {
        client.ok(format!("CLUSTER SETSLOT {slot} NODE {target_id}"));
    }
    assert_intact(&mut target, &written);
    source.shows("TS.QUERYINDEX room=hall", "[]");
}

#[test]
fn they_count_toward_maxmemory_and_are_evicted() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("BF.RESERVE seen 0.01 2000000");
    client.ok("TS.CREATE series");
    let limit = client.info_number("used_memory") + 1_000_000;
    client.ok(format!("CONFIG SET maxmemory {limit}"));
    client.pipeline((0..200).map(|item| format!("BF.ADD seen {item}")));
    client.fails("BF.ADD seen more", "OOM");
    client.fails("TS.ADD series 1 1", "OOM");
    client.ok("CONFIG SET maxmemory-policy allkeys-lru");
    client.wait_for("EXISTS seen", 0);
}

#[test]
fn acls_cover_their_commands_and_label_queries() {
    let node = Server::node();
    let mut client = node.client();
    client.check("TS.ADD secret 1 1 LABELS room hall", 1);
    client.ok("ACL SETUSER meter on nopass ~meter:* +@timeseries");
    client.ok("AUTH meter any");
    client.check("TS.ADD meter:1 1 1", 1);
    for command in
        ["TS.GET secret", "TS.MGET FILTER room=hall", "TS.QUERYINDEX room=hall", "BF.ADD meter:2 a"]
    {
        client.fails(command, "NOPERM");
    }
}
