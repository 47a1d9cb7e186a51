//! `EVAL` and `SCRIPT`.

use picket_commands::Flag::*;
use picket_commands::KeyFlag::{Access, RO, RW, Update};
use picket_commands::{Args, Error, Flag, Keys, Reply};

use super::host;
use crate::client::ClientId;
use crate::introspection;
use crate::server::Server;
use crate::table::{Handler, ServerCommand};

pub const ALL_SHARDS: &[&str] = &["request_policy:all_shards", "response_policy:all_succeeded"];
pub const ANY_SHARD: &[&str] = &["request_policy:all_shards", "response_policy:one_succeeded"];
const ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub const NO_SCRIPT: Error = Error::new("NOSCRIPT No matching script. Please use EVAL.");

/// The row of a command that runs a script.
pub const fn runner(name: &'static str, run: Handler) -> ServerCommand {
    const FLAGS: &[Flag] = &[NoScript, Stale, SkipMonitor, NoMandatoryKeys, MayReplicate];
    ServerCommand::new(name, -3, run).flags(FLAGS).keys(const { &[Keys::counted(2, &[RW, Access, Update])] })
}

pub const fn read_only_runner(name: &'static str, run: Handler) -> ServerCommand {
    const FLAGS: &[Flag] = &[ReadOnly, NoScript, Stale, SkipMonitor, NoMandatoryKeys];
    ServerCommand::new(name, -3, run).flags(FLAGS).keys(const { &[Keys::counted(2, &[RO, Access])] })
}

pub const COMMANDS: &[ServerCommand] = &[
    runner("eval", eval).summary("Runs a Lua script."),
    runner("evalsha", evalsha).summary("Runs a cached script, named by its SHA-1."),
    read_only_runner("eval_ro", eval).summary("Runs a Lua script that may not write."),
    read_only_runner("evalsha_ro", evalsha).summary("Runs a cached script that may not write."),
    ServerCommand::new("script|debug", 3, debug)
        .flags(&[NoScript])
        .summary("Takes only `NO`: Picket has no Lua debugger."),
    ServerCommand::new("script|exists", -3, exists)
        .flags(&[NoScript, Stale])
        .tips(&["request_policy:all_shards", "response_policy:agg_logical_and"])
        .summary("Tells which of these scripts are cached."),
    ServerCommand::new("script|flush", -2, flush)
        .flags(&[NoScript, Stale])
        .tips(ALL_NODES)
        .summary("Empties the script cache."),
    ServerCommand::new("script|help", 2, introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("script|kill", 2, |server, _, _, reply| host::kill(server, false, reply))
        .flags(&[NoScript, Stale, AllowBusy])
        .tips(ANY_SHARD)
        .summary("Stops the running script, unless it has written."),
    ServerCommand::new("script|load", 3, load)
        .flags(&[NoScript, Stale])
        .tips(ALL_NODES)
        .summary("Caches a script and gives its SHA-1."),
    ServerCommand::new("script|show", 3, show)
        .flags(&[NoScript, Stale])
        .summary("Gives the source of a cached script."),
];

fn eval(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key_count = host::key_count(args)?;
    let script = server.scripting.scripts.prepare(&args[1])?;
    host::run(server, id, &script, args, key_count, reply)
}

fn evalsha(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let script = server.scripting.scripts.find(&args[1]).ok_or(NO_SCRIPT)?;
    host::run(server, id, &script, args, host::key_count(args)?, reply)
}

fn load(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk(&server.scripting.scripts.load(&args[2])?.name);
    Ok(())
}

fn show(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk(server.scripting.scripts.source(&args[2]).ok_or(NO_SCRIPT)?);
    Ok(())
}

fn exists(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.array(args.len() - 2);
    args.rest(2).for_each(|sha| reply.integer(u8::from(server.scripting.scripts.source(sha).is_some())));
    Ok(())
}

/// Whether a flush has no option but `SYNC` or `ASYNC`. Either way it is done at once.
pub fn has_flush_mode(args: Args<'_>) -> bool {
    args.len() == 2 || (args.len() == 3 && (args.is(2, "sync") || args.is(2, "async")))
}

fn flush(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if !has_flush_mode(args) {
        return Err(Error::new("ERR SCRIPT FLUSH only support SYNC|ASYNC option"));
    }
    server.scripting.scripts.flush();
    reply.ok();
    Ok(())
}

fn debug(_: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match args.rest(2).choice(&[("no", false), ("yes", true), ("sync", true)]) {
        None => return Err(Error::new("ERR Use SCRIPT DEBUG YES/SYNC/NO")),
        Some(true) => return Err(Error::new("ERR Picket has no Lua debugger")),
        Some(false) => reply.ok(),
    }
    Ok(())
}
