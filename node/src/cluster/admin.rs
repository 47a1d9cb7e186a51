//! The `CLUSTER` subcommands that change which nodes there are and what their roles are.

use std::sync::Arc;

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Flag, Reply, excerpt};
use picket_control::api::IdentifyRequest;
use picket_control::topology::{Shard, Succession};
use picket_control::{Address, Change, NodeId, transport};
use tokio::time::timeout;

use super::commit::{self, PATIENCE, commit};
use super::inspect::named_node;
use super::{Cluster, enabled, view};
use crate::client::ClientId;
use crate::server::Server;
use crate::table::ServerCommand;

pub const CHANGE: &[Flag] = &[Admin, Stale, NoScript, NoMulti];

#[rustfmt::skip]
pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("cluster|bumpepoch", 2, bump_epoch).flags(&[Admin, Stale])
        .summary("Reports this node's epoch, which never needs raising."),
    ServerCommand::new("cluster|count-failure-reports", 3, count_failure_reports).flags(CHANGE)
        .summary("Counts the sentinels that hold a node down."),
    ServerCommand::new("cluster|failover", -2, failover).flags(CHANGE)
        .summary("Has this replica's master hand over to it; with `FORCE` or `TAKEOVER`, without the master's help."),
    ServerCommand::new("cluster|forget", 3, forget).flags(CHANGE)
        .summary("Takes a replica, or a master without slots, out of the cluster."),
    ServerCommand::new("cluster|meet", -4, meet).flags(CHANGE)
        .summary("Joins this node and the one at `host port [control-port]` to their sentinels' cluster."),
    ServerCommand::new("cluster|replicate", 3, replicate).flags(CHANGE).summary("Makes this node a replica of a master."),
    ServerCommand::new("cluster|reset", -2, reset).flags(CHANGE)
        .summary("Takes this node out of the cluster. A master must be empty, and gives up its slots."),
    ServerCommand::new("cluster|saveconfig", 2, save_config).flags(CHANGE).summary("Writes the identity file now."),
    ServerCommand::new("cluster|set-config-epoch", 3, set_config_epoch).flags(&[Admin, Stale])
        .summary("Is refused: the sentinels give out epochs."),
];

/// The shard that this node is a replica in.
pub fn followed(cluster: &Cluster) -> Option<&Shard> {
    cluster.topology.shard_of(cluster.id()).filter(|shard| shard.master != cluster.id())
}

fn is_master_with_keys(server: &Server, cluster: &Cluster) -> bool {
    followed(cluster).is_none() && server.db.keyspace().total_len() > 0
}

fn bump_epoch(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    reply.simple(format!(
        "STILL {}",
        cluster.topology.shard_of(cluster.id()).map_or(0, |shard| shard.master_epoch)
    ));
    Ok(())
}

fn set_config_epoch(server: &mut Server, _: ClientId, _: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server).and(Err(Error::new("ERR epochs are given out by the sentinels, and cannot be set")))
}

fn count_failure_reports(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    _: &mut Reply<'_>,
) -> Result<(), Error> {
    let node = named_node(&view(server)?, &args[2])?.id.to_string();
    let ask = |errand: commit::Errand| async move { errand.sentinels.report(PATIENCE).await };
    commit::suspend(server, id, ask, move |server, report| match report {
        Ok(report) => {
            let votes =
                report.nodes.iter().find(|seen| seen.node_id == node).map_or(0, |seen| seen.down_votes);
            server.answer(id, |_, reply| reply.integer(votes));
        }
        Err(error) => server.fail_wait(id, &format!("ERR {error}").into()),
    })
}

fn failover(server: &mut Server, id: ClientId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let (cluster, mut options) = (enabled(server)?, args.rest(2));
    let is_forced = options.flag("force") || options.flag("takeover");
    options.finish()?;
    let followed =
        followed(cluster).ok_or(Error::new("ERR You should send CLUSTER FAILOVER to a replica"))?;
    let (shard, epoch, node) = (followed.id, followed.epoch, cluster.id());
    let change = if is_forced {
        Change::Promote { shard, epoch, node, succession: Succession::Failover }
    } else if cluster.topology.is_served(followed) {
        Change::RequestHandover { shard, epoch, to: Some(node) }
    } else {
        return Err(Error::new("ERR Master is down or failed, please use CLUSTER FAILOVER FORCE"));
    };
    commit(server, id, change)
}

fn forget(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    // Tools send this to every node, and the first one has done it for all.
    let known = NodeId::from_hex(&args[2]).ok().and_then(|node| cluster.topology.nodes.get(&node));
    if known.is_some_and(|node| !node.joined && node.id != cluster.id()) {
        reply.ok();
        return Ok(());
    }
    let node = named_node(&view(server)?, &args[2])?.id;
    if node == cluster.id() {
        return Err(Error::new("ERR I tried hard but I can't forget myself..."));
    }
    if followed(cluster).is_some_and(|shard| shard.master == node) {
        return Err(Error::new("ERR Can't forget my master!"));
    }
    commit(server, id, Change::Forget { node })
}

fn meet(server: &mut Server, id: ClientId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    if args.len() > 5 {
        return Err(Error::arity("cluster|meet"));
    }
    let (host, port) = (excerpt(&args[2]), excerpt(&args[3]));
    // What a node announces to clients need not lead to it from here.
    let is_named = |node: &&picket_control::topology::Node| {
        node.announced.ip == host && port.parse() == Ok(node.announced.port)
    };
    let known = cluster
        .topology
        .nodes
        .values()
        .filter(|node| !node.down)
        .find(is_named)
        .map(|node| node.address.clone());
    let control_port = args.get(4).map(|port| format!("@{}", excerpt(port))).unwrap_or_default();
    let address: Option<Address> = known.or_else(|| format!("{host}:{port}{control_port}").parse().ok());
    let address = address.ok_or_else(|| format!("ERR Invalid node address specified: {host}:{port}"))?;
    commit::run(server, id, |mut errand| async move {
        let answer = timeout(PATIENCE, errand.dial(&address).identify(IdentifyRequest {})).await;
        let answer = answer
            .map_err(|_| "no answer".to_owned())
            .and_then(|answer| answer.map_err(|status| transport::describe(&status)));
        let peer =
            answer.and_then(|peer| peer.into_inner().node_id.parse().map_err(|_| "it has no id".to_owned()));
        let peer = peer.map_err(|cause| format!("ERR cannot meet {address}: {cause}"))?;
        errand.wait_for_node(peer).await?;
        errand.commit(&Change::Join { nodes: vec![errand.me, peer] }).await
    })
}

fn replicate(server: &mut Server, id: ClientId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let (cluster, master) = (enabled(server)?, named_node(&view(server)?, &args[2])?.id);
    if cluster.topology.shard_of(master).is_some_and(|shard| shard.master != master) && master != cluster.id()
    {
        return Err(Error::new("ERR I can only replicate a master, not a replica."));
    }
    let has_slots = cluster.topology.shard_of(cluster.id()).is_some_and(|shard| !shard.slots.is_empty());
    if master != cluster.id()
        && (is_master_with_keys(server, cluster) || (has_slots && followed(cluster).is_none()))
    {
        return Err(Error::new("ERR To set a master the node must be empty and without assigned slots."));
    }
    commit(server, id, Change::Replicate { node: cluster.id(), master })
}

fn reset(server: &mut Server, id: ClientId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let (cluster, mut options) = (enabled(server)?, args.rest(2));
    if options.flag("hard") {
        return Err(Error::new(
            "ERR a running node keeps its id; for a new one, reset it, stop it and delete node.json",
        ));
    }
    options.flag("soft");
    options.finish()?;
    if is_master_with_keys(server, cluster) {
        return Err(Error::new("ERR CLUSTER RESET can't be called with master nodes containing keys"));
    }
    let led = cluster.topology.shard_of(cluster.id()).filter(|shard| shard.master == cluster.id());
    // A master that has restarted empty does not speak for its shard's data.
    if led.is_some_and(|shard| cluster.role() != picket_control::topology::Role::Master(shard)) {
        return Err(Error::new("ERR this node's shard is between masters"));
    }
    let slots = led.map(|shard| shard.slots.clone());
    commit::run(server, id, |mut errand| async move {
        if let Some(slots) = slots {
            errand.commit(&Change::DeleteSlots { slots }).await?;
        }
        errand.commit(&Change::Forget { node: errand.me }).await
    })
}

fn save_config(server: &mut Server, id: ClientId, _: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    let identity = Arc::clone(&enabled(server)?.identity);
    commit::run(server, id, |errand| async move {
        let saved = tokio::task::spawn_blocking(move || identity.save(&errand.topology())).await;
        saved
            .unwrap_or_else(|error| Err(error.into()))
            .map_err(|error| format!("ERR cannot save the identity file: {error}").into())
    })
}
