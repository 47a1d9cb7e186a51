//! The cluster commands that only read, and those that set a client's mode.

use picket_commands::Flag::*;
use picket_commands::{Args, Category, Error, Reply, excerpt};
use picket_control::NodeId;
use picket_control::topology::Node;
use picket_proto::slot::key_slot;

use super::view::View;
use super::{enabled, view};
use crate::client::{ClientId, Modes};
use crate::hooks;
use crate::server::Server;
use crate::table::ServerCommand;

const VARIES: &[&str] = &["nondeterministic_output"];

#[rustfmt::skip]
pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("asking", 1, asking).flags(&[Fast]).categories(&[Category::Connection])
        .summary("Lets the next command use a slot that is being imported here."),
    ServerCommand::new("readonly", 1, read_only::<true>).flags(&[Loading, Stale, Fast]).categories(&[Category::Connection])
        .summary("Lets this connection read from a replica."),
    ServerCommand::new("readwrite", 1, read_only::<false>).flags(&[Loading, Stale, Fast]).categories(&[Category::Connection])
        .summary("Undoes `READONLY`."),
    ServerCommand::new("cluster|help", 2, help).flags(&[Loading, Stale]).summary("Lists the subcommands."),
    ServerCommand::new("cluster|info", 2, info).flags(&[Loading, Stale]).tips(VARIES)
        .summary("Shows whether all slots are served, and the cluster's size."),
    ServerCommand::new("cluster|keyslot", 3, keyslot).flags(&[Loading, Stale]).summary("Gives a key's slot."),
    ServerCommand::new("cluster|links", 2, links).flags(&[Loading, Stale])
        .summary("Gives an empty list, since there are no gossip links."),
    ServerCommand::new("cluster|myid", 2, my_id).flags(&[Loading, Stale]).summary("Gives this node's id."),
    ServerCommand::new("cluster|myshardid", 2, my_shard_id).flags(&[Loading, Stale]).tips(VARIES)
        .summary("Gives an id that all members of this node's shard share."),
    ServerCommand::new("cluster|nodes", 2, nodes).flags(&[Loading, Stale]).tips(VARIES)
        .summary("Lists the nodes, with their roles and slots."),
    ServerCommand::new("cluster|replicas", 3, replicas).flags(&[Admin, Loading, Stale]).tips(VARIES)
        .summary("Lists a master's replicas."),
    ServerCommand::new("cluster|shards", 2, shards).flags(&[Loading, Stale]).tips(VARIES)
        .summary("Lists the shards, with their slots and members."),
    ServerCommand::new("cluster|slaves", 3, replicas).flags(&[Admin, Loading, Stale]).tips(VARIES)
        .summary("The older name of `CLUSTER REPLICAS`."),
    ServerCommand::new("cluster|slots", 2, slots).flags(&[Loading, Stale]).tips(VARIES)
        .summary("Lists the ranges of slots, with the nodes that serve them."),
];

pub(super) fn named_node<'a>(view: &'a View<'_>, id: &[u8]) -> Result<&'a Node, Error> {
    NodeId::from_hex(id)
        .ok()
        .and_then(|id| view.node(id))
        .ok_or_else(|| format!("ERR Unknown node {}", excerpt(id)).into())
}

fn asking(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server)?;
    server.clients[id].modes |= Modes::ASKING;
    server.modes_just_set |= Modes::ASKING;
    reply.ok();
    Ok(())
}

fn read_only<const ON: bool>(
    server: &mut Server,
    id: ClientId,
    _: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    server.clients[id].modes.set(Modes::READONLY, ON);
    reply.ok();
    Ok(())
}

fn help(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server)?;
    let rows = server.table.named(b"cluster").into_iter().flat_map(|row| &row.subcommands);
    let lines = rows
        .map(|row| format!("\n{}\n    {}", row.name()["cluster|".len()..].to_uppercase(), row.spec.summary));
    reply
        .help(&lines.fold("CLUSTER <subcommand> [<arg> ...]. Subcommands are:".to_owned(), |text, line| {
            text + &line
        }));
    Ok(())
}

fn info(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    let (sentinels, dropped) = (cluster.sentinels.connected(), cluster.relay.dropped);
    let own =
        format!("cluster_sentinels_connected:{sentinels}\r\ncluster_publications_dropped:{dropped}\r\n");
    reply.text(view(server)?.info() + &own);
    Ok(())
}

fn keyslot(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server).map(|_| reply.integer(key_slot(&args[2])))
}

fn links(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server).map(|_| reply.array(0))
}

fn my_id(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    enabled(server).map(|cluster| reply.bulk(cluster.id().to_string()))
}

/// The cluster's id with the shard's number for its last digits. A spare is a shard of its own.
fn my_shard_id(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cluster = enabled(server)?;
    reply.bulk(match cluster.topology.cluster_id.zip(cluster.topology.shard_of(cluster.id())) {
        Some((cluster_id, shard)) => format!("{:.32}{:08x}", cluster_id.to_string(), shard.id.0),
        None => cluster.id().to_string(),
    });
    Ok(())
}

fn nodes(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    view(server).map(|view| reply.text(view.nodes().map(|node| view.line(node) + "\n").collect::<String>()))
}

fn replicas(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let view = view(server)?;
    let master = named_node(&view, &args[2])?.id;
    let shard = view.topology.shard_of(master);
    if shard.is_some_and(|shard| shard.master != master) {
        return Err(Error::new("ERR The specified node is not a master"));
    }
    let replicas = shard.into_iter().flat_map(|shard| &shard.replicas).filter_map(|&id| view.node(id));
    reply.bulks(replicas.map(|node| view.line(node)).collect::<Vec<_>>());
    Ok(())
}

fn shards(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    view(server).map(|view| view.write_shards(hooks::replication_offset(server), reply))
}

fn slots(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    view(server).map(|view| view.write_slots(reply))
}
