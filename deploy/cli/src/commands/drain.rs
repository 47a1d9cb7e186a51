//! `picket drain`.

use anyhow::bail;
use picket_control::{Change, NodeId, ShardId, Topology};
use serde_json::json;

use crate::Context;
use crate::exit::Refused;
use crate::names::find_node;
use crate::reshape::Cluster;

#[derive(clap::Args)]
pub struct Options {
    /// The node, by address or id
    node: String,

    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
}

/// What must happen before the node can leave.
enum First {
    Nothing,
    HandOver(ShardId, NodeId),
    MoveSlots(ShardId),
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let mut cluster = Cluster::follow(context).await?;
    let topology = cluster.require_served()?;
    let node = find_node(&topology, &options.node)?;
    let first = first_step(&topology, node.id)?;
    let steps = match first {
        First::Nothing => String::new(),
        First::HandOver(shard, to) => format!("hand {shard} to {}, then ", topology.nodes[&to].address),
        First::MoveSlots(shard) => format!("give the slots of {shard} to the other shards, then "),
    };
    let result = json!({ "node": node.address.to_string(), "dry_run": options.dry_run });
    if options.dry_run {
        context.output.result(&result, format_args!("{} would {steps}leave the cluster.", node.address));
        return Ok(());
    }
    match first {
        First::Nothing => {}
        First::HandOver(shard, to) => {
            let has_switched = |topology: &Topology| {
                topology.shards.get(&shard).is_some_and(|shard| shard.master != node.id)
            };
            cluster
                .change(
                    Change::RequestHandover { shard, epoch: topology.shards[&shard].epoch, to: Some(to) },
                    has_switched,
                )
                .await?;
            cluster.wait("the master has not handed over", has_switched).await?;
        }
        First::MoveSlots(leaving) => {
            cluster.balance(|shard| shard != leaving, |_| 1).await?;
            cluster.dissolve(leaving).await?;
        }
    }
    let has_left = |topology: &Topology| topology.nodes.get(&node.id).is_none_or(|node| !node.joined);
    cluster.change(Change::Forget { node: node.id }, has_left).await?;
    context
        .output
        .result(&result, format_args!("{} has left the cluster, and can be stopped.", node.address));
    Ok(())
}

fn first_step(topology: &Topology, node: NodeId) -> anyhow::Result<First> {
    let Some(shard) = topology.shard_of(node).filter(|shard| shard.master == node) else {
        return Ok(First::Nothing);
    };
    Ok(match topology.preferred_successor(shard) {
        Some(successor) => First::HandOver(shard.id, successor),
        None if topology.shards.len() > 1 => First::MoveSlots(shard.id),
        None => bail!(Refused(
            "its slots would have no owner: add a replica or a shard with `picket scale` first".into()
        )),
    })
}
