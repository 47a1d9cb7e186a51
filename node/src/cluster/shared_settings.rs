//! Settings that hold on every node, over each node's own.

use std::collections::BTreeMap;

use picket_commands::{Args, Error, Reply, excerpt};
use picket_control::Change;
use picket_control::topology::{Blob, Section, SharedState};
use picket_proto::config::{Access, Directive};

use super::admin::CHANGE;
use super::commit::commit;
use super::enabled;
use crate::client::ClientId;
use crate::config::{self, Config, SCHEMA};
use crate::server::Server;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] =
    &[ServerCommand::new("cluster|config", -3, command).flags(CHANGE).summary(
        "Changes settings on every node (`SET name value ...`, `UNSET name ...`), or lists those (`GET`).",
    )];

/// One value for all would give every node the same address or place.
const PER_NODE: &[&str] = &["announce", "machine", "availability-zone"];

/// The node's own values of the directives that the cluster overrides.
pub type OwnValues = BTreeMap<&'static str, String>;

fn shareable(name: &str) -> Result<&'static Directive<Config>, String> {
    let directive = SCHEMA.find(name).ok_or_else(|| format!("there is no setting '{name}'"))?;
    let objection = if directive.access != Access::Live {
        "it cannot be changed while running"
    } else if directive.secret {
        "secrets are not kept by the sentinels; use ACL SETUSER for passwords"
    } else if PER_NODE.iter().any(|word| directive.name.contains(word)) {
        "it describes one node"
    } else {
        return Ok(directive);
    };
    Err(format!("'{name}' cannot be set for the cluster: {objection}"))
}

fn command(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let settings = &enabled(server)?.topology.shared.settings;
    let entries: Result<Vec<_>, String> = match args.len() {
        3 if args.is(2, "get") => {
            reply.map(settings.len());
            settings.iter().for_each(|(name, value)| reply.field(name).bulk(&**value));
            return Ok(());
        }
        5.. if args.is(2, "set") && !args.len().is_multiple_of(2) => {
            let mut trial = server.config.clone();
            let check = |(name, value): (&[u8], &[u8])| {
                let directive = shareable(&excerpt(name))?;
                let text = str::from_utf8(value).map_err(|_| "argument must be UTF-8 text".to_owned());
                let outcome = text.and_then(|text| (directive.set)(&mut trial, text));
                outcome.map_err(|cause| format!("'{}': {cause}", directive.name))?;
                Ok((directive.name.to_owned(), Some(Blob::new((directive.get)(&trial)))))
            };
            args.pairs(3).map(check).collect()
        }
        4.. if args.is(2, "unset") => {
            args.rest(3).map(|name| Ok((shareable(&excerpt(name))?.name.to_owned(), None))).collect()
        }
        _ => return Err(Error::SYNTAX),
    };
    let entries = entries.map_err(|problem| format!("ERR {problem}"))?;
    commit(server, id, Change::Share { section: Section::Settings, clear: false, entries })
}

/// The directives to change in going from `old` to `new`, with their values.
fn differences(
    config: &Config,
    own: &mut OwnValues,
    old: &SharedState,
    new: &SharedState,
) -> Vec<(&'static Directive<Config>, String)> {
    let dropped = old.settings.keys().filter(|name| !new.settings.contains_key(*name));
    let changed = new.settings.keys().filter(|name| old.settings.get(*name) != new.settings.get(*name));
    let difference = |name: &String| {
        let directive = shareable(name)
            .inspect_err(|problem| tracing::warn!("Passing over a setting: {problem}"))
            .ok()?;
        let Some(value) = new.settings.get(name) else {
            return Some((directive, own.remove(directive.name)?));
        };
        own.entry(directive.name).or_insert_with(|| (directive.get)(config));
        Some((directive, String::from_utf8_lossy(value).into_owned()))
    };
    dropped.chain(changed).filter_map(difference).collect()
}

/// Before any feature starts, so that a setting such as `appendonly` also decides what is loaded.
pub fn impose_at_start(config: &mut Config, saved: &SharedState) -> OwnValues {
    let mut own = OwnValues::new();
    for (directive, value) in differences(config, &mut own, &SharedState::default(), saved) {
        if let Err(cause) = (directive.set)(config, &value) {
            tracing::error!("Cannot take on the cluster's '{}': {cause}", directive.name);
        }
    }
    own
}

pub fn impose(server: &mut Server, old: &SharedState) {
    let Some(cluster) = &mut server.cluster else { return };
    for (directive, value) in
        differences(&server.config, &mut cluster.own_settings, old, &cluster.topology.shared)
    {
        if let Err(error) = config::set(server, &[(directive.name.to_owned(), value)], false) {
            tracing::error!("Cannot take on the cluster's '{}': {error}", directive.name);
        }
    }
}
