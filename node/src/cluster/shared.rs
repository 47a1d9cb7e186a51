//! Users and function libraries, which are the same on every node.
//!
//! A command first runs here as it would on a standalone node, which checks it. What it changed
//! is then committed for all, and its reply waits for that; if the commit fails, it is undone.

use std::collections::{BTreeMap, BTreeSet};

use picket_commands::{Args, Error, Reply};
use picket_control::Change;
use picket_control::topology::{Blob, Section, SharedState};

use super::commit::{self, Errand};
use crate::client::ClientId;
use crate::server::Server;
use crate::table::Handler;
use crate::{acl, scripting};

/// Runs an `ACL` subcommand that changes users.
pub fn users(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    handler: Handler,
) -> Result<(), Error> {
    if server.cluster.is_none() || server.clients[id].must_obey() {
        return handler(server, id, args, reply);
    }
    // Other nodes' own configuration may differ, so a user that is named counts even if unchanged here.
    let named = args.rest(2).take(if args.is(1, "setuser") { 1 } else { usize::MAX });
    let named = named.filter_map(|name| str::from_utf8(name).ok().map(str::to_owned)).collect();
    share(server, id, Section::Users, named, reply, |server, reply| handler(server, id, args, reply))
}

/// Runs a `FUNCTION` subcommand that changes libraries.
///
/// Cluster clients send these to every master, and the first has done it for all. So loading
/// what is there already, or deleting what is gone already, succeeds.
pub fn libraries(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
    handler: Handler,
) -> Result<(), Error> {
    if !shares_libraries(server) || server.clients[id].must_obey() {
        return handler(server, id, args, reply);
    }
    share(server, id, Section::Libraries, BTreeSet::new(), reply, |server, reply| {
        let Err(error) = handler(server, id, args, reply) else { return Ok(()) };
        let present = scripting::export(server);
        let is_given = |source: &Vec<u8>| args.len() == 3 && args[2] == **source;
        match present.iter().find(|(_, source)| is_given(source)) {
            Some((name, _)) if args.is(1, "load") => reply.bulk(name),
            _ if args.is(1, "delete") => reply.ok(),
            _ if args.is(1, "restore") && restores_nothing_new(server, id, args, handler, &present) => {
                reply.ok()
            }
            _ => return Err(error),
        }
        Ok(())
    })
}

/// Tries the restore with `REPLACE`, and takes it back unless it changed nothing.
fn restores_nothing_new(
    server: &mut Server,
    id: ClientId,
    args: Args<'_>,
    handler: Handler,
    present: &BTreeMap<String, Vec<u8>>,
) -> bool {
    if args.len() > 4 || (args.len() == 4 && !args.is(3, "append")) {
        return false;
    }
    let replacing: picket_commands::OwnedArgs = args.iter().take(3).chain([b"REPLACE".as_slice()]).collect();
    let mut unused = Vec::new();
    let outcome = handler(
        server,
        id,
        replacing.args(args.layout()),
        &mut Reply::new(&mut unused, server.clients[id].protocol),
    );
    let is_same = outcome.is_ok() && scripting::export(server) == *present;
    impose_libraries(server);
    is_same
}

/// Tools expect a node that has not joined yet to have no libraries but those that they give it.
pub fn shares_libraries(server: &Server) -> bool {
    server.cluster.as_ref().is_some_and(|cluster| match cluster.topology.nodes.get(&cluster.id()) {
        Some(node) => node.joined,
        None => cluster.topology.cluster_id.is_none() || cluster.topology.policy.shards.is_some(),
    })
}

fn share(
    server: &mut Server,
    id: ClientId,
    section: Section,
    mut names: BTreeSet<String>,
    reply: &mut Reply<'_>,
    run: impl FnOnce(&mut Server, &mut Reply<'_>) -> Result<(), Error>,
) -> Result<(), Error> {
    commit::check_may_wait(server)?;
    let export = if section == Section::Users { acl::export } else { scripting::export };
    let (before, mut answer) = (export(server), Vec::new());
    run(server, &mut Reply::new(&mut answer, reply.protocol()))?;
    let after = export(server);
    names.extend(
        before.keys().chain(after.keys()).filter(|name| before.get(*name) != after.get(*name)).cloned(),
    );
    if names.is_empty() {
        reply.raw(&answer);
        return Ok(());
    }
    // A deleted user leaves empty rules behind, or a node's own configuration would bring it back.
    let deleted = (section == Section::Users).then(|| Blob::new(""));
    let entries =
        names.iter().map(|name| (name.clone(), after.get(name).map(Blob::new).or_else(|| deleted.clone())));
    let change = Change::Share { section, clear: false, entries: entries.collect() };
    let work = |mut errand: Errand| async move { errand.commit(&change).await };
    commit::suspend(server, id, work, move |server, outcome| {
        match section {
            Section::Users => names.iter().for_each(|name| impose_user(server, name, before.get(name))),
            _ => impose_libraries(server),
        }
        match outcome {
            Ok(()) => server.answer(id, |_, reply| reply.raw(&answer)),
            Err(error) => server.fail_wait(id, &error),
        }
    })
}

/// Takes on the users that differ from `old`.
pub fn impose_users(server: &mut Server, old: &SharedState) {
    let Some(topology) = server.cluster.as_ref().map(|cluster| cluster.topology.clone()) else { return };
    for (name, _) in topology.shared.users.iter().filter(|(name, rules)| old.users.get(*name) != Some(rules))
    {
        impose_user(server, name, None);
    }
}

/// Makes a user what the cluster says or, if that says nothing, `own`.
fn impose_user(server: &mut Server, name: &str, own: Option<&Vec<u8>>) {
    let shared = server.cluster.as_ref().and_then(|cluster| cluster.topology.shared.users.get(name).cloned());
    let rules = shared.as_deref().or(own.map(Vec::as_slice)).filter(|rules| !rules.is_empty());
    if let Err(error) = acl::import(server, name, rules) {
        // Old rights must not outlive a change that this node cannot read.
        let outcome = acl::import(server, name, Some(b"off")).map_or("left as it was", |()| "turned off");
        tracing::error!("The cluster's user '{name}' is {outcome} here: {error}");
    }
}

/// Makes the cluster's libraries this node's only ones, whatever a file or a master gave it.
pub fn impose_libraries(server: &mut Server) {
    let Some(cluster) = server.cluster.as_ref().filter(|_| shares_libraries(server)) else { return };
    let (wanted, present) = (cluster.topology.shared.libraries.clone(), scripting::export(server));
    let is_right =
        |name: &String| wanted.get(name).map(|source| &**source) == present.get(name).map(Vec::as_slice);
    // Removals go first, since a function may have moved from one library to another.
    let removals = present.keys().filter(|name| !is_right(name)).map(|name| (name, None));
    let additions =
        wanted.iter().filter(|(name, _)| !is_right(name)).map(|(name, source)| (name, Some(&**source)));
    for (name, source) in removals.chain(additions) {
        if let Err(error) = scripting::import(server, name, source) {
            tracing::error!("Cannot load the cluster's library '{name}': {error}");
        }
    }
}
