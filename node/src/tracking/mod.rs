//! Client-side caching: who may have cached which keys, and telling them when those change.

pub mod commands;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;
use picket_commands::Change;
use picket_commands::{Args, Flag, Group, Reply};
use picket_proto::resp::Protocol;

use crate::client::{ClientId, Modes};
use crate::server::Server;
use crate::table::Row;

/// How many keys one call drops to get back under `tracking-table-max-keys`, so that it never stalls.
const EVICTIONS_AT_ONCE: usize = 1000;

type Name = Box<[u8]>;

/// One client's tracking.
#[derive(Default)]
pub struct Tracker {
    pub broadcast: bool,
    pub redirect_broken: bool,
    redirect: Option<ClientId>,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: BTreeSet<Name>,
}

impl Tracker {
    pub fn redirect_number(&self) -> i64 {
        self.redirect.map_or(0, |id| id.number() as i64)
    }

    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.prefixes.iter().map(|prefix| 2 * prefix.len() + 128).sum::<usize>()
    }
}

#[derive(Default)]
struct Prefix {
    clients: BTreeSet<ClientId>,
    /// Keys changed in this turn, each with its author if it had only one.
    changed: BTreeMap<Name, Option<ClientId>>,
}

#[derive(Default)]
pub struct Tracking {
    clients: BTreeSet<ClientId>,
    /// Names only: a cache does not know which database a key came from.
    readers: BTreeMap<Name, BTreeSet<ClientId>>,
    /// Where eviction goes on from, so that every key gets its turn.
    last_evicted: Name,
    prefixes: HashMap<Name, Prefix>,
}

impl Tracking {
    #[inline]
    pub fn any(&self) -> bool {
        !self.clients.is_empty()
    }

    pub fn counts(&self) -> [(&'static str, usize); 3] {
        [
            ("tracking_total_keys", self.readers.len()),
            ("tracking_total_items", self.readers.values().map(BTreeSet::len).sum()),
            ("tracking_total_prefixes", self.prefixes.len()),
        ]
    }

    pub fn client_count(&self) -> usize {
        self.clients.len()
    }
}

pub fn disable(server: &mut Server, id: ClientId) {
    let Some(tracker) = server.clients[id].tracker.take() else { return };
    let tracking = &mut server.tracking;
    for name in tracker.prefixes {
        if let Some(prefix) = tracking.prefixes.get_mut(&name) {
            prefix.clients.remove(&id);
            if prefix.clients.is_empty() {
                tracking.prefixes.remove(&name);
            }
        }
    }
    tracking.clients.remove(&id);
    if tracking.clients.is_empty() {
        tracking.readers.clear();
    }
}

pub fn remember_keys(server: &mut Server, id: ClientId, row: &Row, args: Args<'_>) {
    let client = &server.clients[id];
    let Some(tracker) = &client.tracker else { return };
    let chosen = client.modes.contains(Modes::CACHING);
    let is_wanted = !tracker.broadcast && if chosen { !tracker.opt_out } else { !tracker.opt_in };
    // A script's own reads are remembered one by one, whatever keys it declared.
    if is_wanted && row.has(Flag::ReadOnly) && row.group != Group::Scripting {
        for (index, _) in row.spec.key_positions(args) {
            server.tracking.readers.entry(args.at(index).into()).or_default().insert(id);
        }
        enforce_limit(server);
    }
}

pub fn enforce_limit(server: &mut Server) {
    let limit = server.config.tracking_table_max_keys;
    let excess = if limit == 0 { 0 } else { server.tracking.readers.len().saturating_sub(limit) };
    for _ in 0..excess.min(EVICTIONS_AT_ONCE) {
        let Tracking { readers, last_evicted, .. } = &server.tracking;
        let next = readers.range(last_evicted.clone()..).next().or(readers.first_key_value());
        let Some(key) = next.map(|(key, _)| key.clone()) else { break };
        tell_readers(server, &key, None);
        server.tracking.last_evicted = key;
    }
}

pub fn invalidate(server: &mut Server, change: Change<'_>, author: Option<ClientId>) {
    if !server.tracking.any() {
        return;
    }
    let Change::Key { key, event, .. } = change else { return invalidate_all(server) };
    // Expiry is nobody's doing, even if a client's command came across it.
    let author = author.filter(|_| event != picket_commands::Event::EXPIRED);
    for (_, prefix) in
        server.tracking.prefixes.iter_mut().filter(|(prefix, _)| key.bytes().starts_with(prefix))
    {
        let sole_author = prefix.changed.entry(key.bytes().into()).or_insert(author);
        *sole_author = author.filter(|author| *sole_author == Some(*author));
    }
    tell_readers(server, key.bytes(), author);
}

/// Tells every cache to drop everything: after a flush, or when slots leave this node.
pub fn invalidate_all(server: &mut Server) {
    server.tracking.readers.clear();
    for id in server.tracking.clients.clone() {
        tell(server, id, |reply| reply.null());
    }
}

fn tell_readers(server: &mut Server, key: &[u8], author: Option<ClientId>) {
    for id in server.tracking.readers.remove(key).unwrap_or_default() {
        let tracker = server.clients.get(id).and_then(|client| client.tracker.as_ref());
        if tracker.is_some_and(|tracker| !(tracker.broadcast || tracker.no_loop && author == Some(id))) {
            tell(server, id, |reply| reply.bulks([key]));
        }
    }
}

pub fn flush_broadcasts(server: &mut Server) {
    let touched = server.tracking.prefixes.values_mut().filter(|prefix| !prefix.changed.is_empty());
    let touched: Vec<_> =
        touched.map(|prefix| (prefix.clients.clone(), std::mem::take(&mut prefix.changed))).collect();
    for (clients, changed) in touched {
        for id in clients {
            let no_loop = server.clients[id].tracker.as_ref().is_some_and(|tracker| tracker.no_loop);
            let keys: Vec<&Name> = changed
                .iter()
                .filter(|(_, author)| !no_loop || **author != Some(id))
                .map(|(key, _)| key)
                .collect();
            if !keys.is_empty() {
                tell(server, id, |reply| reply.bulks(keys));
            }
        }
    }
}

fn tell(server: &mut Server, id: ClientId, write_keys: impl FnOnce(&mut Reply<'_>)) {
    let Some(client) = server.clients.get(id) else { return };
    let redirect = client.tracker.as_ref().and_then(|tracker| tracker.redirect);
    let target = redirect.unwrap_or(id);
    let Some(receiver) = server.clients.get(target) else {
        if client.protocol == Protocol::Resp3 {
            server.send(id, |reply| {
                reply.push(2);
                reply.field("tracking-redir-broken").integer(target.number());
            });
        }
        return server.clients[id].tracker.iter_mut().for_each(|tracker| tracker.redirect_broken = true);
    };
    // RESP2 has no pushes, so only a subscribed connection can take one, or a proxy, which tells them apart.
    let protocol = if receiver.modes.contains(Modes::PROXIED) { Protocol::Resp3 } else { receiver.protocol };
    let heading: &[&str] = match protocol {
        Protocol::Resp3 => &["invalidate"],
        Protocol::Resp2 if redirect.is_some() && receiver.subscriptions.any() => {
            &["message", "__redis__:invalidate"]
        }
        Protocol::Resp2 => return,
    };
    server.send(target, |reply| {
        reply.set_protocol(protocol);
        reply.push(heading.len() + 1);
        heading.iter().for_each(|word| reply.bulk(word));
        write_keys(reply);
    });
}
