//! `CLIENT` and its subcommands.

use std::time::Duration;

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Flag, Reply, excerpt};
use picket_proto::number::parse_i64;
use picket_proto::refusals::label;

use super::{ClientId, Modes, listing};
use crate::dispatch::pause::{Purpose, Scope};
use crate::server::Server;
use crate::table::ServerCommand;
use crate::tracking;

const OWN: &[Flag] = &[NoScript, Loading, Stale];
/// Libraries send these on connecting, and must get through to send `SCRIPT KILL`.
const HANDSHAKE: &[Flag] = &[NoScript, Loading, Stale, AllowBusy];
const OTHERS: &[Flag] = &[Admin, NoScript, Loading, Stale];
const EVERYWHERE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];
const VARIES: &[&str] = &["nondeterministic_output"];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("client|caching", 3, tracking::commands::caching)
        .flags(HANDSHAKE)
        .summary("Says whether to track the keys of the next command."),
    ServerCommand::new("client|capa", -3, capa)
        .flags(HANDSHAKE)
        .summary("Declares what the client can handle."),
    ServerCommand::new("client|getname", 2, get_name)
        .flags(HANDSHAKE)
        .summary("Gives the connection's name."),
    ServerCommand::new("client|getredir", 2, tracking::commands::get_redirect)
        .flags(HANDSHAKE)
        .summary("Gives the client that gets this one's invalidations."),
    ServerCommand::new("client|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("client|id", 2, id).flags(HANDSHAKE).summary("Gives the connection's id."),
    ServerCommand::new("client|import-source", 3, import_source)
        .flags(OWN)
        .summary("Says that Picket has no import mode; `picket import` does that job."),
    ServerCommand::new("client|info", 2, listing::info)
        .flags(OWN)
        .tips(VARIES)
        .summary("Describes this connection."),
    ServerCommand::new("client|kill", -3, listing::kill)
        .flags(OTHERS)
        .summary("Closes the connections that pass the filters."),
    ServerCommand::new("client|list", -2, listing::list)
        .flags(OTHERS)
        .tips(VARIES)
        .summary("Describes the connections that pass the filters."),
    ServerCommand::new("client|no-evict", 3, no_evict)
        .flags(&[Admin, NoScript, Loading, Stale, AllowBusy])
        .summary("Exempts this connection from `maxmemory-clients`."),
    ServerCommand::new("client|no-touch", 3, no_touch)
        .flags(HANDSHAKE)
        .summary("Keeps this connection's reads from counting as use of a key."),
    ServerCommand::new("client|pause", -3, pause)
        .flags(OTHERS)
        .summary("Holds back all commands, or all writes, for a time."),
    ServerCommand::new("client|reply", 3, reply_mode)
        .flags(&[NoScript, Loading, Stale, AllowBusy, NoMulti])
        .summary("Turns replies on or off, or skips the next one."),
    ServerCommand::new("client|setinfo", 4, set_info)
        .flags(HANDSHAKE)
        .tips(EVERYWHERE)
        .summary("Records the client library's name or version."),
    ServerCommand::new("client|setname", 3, set_name)
        .flags(HANDSHAKE)
        .tips(EVERYWHERE)
        .summary("Names the connection."),
    ServerCommand::new("client|tracking", -3, tracking::commands::tracking)
        .flags(OWN)
        .summary("Turns invalidation messages for a client-side cache on or off."),
    ServerCommand::new("client|trackinginfo", 2, tracking::commands::tracking_info)
        .flags(OWN)
        .summary("Describes this connection's tracking."),
    ServerCommand::new("client|unblock", -3, unblock)
        .flags(OTHERS)
        .summary("Ends another client's blocking command."),
    ServerCommand::new("client|unpause", 2, unpause).flags(OTHERS).summary("Ends a `CLIENT PAUSE`."),
];

fn id(_: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(id.number());
    Ok(())
}

fn get_name(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk_or_null(Some(&server.clients[id].name).filter(|name| !name.is_empty()));
    Ok(())
}

fn set_name(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.clients[id].name = label(&args[2], "Client names")?;
    reply.ok();
    Ok(())
}

fn set_info(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (client, name) = (&mut server.clients[id], excerpt(&args[2]));
    let field = match name.to_ascii_lowercase().as_str() {
        "lib-name" => &mut client.library_name,
        "lib-ver" => &mut client.library_version,
        _ => return Err(format!("ERR Unrecognized option '{name}'").into()),
    };
    *field = label(&args[3], &name)?;
    reply.ok();
    Ok(())
}

fn capa(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if (2..args.len()).any(|index| args.is(index, "redirect")) {
        server.clients[id].modes.insert(Modes::FOLLOWS_REDIRECTS);
    }
    reply.ok();
    Ok(())
}

fn on_or_off(args: Args<'_>) -> Result<bool, Error> {
    args.rest(2).choice(&[("on", true), ("off", false)]).ok_or(Error::SYNTAX)
}

fn no_evict(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.clients[id].modes.set(Modes::NO_EVICT, on_or_off(args)?);
    reply.ok();
    Ok(())
}

fn no_touch(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.clients[id].modes.set(Modes::NO_TOUCH, on_or_off(args)?);
    reply.ok();
    Ok(())
}

fn import_source(_: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if on_or_off(args)? {
        return Err(Error::new("ERR Server is not in import mode"));
    }
    reply.ok();
    Ok(())
}

fn reply_mode(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let choices = [("on", Modes::empty()), ("off", Modes::REPLY_OFF), ("skip", Modes::SKIP_REPLY)];
    let mode = args.rest(2).choice(&choices).ok_or(Error::SYNTAX)?;
    let modes = &mut server.clients[id].modes;
    if mode.is_empty() {
        modes.remove(Modes::REPLY_OFF | Modes::SKIP_REPLY);
    }
    modes.insert(mode);
    server.modes_just_set.insert(mode);
    reply.ok();
    Ok(())
}

fn pause(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(3);
    let scope = rest.choice(&[("write", Scope::Writes), ("all", Scope::Everything)]);
    if !rest.is_empty() {
        return Err(if args.len() > 4 {
            Error::SYNTAX
        } else {
            Error::new("ERR CLIENT PAUSE mode must be WRITE or ALL")
        });
    }
    let duration = Duration::from_millis(args.timeout_millis(2)?.unwrap_or(0));
    server.pause(
        Purpose::Client,
        scope.unwrap_or(Scope::Everything),
        server.clock.now().checked_add(duration),
    );
    reply.ok();
    Ok(())
}

fn unpause(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.unpause(Purpose::Client);
    reply.ok();
    Ok(())
}

fn unblock(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(3);
    let with_error = rest.choice(&[("timeout", false), ("error", true)]).unwrap_or(false);
    rest.finish().map_err(|_| Error::new("ERR CLIENT UNBLOCK reason should be TIMEOUT or ERROR"))?;
    let number = parse_i64(&args[2]).ok_or(Error::NOT_INTEGER)?;
    let target = server.clients.numbered(number as u64).filter(|client| client.state.can_time_out());
    let target = target.map(|client| client.id);
    match target {
        Some(target) if with_error => {
            server.fail_wait(target, &Error::new("UNBLOCKED client unblocked via CLIENT UNBLOCK"))
        }
        Some(target) => server.time_out(target),
        None => {}
    }
    reply.integer(u8::from(target.is_some()));
    Ok(())
}
