//! Replication's rows, and the commands that set and show the role.

use picket_commands::Flag::*;
use picket_commands::{Args, Category, Error, Reply};

use super::master::handshake;
use super::replica::Purpose;
use super::settings::Endpoint;
use super::{failover, wait};
use crate::client::{ClientId, Kind};
use crate::server::Server;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("debug|change-repl-id", 2, change_id)
        .flags(crate::diagnostics::debug::FLAGS)
        .summary("Takes a new replication id, so that no replica can resume."),
    ServerCommand::new("failover", -1, failover::failover)
        .flags(&[Admin, NoScript, Stale])
        .summary("Has a standalone master change places with a replica, losing nothing."),
    ServerCommand::new("psync", -3, handshake::psync)
        .flags(&[Admin, NoScript, NoAsyncLoading, NoMulti])
        .summary("Starts the replication stream, from where the caller left off if possible."),
    ServerCommand::new("replauth", 6, handshake::replauth)
        .flags(&[Admin, NoScript, NoAuth, NoMulti, Loading, Stale, Sensitive])
        .summary("Proves that the caller is a replica in this node's shard."),
    ServerCommand::new("replconf", -1, handshake::replconf)
        .flags(&[Admin, NoScript, Loading, Stale, AllowBusy])
        .summary("Passes a replica's options and acknowledgements."),
    ServerCommand::new("replicaof", 3, replicaof)
        .flags(&[Admin, NoScript, Stale, NoAsyncLoading])
        .summary("Follows a master, or with `NO ONE` becomes one."),
    ServerCommand::new("role", 1, role)
        .flags(&[NoScript, Loading, Stale, Fast])
        .categories(&[Category::Admin, Category::Dangerous])
        .summary("Gives the node's role and offset, with its master or replicas."),
    ServerCommand::new("slaveof", 3, replicaof)
        .flags(&[Admin, NoScript, Stale, NoAsyncLoading])
        .summary("The older name of `REPLICAOF`."),
    ServerCommand::new("sync", 1, handshake::sync)
        .flags(&[Admin, NoScript, NoAsyncLoading, NoMulti])
        .summary("Sends a snapshot, then the replication stream."),
    ServerCommand::new("wait", 3, wait::wait)
        .flags(&[Blocking])
        .categories(&[Category::Connection])
        .tips(&["request_policy:all_shards", "response_policy:agg_min"])
        .summary("Waits until enough replicas have the caller's writes."),
];

fn replicaof(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if server.is_cluster() {
        return Err(Error::new("ERR REPLICAOF not allowed in cluster mode."));
    }
    if server.replication.failover.is_some() {
        return Err(Error::new("ERR REPLICAOF not allowed while failing over."));
    }
    if server.clients[id].kind != Kind::Normal {
        return Err(Error::new("ERR Command is not valid when client is a replica."));
    }
    let [host, port] = [1, 2].map(|index| String::from_utf8_lossy(args.at(index)));
    let wanted = Endpoint::parse(&host, &port).map_err(|cause| format!("ERR {cause}"))?;
    let is_unchanged =
        wanted.as_ref() == server.replication.upstream.as_ref().map(|upstream| &upstream.master);
    match wanted {
        Some(_) if is_unchanged => {
            reply.simple("OK Already connected to specified master");
            return Ok(());
        }
        Some(master) => {
            if !server.dispatch.may_suspend() {
                // The transaction's writes will never reach the stream, which then says less than the data.
                server.replication.stream.disown_history();
            }
            super::follow(server, master, Purpose::Standalone);
        }
        None if is_unchanged => {}
        None => super::lead(server),
    }
    reply.ok();
    Ok(())
}

fn change_id(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.replication.stream.disown_history();
    reply.ok();
    Ok(())
}

fn role(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (replication, offset) = (&server.replication, super::offset(server));
    if let Some(upstream) = &replication.upstream {
        reply.array(5);
        reply.bulk("slave");
        reply.bulk(&upstream.master.host);
        reply.integer(upstream.master.port);
        reply.bulk(upstream.state());
        if upstream.is_up() {
            reply.integer(offset)
        } else {
            reply.integer(-1)
        }
        return Ok(());
    }
    reply.array(3);
    reply.bulk("master");
    reply.integer(offset);
    reply.array(replication.replicas.online().count());
    for replica in replication.replicas.online() {
        reply.array(3);
        reply.bulk(&replica.endpoint.host);
        reply.bulk_integer(replica.endpoint.port);
        reply.bulk_integer(replica.acknowledged);
    }
    Ok(())
}
