//! Masters fail while a stock client writes.

use picket_tests::{Certificates, Client, Cluster, Launch, eventually};
use redis::Commands;
use redis::cluster::{ClusterClient, ClusterConnection};

use crate::plan;
use crate::routing::LOW_KEY;

/// Writes numbered keys all over the cluster, and remembers how many were acknowledged.
pub struct Writer {
    seeds: ClusterClient,
    client: ClusterConnection,
    written: usize,
}

impl Writer {
    pub fn new(cluster: &Cluster) -> Self {
        let seeds = ClusterClient::new(cluster.nodes.iter().map(|node| node.url())).unwrap();
        let mut writer = Self { seeds, client: cluster.stock_client(), written: 0 };
        writer.write();
        writer
    }

    #[track_caller]
    pub fn write(&mut self) {
        for _ in 0..50 {
            eventually("a write is acknowledged", || {
                let outcome = self.client.set::<_, _, ()>(self.written, self.written);
                // This client reads the slots anew when it is redirected, but not when a node is gone.
                if outcome.as_ref().is_err_and(redis::RedisError::is_io_error) {
                    self.client = self.seeds.get_connection()?;
                }
                outcome
            });
            self.written += 1;
        }
    }

    #[track_caller]
    pub fn verify(&self, cluster: &Cluster) {
        let mut client = cluster.stock_client();
        for key in 0..self.written {
            assert_eq!(eventually("a read is answered", || client.get::<_, Option<usize>>(key)), Some(key));
        }
    }
}

/// Runs `fault` while a client writes, and checks every acknowledged write afterwards.
fn write_through(cluster: &mut Cluster, fault: impl FnOnce(&mut Cluster) + Send) {
    let mut writer = Writer::new(cluster);
    std::thread::scope(|scope| {
        let fault = scope.spawn(|| fault(cluster));
        while !fault.is_finished() {
            writer.write();
        }
    });
    writer.write();
    writer.verify(cluster);
}

#[test]
fn a_killed_master_is_replaced_and_returns_as_a_replica() {
    let mut cluster = plan(3, 1).start();
    let (old, new) = (cluster.master_of(LOW_KEY), cluster.replica_of(LOW_KEY));
    let mut listeners: Vec<Client> = cluster.sentinels.iter().map(|sentinel| sentinel.client()).collect();
    listeners.iter_mut().for_each(|listener| drop(listener.run("PSUBSCRIBE +switch-*")));

    write_through(&mut cluster, |cluster| cluster.nodes[old].kill());
    let switch =
        format!("shard-0 127.0.0.1 {} 127.0.0.1 {}", cluster.nodes[old].port(), cluster.nodes[new].port());
    for listener in &mut listeners {
        assert_eq!(listener.read(), ["pmessage", "+switch-*", "+switch-master", &switch]);
    }
    cluster.nodes[old].restart();
    cluster.wait_until_healthy();
    assert_eq!(cluster.replicas_of(LOW_KEY), [old]);
}

#[test]
fn a_master_and_the_raft_leader_are_killed_together() {
    let mut cluster = plan(3, 1).start();
    let (master, leader) = (cluster.master_of(LOW_KEY), cluster.leader());
    write_through(&mut cluster, |cluster| {
        cluster.sentinels[leader].kill();
        cluster.nodes[master].kill();
    });
}

#[test]
fn a_paused_raft_leader_does_not_block_the_failover_of_a_frozen_master() {
    let cluster = plan(1, 1).start();
    let (master, replica, leader) = (cluster.master_of("k"), cluster.replica_of("k"), cluster.leader());
    cluster.nodes[master].client().ok("SET k kept");
    cluster.sentinels[leader].freeze();
    cluster.nodes[master].freeze();
    cluster.nodes[replica].client().wait_for("GET k", "kept");

    cluster.sentinels[leader].thaw();
    cluster.nodes[master].thaw();
    cluster.wait_until_healthy();
    assert_eq!(cluster.master_of("k"), replica);
}

#[test]
fn a_planned_switch_redirects_blocked_clients() {
    let mut cluster = plan(1, 1).sentinels(1).start();
    let (old, new) = (cluster.master_of("k"), cluster.replica_of("k"));
    let mut blocked = cluster.nodes[old].client();
    blocked.send("BLPOP queue 0");
    cluster.nodes[old].wait_for_info("blocked_clients", 1);
    cluster.nodes[old]
        .client()
        .fails("CLUSTER FAILOVER", "ERR You should send CLUSTER FAILOVER to a replica");

    write_through(&mut cluster, |cluster| {
        cluster.nodes[new].client().ok("CLUSTER FAILOVER");
        cluster.nodes[new].wait_for_info("role", "master");
    });
    assert!(blocked.read().is_error(&format!("MOVED 13011 {}", cluster.nodes[new].addr())));
}

#[test]
fn a_terminated_master_hands_over_first() {
    let mut cluster = plan(1, 1).sentinels(1).start();
    let master = cluster.master_of("k");
    write_through(&mut cluster, |cluster| assert!(cluster.nodes[master].terminate().success()));
    let topology = crate::admin::topology(&cluster.sentinels);
    assert_eq!(
        topology.shards.values().next().unwrap().succession,
        picket_control::topology::Succession::Handover
    );
}

#[test]
fn a_failover_works_with_tls_the_secret_and_passwords() {
    let certificates = Certificates::new();
    // With `tls-cluster` the servers know each other by their TLS ports.
    let secure = |launch: Launch| {
        let port = picket_tests::Port::reserve();
        let launch = certificates.apply(launch).set("tls-port", port.number()).set("tls-cluster", "yes");
        (launch.set("cluster-secret", "secret").set("requirepass", "pw"), port)
    };
    let (sentinels, ports): (Vec<_>, Vec<_>) = (0..3)
        .map(|_| {
            secure(Launch::sentinel().set("shards", 1).set("down-after-milliseconds", crate::DOWN_AFTER_MS))
        })
        .unzip();
    let list = ports.iter().map(|port| port.addr()).collect::<Vec<_>>().join(",");
    let _sentinels: Vec<_> =
        sentinels.into_iter().map(|sentinel| sentinel.set("sentinels", &list).start()).collect();
    let node = || {
        secure(
            Launch::node()
                .set("cluster-enabled", "yes")
                .set("sentinels", &list)
                .set("tls-replication", "yes"),
        )
    };
    let (stranger, _port) = node();
    stranger.set("cluster-secret", "wrong").start().wait_for_log("cluster-secret is wrong or missing");

    let (nodes, _ports): (Vec<_>, Vec<_>) = (0..2).map(|_| node()).unzip();
    let mut nodes: Vec<_> = nodes.into_iter().map(Launch::start).collect();
    let is_master = |node: &picket_tests::Server| node.call("SET k kept") == "OK";
    let master = eventually("one is master", || nodes.iter().position(is_master).ok_or(()));
    let mut client = nodes[master].client();
    picket_tests::wait_until("the replica is in sync", || client.run("CLUSTER SLOTS")[0].items().len() == 4);
    nodes[master].kill();
    nodes[1 - master].client().wait_for("GET k", "kept");
}
