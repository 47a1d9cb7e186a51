//! Redirections, and the commands that clients learn the topology from.

use picket_tests::{Cluster, Launch, NIL, Server, Value, eventually};

use crate::plan;

/// With two shards, these belong to the first and the second.
pub const LOW_KEY: &str = "bar";
pub const HIGH_KEY: &str = "foo";

pub fn id_of(node: &Server) -> String {
    node.call("CLUSTER MYID").text()
}

fn two_shards(replicas: usize) -> Cluster {
    plan(2, replicas).sentinels(1).start()
}

#[test]
fn a_command_runs_only_where_its_slot_is() {
    let cluster = two_shards(1);
    let (low, high) =
        (&cluster.nodes[cluster.master_of(LOW_KEY)], &cluster.nodes[cluster.master_of(HIGH_KEY)]);
    let mut client = low.client();
    client.ok("SET bar 1");
    client.fails("GET foo", &format!("MOVED 12182 {}", high.addr()));
    client.fails("MGET bar foo", "CROSSSLOT");
    client.ok("MSET {bar}a 1 {bar}b 2");
    client.check("CLUSTER KEYSLOT {bar}a", 5061);
    client.check("CLUSTER COUNTKEYSINSLOT 5061", 3);
    assert_eq!(client.run("CLUSTER GETKEYSINSLOT 5061 10").sorted(), ["bar", "{bar}a", "{bar}b"]);
    client.fails("CLUSTER COUNTKEYSINSLOT 16384", "ERR Invalid slot");
    client.fails("SELECT 1", "ERR");

    // Both slots are this node's, but a transaction keeps to one.
    client.ok("MULTI");
    client.check("SET bar 2", "QUEUED");
    client.check("SET b 2", "QUEUED");
    client.fails("EXEC", "CROSSSLOT");
    client.check("GET bar", "1");

    let mut replica = cluster.nodes[cluster.replica_of(LOW_KEY)].client();
    let to_master = format!("MOVED 5061 {}", low.addr());
    replica.fails("GET bar", &to_master);
    replica.ok("READONLY");
    replica.wait_for("GET bar", "1");
    replica.fails("SET bar 2", &to_master);
    replica.fails("GET foo", "MOVED 12182");
    replica.ok("READWRITE");
    replica.fails("GET bar", &to_master);
}

#[test]
fn every_node_describes_the_same_cluster() {
    let planned = plan(2, 1).sentinels(1).spares(1);
    let cluster = planned.node_set("cluster-announce-hostname", "db.example").start();
    let (master, replica) =
        (&cluster.nodes[cluster.master_of(LOW_KEY)], &cluster.nodes[cluster.replica_of(LOW_KEY)]);
    let holder = |node: &Server| {
        format!(r#"["127.0.0.1", {}, "{}", ["hostname", "db.example"]]"#, node.port(), id_of(node))
    };
    for node in &cluster.nodes {
        let mut client = node.client();
        let text = eventually("all five are known", || {
            Some(client.run("CLUSTER NODES").text()).filter(|text| text.lines().count() == 5).ok_or(())
        });
        let own = text.lines().find(|line| line.contains("myself,")).unwrap();
        assert!(
            own.starts_with(&format!("{} {}@{},db.example ", id_of(node), node.addr(), node.control_port())),
            "{own}"
        );
        assert!(
            text.lines().any(|line| line.starts_with(&id_of(master)) && line.ends_with(" connected 0-8191")),
            "{text}"
        );
        let slots = client.run("CLUSTER SLOTS");
        assert_eq!(slots[0].to_string(), format!("[0, 8191, {}, {}]", holder(master), holder(replica)));
        assert_eq!(client.run("CLUSTER SHARDS").items().len(), 3);
        assert_eq!(client.info("cluster_enabled"), "1");
    }
    assert_eq!(master.call("CLUSTER MYSHARDID"), replica.call("CLUSTER MYSHARDID").text());
    assert!(master.call(["CLUSTER", "REPLICAS", &id_of(master)])[0].text().starts_with(&id_of(replica)));
}

#[test]
fn a_node_without_a_cluster_says_so() {
    let sentinel = Launch::sentinel();
    let node = Launch::node().set("cluster-enabled", "yes").set("sentinels", sentinel.addr()).start();
    node.client().fails("GET k", "CLUSTERDOWN");
    assert!(node.call("CLUSTER INFO").text().contains("cluster_state:fail"));
    Server::node().client().fails("CLUSTER INFO", "ERR This instance has cluster support disabled");
    assert!(Launch::node().set("cluster-enabled", "yes").refusal().contains("'sentinels'"));
}

#[test]
fn a_damaged_or_newer_identity_file_stops_the_start() {
    let sentinel = Launch::sentinel();
    for (contents, cause) in
        [("abc myself,master", "not a Picket identity file"), (r#"{"version":2}"#, "format version 2")]
    {
        let node = Launch::node().set("cluster-enabled", "yes").set("sentinels", sentinel.addr());
        let log = node.file("node.json", contents).refusal();
        assert!(log.contains("node.json") && log.contains(cause), "{log}");
    }
}

#[test]
fn a_message_reaches_subscribers_on_every_node_and_a_shard_message_on_its_shard() {
    let cluster = two_shards(1);
    let mut subscribers: Vec<_> = cluster.nodes.iter().map(Server::client).collect();
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.run("SUBSCRIBE news")));
    let mut publisher = cluster.nodes[cluster.master_of(LOW_KEY)].client();
    publisher.pipeline((0..50).map(|number| format!("PUBLISH news {number}")));
    for subscriber in &mut subscribers {
        (0..50).for_each(|number| assert_eq!(subscriber.read(), ["message", "news", &number.to_string()]));
    }

    let mut on_replica = cluster.nodes[cluster.replica_of(LOW_KEY)].client();
    on_replica.fails("SSUBSCRIBE foo", "MOVED 12182");
    on_replica.run("SSUBSCRIBE bar");
    publisher.pipeline(["SPUBLISH bar first", "SPUBLISH bar second"]);
    assert_eq!(on_replica.read(), ["smessage", "bar", "first"]);
    assert_eq!(on_replica.read(), ["smessage", "bar", "second"]);
}

#[test]
fn numbered_databases_are_served_when_asked_for() {
    let cluster = plan(1, 0).sentinels(1).node_set("cluster-databases", 2).start();
    let mut client = cluster.nodes[0].client();
    let replies: Vec<Value> = client.pipeline(["SELECT 1", "SET k one", "SELECT 0", "GET k", "SELECT 2"]);
    assert_eq!(replies[3], NIL);
    assert!(replies[4].is_error("ERR DB index is out of range"));
}
