//! A real Valkey or Redis cluster, to compare with or to import from.

use picket_proto::slot::SLOT_COUNT;

use crate::{Launch, Server, wait_until};

/// Starts the nodes that `node` makes of a peer, and joins them into a cluster with evenly divided slots.
///
/// The masters come first, in the order of their slots. Node `i` belongs to shard `i % shards`.
#[track_caller]
pub fn peer_cluster(shards: usize, replicas: usize, node: impl Fn(usize) -> Launch) -> Vec<Server> {
    let start = |index| node(index).set("cluster-enabled", "yes").set("repl-diskless-sync-delay", 0).start();
    let nodes: Vec<_> = (0..shards * (1 + replicas)).map(start).collect();

    let boundary = |shard: usize| shard * SLOT_COUNT / shards;
    for (index, node) in nodes.iter().enumerate() {
        let mut client = node.client();
        if index < shards {
            let slots: Vec<_> = (boundary(index)..boundary(index + 1)).map(|slot| slot.to_string()).collect();
            client.ok(format!("CLUSTER ADDSLOTS {}", slots.join(" ")));
        }
        client.ok(format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
        for earlier in &nodes[..index] {
            client.ok(format!("CLUSTER MEET {} {}", earlier.host(), earlier.port()));
        }
    }
    for (index, replica) in nodes.iter().enumerate().skip(shards) {
        let master = nodes[index % shards].call("CLUSTER MYID").text();
        replica.client().wait_for(["CLUSTER", "REPLICATE", &master], "OK");
        replica.wait_for_info("master_link_status", "up");
    }
    for node in &nodes {
        wait_until("the peers agree on their roles", || {
            node.call("CLUSTER NODES").text().matches("slave").count() == shards * replicas
                && node.call("CLUSTER INFO").text().contains("cluster_state:ok")
        });
    }
    nodes
}
