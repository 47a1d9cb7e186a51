//! `picket failover`.

use std::sync::Arc;

use anyhow::{Context as _, bail};
use picket_control::topology::Shard;
use picket_control::{Change, NodeId, Rejection, ShardId, Topology, client};
use serde_json::json;
use tokio::time::timeout;

use crate::Context;
use crate::exit::Refused;
use crate::names::{find_node, find_shard};

#[derive(clap::Args)]
pub struct Options {
    /// The shard, such as shard-1, or one of its nodes by address or id
    shard: String,

    /// The replica to promote, by address or id [default: the best one in sync]
    #[arg(long, value_name = "NODE")]
    to: Option<String>,

    /// For a shard with no in-sync copy left: promote the best copy there is, and lose the writes it lacks
    #[arg(long, conflicts_with = "to")]
    accept_data_loss: bool,

    /// Say what would happen, and change nothing
    #[arg(long)]
    dry_run: bool,
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let (sentinels, patience) = (context.connection.sentinels()?, context.connection.patience());
    let before = Arc::new(sentinels.report(patience).await?.topology);
    let shard = find_shard(&before, &options.shard)?;
    let handover = if options.accept_data_loss {
        check_no_copy_is_left(&before, shard)?;
        None
    } else {
        Some(choose_successor(&before, shard, options.to.as_deref())?)
    };

    let from = address(&before, shard.master);
    if options.dry_run {
        let to = handover.map(|node| address(&before, node));
        let text = format!(
            "{} would pass from {from} to {}.",
            shard.id,
            to.as_deref().unwrap_or("the best copy left")
        );
        let result = json!({ "shard": shard.id.to_string(), "from": from, "to": to, "dry_run": true });
        context.output.result(&result, text);
        return Ok(());
    }

    let mut latest = sentinels.follow(Arc::clone(&before));
    let proposed = match handover {
        Some(to) => sentinels.propose(&request(shard, to), patience).await,
        None => sentinels.accept_data_loss(shard.id, patience).await,
    };
    let has_switched = |topology: &Topology| {
        topology.shards.get(&shard.id).is_some_and(|now| now.master_epoch > shard.epoch)
    };
    let version = match proposed {
        Ok(version) => version,
        // The proposal may have been delivered twice, and its first copy have done the work.
        Err(client::Error::Rejected(rejection)) => match sentinels.report(patience).await?.topology {
            topology if has_switched(&topology) => topology.version,
            _ => return Err(rejection.into()),
        },
        Err(error) => return Err(error.into()),
    };
    let settled =
        latest.wait_for(|topology| topology.version >= version && !is_handing_over(topology, shard.id));
    let late = || format!("the master of {} has not handed over yet, and still may", shard.id);
    let after = Arc::clone(&*timeout(patience, settled).await.with_context(late)??);
    let Some(now) = after.shards.get(&shard.id).filter(|_| has_switched(&after)) else {
        bail!("{} changed before its master could hand over, and keeps that master", shard.id);
    };

    let (to, loss) =
        (address(&after, now.master), now.succession.may_have_lost_data(after.policy.replication_mode));
    let outcome = if loss { "Acknowledged writes may have been lost." } else { "No write was lost." };
    let result = json!({ "shard": shard.id.to_string(), "from": from, "to": to, "may_have_lost_data": loss });
    context.output.result(&result, format_args!("{} passed from {from} to {to}. {outcome}", shard.id));
    Ok(())
}

fn request(shard: &Shard, to: NodeId) -> Change {
    Change::RequestHandover { shard: shard.id, epoch: shard.epoch, to: Some(to) }
}

fn choose_successor(topology: &Topology, shard: &Shard, named: Option<&str>) -> anyhow::Result<NodeId> {
    if !topology.is_served(shard) {
        let advice = match topology.preferred_successor(shard) {
            Some(_) => "the sentinels are replacing it",
            None => "bring an in-sync copy back, or pass --accept-data-loss",
        };
        bail!(Refused(format!("{} has no master to hand over: {advice}", shard.id)));
    }
    let to = match named {
        Some(name) => find_node(topology, name)?.id,
        None => topology.preferred_successor(shard).ok_or(Rejection::NoSuccessor(shard.id))?,
    };
    if !topology.is_up(to) {
        bail!(Refused(format!("{} is down", address(topology, to))));
    }
    topology.clone().apply(request(shard, to))?;
    Ok(to)
}

fn check_no_copy_is_left(topology: &Topology, shard: &Shard) -> Result<(), Refused> {
    match shard.in_sync.iter().find(|&&node| topology.is_up(node)) {
        Some(&node) => Err(Refused(format!(
            "{} need lose nothing: {} is up and in sync",
            shard.id,
            address(topology, node)
        ))),
        None => Ok(()),
    }
}

fn is_handing_over(topology: &Topology, shard: ShardId) -> bool {
    topology.shards.get(&shard).is_some_and(|shard| shard.handover_to.is_some())
}

fn address(topology: &Topology, node: NodeId) -> String {
    topology.nodes.get(&node).map_or_else(|| node.to_string(), |node| node.address.to_string())
}
