//! `FUNCTION` and `FCALL`. Libraries are data: they are saved and replicated.

use std::collections::BTreeMap;
use std::time::Duration;

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Reply, excerpt};
use picket_lua::{Conflict, Library};
use picket_proto::glob;
use picket_rdb::Cause;
use picket_rdb::payload::{Payload, dump_functions};

use super::eval::{ALL_SHARDS, ANY_SHARD, has_flush_mode, read_only_runner, runner};
use super::host;
use crate::client::ClientId;
use crate::cluster::shared;
use crate::introspection::{self, bad_subcommand};
use crate::server::Server;
use crate::table::ServerCommand;

/// How long a client's library may take to register its functions.
const LOAD_TIME_LIMIT: Duration = Duration::from_millis(500);

/// A library from a file or another node has loaded once, so it is stopped only if it plainly never will.
const RELOAD_TIME_LIMIT: Duration = Duration::from_secs(20);

pub const COMMANDS: &[ServerCommand] = &[
    runner("fcall", fcall).summary("Calls a function."),
    read_only_runner("fcall_ro", fcall).summary("Calls a function that is flagged `no-writes`."),
    ServerCommand::new("function|delete", 3, |s, id, args, reply| {
        shared::libraries(s, id, args, reply, delete)
    })
    .flags(&[Write, NoScript])
    .tips(ALL_SHARDS)
    .summary("Removes a library."),
    ServerCommand::new("function|dump", 2, dump)
        .flags(&[NoScript])
        .summary("Gives all libraries as a payload for `FUNCTION RESTORE`."),
    ServerCommand::new("function|flush", -2, |s, id, args, reply| {
        shared::libraries(s, id, args, reply, flush)
    })
    .flags(&[Write, NoScript])
    .tips(ALL_SHARDS)
    .summary("Removes all libraries."),
    ServerCommand::new("function|help", 2, introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("function|kill", 2, |server, _, _, reply| host::kill(server, true, reply))
        .flags(&[NoScript, Stale, AllowBusy])
        .tips(ANY_SHARD)
        .summary("Stops the running function, unless it has written."),
    ServerCommand::new("function|list", -2, list)
        .flags(&[NoScript])
        .tips(&["nondeterministic_output_order"])
        .summary("Describes the libraries and their functions."),
    ServerCommand::new("function|load", -3, |s, id, args, reply| shared::libraries(s, id, args, reply, load))
        .flags(&[Write, DenyOom, NoScript])
        .tips(ALL_SHARDS)
        .summary("Adds or replaces a library."),
    ServerCommand::new("function|restore", -3, |s, id, args, reply| {
        shared::libraries(s, id, args, reply, restore)
    })
    .flags(&[Write, DenyOom, NoScript])
    .tips(ALL_SHARDS)
    .summary("Adds the libraries of a `FUNCTION DUMP` payload."),
    ServerCommand::new("function|stats", 2, stats)
        .flags(&[NoScript, AllowBusy])
        .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
        .summary("Describes the running function, and counts the libraries."),
];

pub fn library_sources(server: &Server) -> Vec<Vec<u8>> {
    export(server).into_values().collect()
}

/// Makes these the only libraries, or changes nothing. It is not replicated.
pub fn replace_libraries(server: &mut Server, sources: &[Vec<u8>]) -> Result<(), Error> {
    server.scripting.libraries.install(sources, Conflict::Flush, RELOAD_TIME_LIMIT)?;
    shared::impose_libraries(server);
    Ok(())
}

/// Each library's source, by name.
pub fn export(server: &Server) -> BTreeMap<String, Vec<u8>> {
    server.scripting.libraries.iter().map(|library| (library.name.clone(), library.source.clone())).collect()
}

/// Replaces one library or, with no source, removes it. It is not replicated.
pub fn import(server: &mut Server, name: &str, source: Option<&[u8]>) -> Result<(), Error> {
    let libraries = &mut server.scripting.libraries;
    match source {
        Some(source) => drop(libraries.install([source], Conflict::Replace, RELOAD_TIME_LIMIT)?),
        None => drop(libraries.delete(name.as_bytes())),
    }
    Ok(())
}

fn fcall(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let function = server.scripting.libraries.find(&args[1]).ok_or(Error::new("ERR Function not found"))?;
    args.integer(2).map_err(|_| Error::new("ERR Bad number of keys provided"))?;
    host::run(server, id, &function, args, host::key_count(args)?, reply)
}

/// In a cluster, libraries travel with the topology and not in the replication stream.
fn note_change(server: &mut Server) {
    if !shared::shares_libraries(server) {
        server.db.note_change();
    }
}

fn install(
    server: &mut Server,
    id: ClientId,
    sources: &[impl AsRef<[u8]>],
    conflict: Conflict,
) -> Result<Vec<String>, Error> {
    let time_limit = if server.clients[id].must_obey() { RELOAD_TIME_LIMIT } else { LOAD_TIME_LIMIT };
    let names = server.scripting.libraries.install(sources, conflict, time_limit)?;
    note_change(server);
    Ok(names)
}

fn load(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let last = args.len() - 1;
    if let Some(index) = (2..last).find(|&index| !args.is(index, "replace")) {
        return Err(format!("ERR Unknown option given: {}", excerpt(&args[index])).into());
    }
    let conflict = if last > 2 { Conflict::Replace } else { Conflict::Refuse };
    reply.bulk(install(server, id, &[&args[last]], conflict)?.concat());
    Ok(())
}

fn restore(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let policies = [("append", Conflict::Refuse), ("replace", Conflict::Replace), ("flush", Conflict::Flush)];
    let conflict = match args.len() {
        3 => Conflict::Refuse,
        4 => args.rest(3).choice(&policies).ok_or(Error::new(
            "ERR Wrong restore policy given, value should be either FLUSH, APPEND or REPLACE.",
        ))?,
        _ => return Err(bad_subcommand(args)),
    };
    let payload =
        Payload::verify(&args[2]).ok_or(Error::new("ERR DUMP payload version or checksum are wrong"))?;
    let sources = payload.functions(server.config.data.max_string_len).map_err(|cause| match cause {
        Cause::UnknownType(_) => "ERR given type is not a function".to_owned(),
        _ => format!("ERR failed loading the given functions payload: {cause}"),
    })?;
    // Redis quotes the name of a library that exists already in `LOAD`, but not here.
    install(server, id, &sources, conflict).map_err(|error| match error.text() {
        text if text.ends_with("' already exists") => text.replace('\'', "").into(),
        _ => error,
    })?;
    reply.ok();
    Ok(())
}

fn dump(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk(dump_functions(&library_sources(server)));
    Ok(())
}

fn delete(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if !server.scripting.libraries.delete(&args[2]) {
        return Err(Error::new("ERR Library not found"));
    }
    note_change(server);
    reply.ok();
    Ok(())
}

fn flush(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.len() > 3 {
        return Err(bad_subcommand(args));
    } else if !has_flush_mode(args) {
        return Err(Error::new("ERR FUNCTION FLUSH only supports SYNC|ASYNC option"));
    }
    server.scripting.libraries.flush();
    note_change(server);
    reply.ok();
    Ok(())
}

fn list(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut rest, mut with_code, mut pattern) = (args.rest(2), false, None);
    while let Some(word) = rest.peek() {
        if !with_code && rest.flag("withcode") {
            with_code = true;
        } else if pattern.is_none() && rest.flag("libraryname") {
            pattern = Some(rest.next().ok_or(Error::new("ERR library name argument was not given"))?);
        } else {
            return Err(format!("ERR Unknown argument {}", excerpt(word)).into());
        }
    }
    let is_wanted =
        |library: &&Library| glob::matches_ignoring_case(pattern.unwrap_or(b"*"), library.name.as_bytes());
    let libraries = Vec::from_iter(server.scripting.libraries.iter().filter(is_wanted));
    reply.array(libraries.len());
    libraries.into_iter().for_each(|library| describe(library, with_code, reply));
    Ok(())
}

fn describe(library: &Library, with_code: bool, reply: &mut Reply<'_>) {
    reply.map(3 + usize::from(with_code));
    reply.field("library_name").bulk(&library.name);
    reply.field("engine").bulk("LUA");
    reply.field("functions").array(library.functions.len());
    for function in &library.functions {
        let flags = function.flags.unwrap_or_default().names();
        reply.map(3);
        reply.field("name").bulk(&function.name);
        reply.field("description").bulk_or_null(function.description.as_ref());
        reply.field("flags").set(flags.len());
        flags.iter().for_each(|flag| reply.simple(flag));
    }
    if with_code {
        reply.field("library_code").bulk(&library.source);
    }
}

fn stats(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.map(2);
    reply.field("running_script");
    match &server.scripting.busy {
        None => reply.null(),
        Some(busy) if !busy.program.is_function() => return Err(host::busy_error(&busy.program)),
        Some(busy) => {
            reply.map(3);
            reply.field("name").bulk(&busy.program.name);
            reply.field("command").bulks(&busy.command);
            reply.field("duration_ms").integer((server.clock.latest_ns() - busy.started_ns) / 1_000_000);
        }
    }
    reply.field("engines").map(1);
    reply.field("LUA").map(2);
    reply.field("libraries_count").integer(server.scripting.libraries.iter().len());
    reply.field("functions_count").integer(server.scripting.libraries.function_count());
    Ok(())
}
