//! The cluster as one sentinel sees it, for Prometheus.

use std::collections::BTreeMap;

use picket_control::http::Kind::{Counter, Gauge};
use picket_control::http::Metrics;
use picket_control::overview::{NodeState, NodeView, Overview, ShardView};

/// Exported from zero, since an alert on an increase would miss the first of a series that appears with it.
const ALERTING_EVENTS: [&str; 2] = ["+switch-master", "+possible-data-loss"];

pub fn describe(overview: &Overview, events: &BTreeMap<String, u64>) -> Metrics {
    let mut metrics = Metrics::default();
    let leads = overview.sentinels.iter().any(|it| it.role == "leader" && it.address == overview.reporter);
    let reachable = overview.sentinels.iter().filter(|sentinel| sentinel.reachable).count();
    let moving: usize = overview.moves.iter().map(|moving| moving.slots.len()).sum();
    let idle = overview.spares.iter().filter(|spare| spare.state == NodeState::Idle).count();
    metrics.gauge("sentinel_leader", "Whether this sentinel leads", u8::from(leads));
    metrics.gauge("sentinel_quorum", "Whether it is in touch with a quorum", u8::from(overview.current));
    metrics.gauge("sentinels", "Sentinels in the group", overview.sentinels.len() as f64);
    metrics.gauge("sentinels_reachable", "Sentinels that it hears, itself included", reachable as f64);
    metrics.gauge("cluster_slots_served", "Slots that have a serving master", overview.served_slots as f64);
    metrics.gauge("cluster_slots_moving", "Slots that are changing shard", moving as f64);
    metrics.gauge("cluster_spares", "Spare nodes that are up", idle as f64);
    metrics.gauge("cluster_wanted_replicas", "Replicas wanted in each shard", overview.policy.replicas);

    for shard in &overview.shards {
        describe_shard(&mut metrics, shard);
        shard.nodes.iter().for_each(|node| describe_node(&mut metrics, &shard.name, node));
    }
    overview.spares.iter().for_each(|node| describe_node(&mut metrics, "", node));

    let unseen =
        ALERTING_EVENTS.into_iter().filter(|event| !events.contains_key(*event)).map(|event| (event, 0));
    for (event, total) in events.iter().map(|(event, total)| (event.as_str(), *total)).chain(unseen) {
        metrics.family(Counter, "sentinel_events", "Events published").add(&[("event", event)], total as f64);
    }
    metrics
}

fn describe_shard(metrics: &mut Metrics, shard: &ShardView) {
    let in_sync = shard.nodes.iter().filter(|node| node.state == NodeState::InSync).count();
    for (name, help, value) in [
        ("shard_served", "Whether it has a serving master", usize::from(shard.served)),
        ("shard_slots", "Slots that it owns", shard.slots.len()),
        ("shard_in_sync_replicas", "Replicas that are up and could take over", in_sync),
    ] {
        metrics.family(Gauge, name, help).add(&[("shard", &shard.name)], value as f64);
    }
}

fn describe_node(metrics: &mut Metrics, shard: &str, node: &NodeView) {
    let labels =
        [("shard", shard), ("node", &node.address), ("role", node.role), ("id", &node.id.to_string())];
    for (name, help, value) in [
        (
            "member_up",
            "Whether a quorum does not hold the node down",
            Some(u64::from(node.state != NodeState::Down)),
        ),
        ("member_down_votes", "Sentinels that vote the node down", Some(node.down_votes.into())),
        ("member_lag_bytes", "How far the replica is behind its master", node.lag_bytes),
        ("member_keys", "Keys on the node", node.keys),
    ] {
        if let Some(value) = value {
            metrics.family(Gauge, name, help).add(&labels, value as f64);
        }
    }
}
