//! The commands that set a connection up, test it and end it.

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Reply};
use picket_proto::hello::{self, Hello};
use picket_proto::resp::Protocol;

use super::{ClientId, Kind, Modes};
use crate::hooks;
use crate::server::Server;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("echo", 2, echo).flags(&[Loading, Stale, Fast]).summary("Gives its argument back."),
    ServerCommand::new("hello", -1, hello)
        .flags(&[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Sensitive])
        .summary("Chooses the protocol, optionally logs in, and describes the server."),
    ServerCommand::new("ping", -1, ping)
        .flags(&[Fast, Subscribed])
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
        .summary("Tests the connection."),
    ServerCommand::new("quit", -1, quit)
        .flags(&[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Unqueued, Subscribed])
        .summary("Closes the connection."),
    ServerCommand::new("reset", 1, reset)
        .flags(&[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Unqueued, Subscribed])
        .summary("Makes the connection as it was when new."),
    ServerCommand::new("select", 2, select)
        .flags(&[Loading, Stale, Fast, AllowBusy])
        .summary("Changes the database."),
];

fn echo(_: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk(&args[1]);
    Ok(())
}

fn ping(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match args.get(1) {
        _ if args.len() > 2 => return Err(Error::arity("ping")),
        text if !reply.is_resp3() && server.clients[id].subscriptions.any() => {
            reply.bulks([b"pong", text.unwrap_or_default()])
        }
        Some(text) => reply.bulk(text),
        None => reply.raw(b"+PONG\r\n"),
    }
    Ok(())
}

fn quit(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.close_after_reply(id);
    reply.ok();
    Ok(())
}

fn select(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let index = args.integer_in(1, i32::MIN.into()..=i32::MAX.into())?;

    server.clients[id].db = server.db.checked_index(index)?;
    reply.ok();
    Ok(())
}

fn reset(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if server.clients[id].kind != Kind::Normal {
        return Err(Error::new("ERR can only reset normal client connections"));
    }
    server.reset_client(id);
    hooks::log_out(server, id);
    let client = &mut server.clients[id];
    (client.db, client.protocol, client.modes) = (0, Protocol::Resp2, Modes::empty());
    client.name.clear();
    reply.simple("RESET");
    Ok(())
}

fn hello(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let Hello { protocol, login, name } = Hello::parse(args.rest(1))?;
    let protocol = protocol.unwrap_or(reply.protocol());
    if let Some((user, password)) = login {
        hooks::log_in(server, id, user, password)?;
    }
    if !server.clients[id].authenticated && !hooks::needs_no_password(server) {
        return Err(Error::new(hello::NEEDS_LOGIN));
    }
    let client = &mut server.clients[id];
    client.protocol = protocol;
    if let Some(name) = name {
        client.name = name;
    }
    reply.set_protocol(protocol);
    let role = if hooks::is_replica(server) { "replica" } else { "master" };
    hello::greet(reply, id.number(), server.mode_name(), role, server.config.availability_zone.as_deref());
    Ok(())
}
