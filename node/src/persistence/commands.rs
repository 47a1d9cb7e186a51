//! The commands that save, rewrite and reload.

use picket_commands::Flag::*;
use picket_commands::{Args, Category, Error, Reply};

use super::{aof, loading, save};
use crate::client::ClientId;
use crate::diagnostics::debug;
use crate::server::Server;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("bgrewriteaof", 1, bgrewriteaof)
        .flags(&[Admin, NoScript, NoAsyncLoading])
        .summary("Replaces the append-only file with a compact one, while serving."),
    ServerCommand::new("bgsave", -1, bgsave)
        .flags(&[Admin, NoScript, NoAsyncLoading])
        .summary("Saves a snapshot, while serving."),
    ServerCommand::new("debug|loadaof", 2, load_aof)
        .flags(debug::FLAGS)
        .summary("Replaces the data with what the append-only file holds."),
    ServerCommand::new("debug|reload", -2, reload)
        .flags(debug::FLAGS)
        .summary("Saves a snapshot, unless NOSAVE is given, and loads it again."),
    ServerCommand::new("lastsave", 1, lastsave)
        .flags(&[Loading, Stale, Fast])
        .categories(&[Category::Admin, Category::Dangerous])
        .tips(&["nondeterministic_output"])
        .summary("Gives the Unix time of the last snapshot."),
    ServerCommand::new("save", 1, save)
        .flags(&[Admin, NoScript, NoAsyncLoading, NoMulti])
        .summary("Saves a snapshot, with nothing else running meanwhile."),
    ServerCommand::new("waitaof", 4, aof::waitaof)
        .flags(&[Blocking])
        .categories(&[Category::Connection])
        .tips(&["request_policy:all_shards", "response_policy:agg_min"])
        .summary("Waits until earlier writes are synced here and on replicas."),
];

const ALREADY_SAVING: Error = Error::new("ERR Background save already in progress");

fn failed(error: impl std::fmt::Display) -> Error {
    format!("ERR {error}").into()
}

fn save(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if server.persistence.saves.is_running() {
        return Err(ALREADY_SAVING);
    }
    save::now(server).map_err(failed)?;
    reply.ok();
    Ok(())
}

fn bgsave(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(1);
    let cancels = rest.choice(&[("schedule", false), ("cancel", true)]) == Some(true);
    rest.finish()?;
    let saves = &mut server.persistence.saves;
    let answer = match (cancels, saves.is_running()) {
        (true, false) if !saves.is_scheduled => {
            return Err(Error::new("ERR Background saving is currently not in progress or scheduled"));
        }
        (true, is_running) => {
            save::cancel(server);
            if is_running { "Background saving cancelled" } else { "Scheduled background saving cancelled" }
        }
        (false, true) => return Err(ALREADY_SAVING),
        // A snapshot must not hold half a transaction.
        (false, false) if !server.dispatch.may_suspend() => {
            saves.is_scheduled = true;
            "Background saving scheduled"
        }
        (false, false) => {
            save::in_background(server).map(|()| "Background saving started").map_err(failed)?
        }
    };
    reply.simple(answer);
    Ok(())
}

fn lastsave(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(server.persistence.saves.saved_at.as_secs());
    Ok(())
}

fn bgrewriteaof(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    aof::request_rewrite(server)?;
    let state = if server.dispatch.may_suspend() { "started" } else { "scheduled" };
    reply.simple(format!("Background append only file rewriting {state}"));
    Ok(())
}

fn check_may_reload(server: &Server) -> Result<(), Error> {
    let is_free = server.dispatch.may_suspend() && !server.persistence.is_loading();
    if is_free { Ok(()) } else { Err(Error::new("ERR cannot reload inside a transaction, or while loading")) }
}

fn reload(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(2);
    let saves_first = !rest.flag("nosave");
    rest.finish().map_err(|_| Error::new("ERR DEBUG RELOAD only supports the NOSAVE option."))?;
    check_may_reload(server)?;
    if saves_first {
        save::now(server).map_err(failed)?;
    }
    loading::reload_snapshot(server).map_err(failed)?;
    if !saves_first {
        aof::restart(server);
    }
    reply.ok();
    Ok(())
}

fn load_aof(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    check_may_reload(server)?;
    aof::finish(server, true).map_err(failed)?;
    loading::reload_aof(server).map_err(failed)?;
    reply.ok();
    Ok(())
}
