//! `CONFIG`.

use std::collections::{BTreeMap, HashSet};

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Flag, Reply, excerpt};
use picket_proto::config::Access;
use picket_proto::glob;
use picket_proto::process::room_for_clients;

use super::{Config, SCHEMA, apply_to_core};
use crate::client::ClientId;
use crate::diagnostics::stats::Stats;
use crate::hooks;
use crate::server::{self, Server};
use crate::table::ServerCommand;

const FLAGS: &[Flag] = &[Admin, NoScript, Loading, Stale];
const EVERYWHERE: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("config|get", -3, get)
        .flags(FLAGS)
        .summary("Gives the directives that match patterns."),
    ServerCommand::new("config|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("config|resetstat", 2, reset_stats)
        .flags(FLAGS)
        .tips(EVERYWHERE)
        .summary("Zeroes the counters in `INFO`."),
    ServerCommand::new("config|rewrite", 2, rewrite)
        .flags(FLAGS)
        .tips(EVERYWHERE)
        .summary("Writes the present settings to the configuration file."),
    ServerCommand::new("config|set", -4, set_command)
        .flags(FLAGS)
        .tips(EVERYWHERE)
        .summary("Changes directives: all of those given, or none."),
];

fn get(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let is_wanted =
        |name: &&str| args.rest(2).any(|pattern| glob::matches_ignoring_case(pattern, name.as_bytes()));
    let mut found = BTreeMap::new();
    for directive in SCHEMA.directives().filter(|directive| directive.access != Access::FileOnly) {
        found.extend(directive.names().filter(is_wanted).map(|name| (name, (directive.get)(&server.config))));
    }
    // An inert directive has no value of its own. It shows what it was given, and only when asked for by name.
    let is_named = |name: &str| (2..args.len()).any(|index| args.is(index, name));
    let inert = SCHEMA.inert.iter().filter(|name| is_named(name) && SCHEMA.find(name).is_none());
    found.extend(inert.map(|name| (*name, server.inert_config.get(name).cloned().unwrap_or_default())));
    reply.map(found.len());
    found.iter().for_each(|(name, value)| reply.field(name).bulk(value));
    Ok(())
}

fn failed(name: &str, cause: &str) -> Error {
    format!("ERR CONFIG SET failed (possibly related to argument '{name}') - {cause}").into()
}

fn set_command(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if !args.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    let mut changes = Vec::new();
    for (name, value) in args.pairs(2) {
        let name = excerpt(name);
        let value = std::str::from_utf8(value).map_err(|_| failed(&name, "argument must be UTF-8 text"))?;
        changes.push((name.into_owned(), value.to_owned()));
    }
    let may_set_protected = server.config.server.protected_configs.to(&server.clients[id]);
    set(server, &changes, may_set_protected)?;
    reply.ok();
    Ok(())
}

/// Makes all of the changes, or none.
pub fn set(server: &mut Server, changes: &[(String, String)], may_set_protected: bool) -> Result<(), Error> {
    let (mut config, mut seen, mut inert) = (server.config.clone(), HashSet::new(), Vec::new());
    for (name, value) in changes {
        let Some(directive) = SCHEMA.find(name) else {
            let known = SCHEMA.inert.iter().find(|inert| inert.eq_ignore_ascii_case(name));
            let unknown = || format!("ERR Unknown option or number of arguments for CONFIG SET - '{name}'");
            inert.push((*known.ok_or_else(unknown)?, value.clone()));
            continue;
        };
        match directive.access {
            Access::Startup | Access::FileOnly => Err("can't set immutable config".to_owned()),
            Access::Protected if !may_set_protected => Err("can't set protected config".to_owned()),
            _ if !seen.insert(directive.name) => Err("duplicate parameter".to_owned()),
            _ => (directive.set)(&mut config, value),
        }
        .map_err(|cause| failed(name, &cause))?;
    }
    let old = std::mem::replace(&mut server.config, config);
    let reload_tls = seen.iter().any(|name| name.starts_with("tls-"));
    if let Err(cause) = apply(server, &old, reload_tls) {
        let refused = std::mem::replace(&mut server.config, old);
        if let Err(cause) = apply(server, &refused, reload_tls) {
            tracing::error!("Cannot go back to the old configuration: {cause}");
        }
        return Err(failed(changes.first().map_or("", |(name, _)| name), &cause));
    }
    for (name, value) in inert {
        if server.inert_config.insert(name, value).is_none() {
            tracing::warn!("'{name}' has no effect in Picket");
        }
    }
    Ok(())
}

fn apply(server: &mut Server, old: &Config, reload_tls: bool) -> Result<(), String> {
    let config = &mut server.config;
    if config.clients.max_clients > old.clients.max_clients && config.clients.max_clients > room_for_clients()
    {
        let room = room_for_clients();
        return Err(format!(
            "The operating system is not able to handle the specified number of clients, try with {room}"
        ));
    }
    if config.server.dir != old.server.dir {
        config.server.dir = server::enter_dir(&config.server.dir).map_err(|error| error.to_string())?;
    }
    if let Some(tls) = server.tls.as_ref().filter(|_| reload_tls) {
        tls.reload(&config.tls).map_err(|error| format!("Unable to update TLS configuration: {error}"))?;
    }
    apply_to_core(server);
    hooks::config_changed(server, old)
}

fn reset_stats(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.stats = Stats::new(server.table);
    server.stats.traffic_at_reset = server.total_traffic();
    *server.db.stats_mut() = Default::default();
    apply_to_core(server);
    hooks::reset_stats(server);
    reply.ok();
    Ok(())
}

fn rewrite(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let path =
        server.config_file.as_ref().ok_or(Error::new("ERR The server is running without a config file"))?;
    SCHEMA
        .rewrite(path, &server.config, &[("user", crate::acl::config_lines(server))])
        .map_err(|error| format!("ERR Rewriting config file: {error}"))?;
    reply.ok();
    Ok(())
}
