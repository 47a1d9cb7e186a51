//! `picket scale`.

use std::collections::BTreeSet;

use anyhow::{Context as _, bail};
use picket_control::topology::{PolicyUpdate, Shard};
use picket_control::{Change, NodeId, ShardId, Topology};
use serde_json::json;

use crate::Context;
use crate::exit::Refused;
use crate::output::count;
use crate::reshape::{self, Cluster};

#[derive(clap::Args)]
pub struct Options {
    /// How many shards to have [default: as now]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=16384))]
    shards: Option<u32>,

    /// How many replicas each shard is to have [default: as now]
    #[arg(long, value_parser = clap::value_parser!(u32).range(..=64))]
    replicas: Option<u32>,

    /// Say what would move, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let mut cluster = Cluster::follow(context).await?;
    let topology = cluster.require_served()?;
    let shards = options.shards.unwrap_or(topology.shards.len() as u32);
    let replicas = options.replicas.unwrap_or(topology.policy.replicas);
    let (needed, up) = (
        (shards * (1 + replicas)) as usize,
        topology.nodes.values().filter(|node| node.joined && !node.down).count(),
    );
    if up < needed {
        bail!(Refused(format!(
            "that takes {}, and {up} are up; start more, and they will wait as spares",
            count(needed, "node")
        )));
    }
    if options.dry_run {
        let mut future = Topology::clone(&topology);
        while let Some(change) = next_step(&future, shards as usize, replicas as usize) {
            future.apply(change)?;
        }
        let staying = staying(&future, shards);
        reshape::show_plan(context, &future, |shard| staying.contains(&shard), |_| 1);
        return Ok(());
    }

    // More replicas are asked for last, or the sentinels would fill old shards with the spares that new ones need.
    set_policy(&mut cluster, shards, replicas.min(topology.policy.replicas)).await?;
    while let Some(change) = next_step(&cluster.topology(), shards as usize, replicas as usize) {
        let version = cluster.topology().version;
        // A step that the cluster has overtaken is simply worked out again.
        cluster.change(change, |topology| topology.version > version).await?;
    }
    let staying = staying(&cluster.topology(), shards);
    if staying.len() < shards as usize {
        bail!("there is no spare left for a new shard");
    }
    if cluster.topology().shards.len() == staying.len() {
        set_policy(&mut cluster, shards, replicas).await?;
        let is_guarded = |shard: &Shard| !shard.slots.is_empty() || shard.in_sync.len() > replicas as usize;
        cluster
            .wait("the new shards' replicas are not in sync", |topology| {
                topology.shards.values().all(is_guarded)
            })
            .await?;
    }
    let moved = cluster.balance(|shard| staying.contains(&shard), |_| 1).await?;
    for shard in cluster.topology().shards.keys().filter(|shard| !staying.contains(shard)) {
        cluster.dissolve(*shard).await?;
    }
    set_policy(&mut cluster, shards, replicas).await?;
    let complaint = "the slots have moved, but some replicas are still catching up";
    cluster.wait(complaint, Topology::is_healthy).await.context("`picket status` shows their progress")?;

    let text = format!(
        "{} with {} each; {} moved.",
        count(shards as usize, "shard"),
        count(replicas as usize, "replica"),
        count(moved, "slot")
    );
    context.output.result(&json!({ "shards": shards, "replicas": replicas, "slots_moved": moved }), text);
    Ok(())
}

/// The oldest shards stay.
fn staying(topology: &Topology, shards: u32) -> BTreeSet<ShardId> {
    topology.shards.keys().copied().take(shards as usize).collect()
}

async fn set_policy(cluster: &mut Cluster, shards: u32, replicas: u32) -> anyhow::Result<()> {
    let update = PolicyUpdate { shards: Some(shards), replicas: Some(replicas), ..PolicyUpdate::default() };
    cluster.change(Change::UpdatePolicy(update), |_| false).await
}

/// Lets a surplus replica go, or founds a missing shard where there are fewest masters.
fn next_step(topology: &Topology, shards: usize, replicas: usize) -> Option<Change> {
    if let Some(shard) = topology.shards.values().find(|shard| shard.replicas.len() > replicas) {
        let node = shard.replicas.iter().copied().min_by_key(|node| shard.in_sync.contains(node))?;
        return Some(Change::RemoveReplica { shard: shard.id, epoch: shard.epoch, node });
    }
    let masters = || topology.shards.values().filter_map(|shard| topology.nodes.get(&shard.master));
    let crowding = |id: &NodeId| {
        let spare = &topology.nodes[id];
        let in_zone = masters().filter(|master| master.zone == spare.zone).count();
        (in_zone, masters().filter(|master| master.machine == spare.machine).count(), &spare.address)
    };
    let spare = topology.spares().filter(|spare| !spare.down).map(|spare| spare.id).min_by_key(crowding);
    spare.filter(|_| topology.shards.len() < shards).map(|node| Change::CreateShard { node })
}
