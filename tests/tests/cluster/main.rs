//! The cluster: its sentinels, its nodes' routing, and how it heals.

mod admin;
mod by_hand;
mod failover;
mod healing;
mod routing;
mod sentinel_group;
mod sentinel_port;
mod shared_state;

use picket_tests::{Cluster, ClusterPlan};

/// Unoptimised servers on a busy machine can miss the default lease, and drop a replica just as a
/// test relies on it. A killed node is still noticed at once.
const DOWN_AFTER_MS: u64 = 3000;

fn plan(shards: usize, replicas: usize) -> ClusterPlan {
    Cluster::plan(shards, replicas).sentinel_set("down-after-milliseconds", DOWN_AFTER_MS)
}
