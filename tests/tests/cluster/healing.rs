//! Faults that the cluster gets over with no operator, and the one that needs one.

use picket_control::ShardId;
use picket_tests::{Cluster, Launch, Server, eventually};

use crate::admin::{ATTEMPT, ask, topology, wait_for_report};
use crate::failover::Writer;
use crate::plan;
use crate::routing::id_of;

fn master_epochs(cluster: &Cluster) -> Vec<u64> {
    topology(&cluster.sentinels).shards.values().map(|shard| shard.master_epoch).collect()
}

#[test]
fn a_spare_replaces_a_dead_replica_which_returns_as_an_empty_spare() {
    let mut cluster = plan(1, 1)
        .sentinels(1)
        .spares(1)
        .sentinel_set("down-after-milliseconds", 1000)
        .node_set("appendonly", "yes")
        .start();
    let writer = Writer::new(&cluster);
    let replica = cluster.replica_of("k");
    cluster.nodes[replica].terminate();
    cluster.wait_until_healthy();

    cluster.nodes[replica].restart();
    cluster.nodes[replica].client().wait_for("DBSIZE", 0);
    let successor = 3 - replica - cluster.master_of("k");
    cluster.nodes[successor].client().wait_for("DBSIZE", cluster.call("k", "DBSIZE").int());
    writer.verify(&cluster);
}

#[test]
fn a_master_that_lost_its_disk_comes_back_as_a_new_replica() {
    let mut cluster = plan(1, 1).sentinels(1).start();
    let writer = Writer::new(&cluster);
    let master = cluster.master_of("k");
    let old_id = id_of(&cluster.nodes[master]);
    cluster.nodes[master].wipe();
    cluster.nodes[master].restart();
    cluster.wait_until_healthy();
    assert_ne!(id_of(&cluster.nodes[master]), old_id);
    writer.verify(&cluster);
    wait_for_report(&cluster.sentinels, "its former self is gone", |report| report.topology.nodes.len() == 2);
}

#[test]
fn the_whole_cluster_restarts_on_new_addresses() {
    let mut cluster = plan(2, 1).node_set("appendonly", "yes").node_set("appendfsync", "always").start();
    let writer = Writer::new(&cluster);
    let ids: Vec<_> = cluster.nodes.iter().map(id_of).collect();
    let _old_ports: Vec<_> =
        cluster.sentinels.iter_mut().chain(&mut cluster.nodes).map(Server::move_to_new_port).collect();
    let list = cluster.sentinel_list();
    for server in cluster.nodes.iter_mut().chain(&mut cluster.sentinels) {
        server.set("sentinels", &list);
        server.respawn();
    }
    cluster.wait_until_healthy();
    assert_eq!(cluster.nodes.iter().map(id_of).collect::<Vec<_>>(), ids);
    writer.verify(&cluster);
}

#[test]
fn a_node_of_another_cluster_is_refused() {
    let mut theirs = plan(1, 0).sentinels(1).start();
    let mut ours = plan(1, 1).sentinels(1).start();
    let master = ours.master_of("k");
    ours.call("k", "SET k ours");

    // It takes over the master's address while the sentinel cannot see the gap.
    ours.sentinels[0].freeze();
    ours.nodes[master].kill();
    let stranger = &mut theirs.nodes[0];
    stranger.set("port", ours.nodes[master].port());
    stranger.set("sentinels", ours.sentinel_list());
    stranger.respawn();
    ours.sentinels[0].thaw();

    stranger.wait_for_log("it serves another cluster");
    ours.nodes[1 - master].client().wait_for("GET k", "ours");
    assert_eq!(topology(&ours.sentinels).nodes.len(), 2);
}

#[test]
fn a_healthy_cluster_serves_on_with_every_sentinel_dead() {
    let mut cluster = plan(2, 1).start();
    let (mut writer, before) = (Writer::new(&cluster), master_epochs(&cluster));
    cluster.sentinels.iter_mut().for_each(|sentinel| sentinel.kill());
    // For longer than any lease or timeout.
    cluster.call("bar", "BLPOP {bar}idle 3.5");
    writer.write();
    writer.verify(&cluster);

    cluster.sentinels.iter_mut().for_each(Server::respawn);
    assert_eq!(master_epochs(&cluster), before);
}

#[test]
fn neither_a_long_command_nor_a_paused_sentinel_causes_a_failover() {
    let planned = plan(1, 1).sentinels(1).sentinel_set("down-after-milliseconds", 2000);
    let cluster = planned.node_set("enable-debug-command", "yes").start();
    let (before, mut master) = (master_epochs(&cluster), cluster.nodes[cluster.master_of("k")].client());
    master.ok("DEBUG SLEEP 3");
    cluster.sentinels[0].freeze();
    master.run("BLPOP idle 3");
    cluster.sentinels[0].thaw();
    master.run("BLPOP idle 0.5");
    assert_eq!(master_epochs(&cluster), before);
    master.ok("SET k v");
}

#[test]
fn a_name_that_does_not_resolve_holds_nothing_up() {
    let sentinel = Launch::sentinel().set("shards", 1).set("replicas", 0).start();
    // A label this long is refused by the resolver without a query.
    let list = format!("{}.invalid:26379,localhost:{}", "x".repeat(70), sentinel.port());
    let node = Launch::node().set("cluster-enabled", "yes").set("sentinels", list).start();
    node.client().wait_for("SET k v", "OK");
}

#[test]
fn a_shard_with_no_copy_left_waits_for_the_loss_to_be_accepted() {
    let mut cluster = plan(1, 0).sentinels(1).start();
    let spare = cluster.add_node();
    let accept = |cluster: &Cluster| {
        ask(&cluster.sentinels, async |client| client.accept_data_loss(ShardId(0), ATTEMPT).await)
    };
    assert!(accept(&cluster).unwrap_err().to_string().contains("has a serving master"));

    cluster.nodes[0].kill();
    let mut client = cluster.nodes[spare].client();
    eventually("the shard is down", || {
        Some(client.call("GET k")).filter(|reply| reply.is_error("CLUSTERDOWN The cluster is down")).ok_or(())
    });
    eventually("the loss is accepted", || accept(&cluster));
    client.wait_for("SET k v", "OK");
    cluster.sentinels[0].wait_for_log("+possible-data-loss master shard-0");
}
