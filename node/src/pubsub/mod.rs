//! Channels, patterns and shard channels, and who listens to them.

mod commands;
mod notifications;

use std::collections::BTreeSet;
use std::rc::Rc;

use foldhash::HashMap;
use picket_commands::Reply;
use picket_proto::glob;

pub use commands::COMMANDS;
pub use notifications::{DIRECTIVE as NOTIFICATIONS_DIRECTIVE, Notifications, notify};

use crate::client::ClientId;
use crate::server::Server;

/// What a subscription costs besides its name.
const SUBSCRIPTION_BYTES: usize = 96;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Channel,
    Pattern,
    Shard,
}

impl Scope {
    const ALL: [Self; 3] = [Self::Channel, Self::Pattern, Self::Shard];

    /// Turns `subscribe` into `psubscribe` or `ssubscribe`, and so on.
    fn word(self, word: &str) -> String {
        ["", "p", "s"][self as usize].to_owned() + word
    }
}

type Name = Rc<[u8]>;

/// One client's subscriptions.
#[derive(Default)]
pub struct Subscriptions {
    names: [BTreeSet<Name>; 3],
    bytes: usize,
}

impl Subscriptions {
    #[inline]
    pub fn any(&self) -> bool {
        self.bytes > 0
    }

    pub fn count(&self, scope: Scope) -> usize {
        self.names[scope as usize].len()
    }

    pub fn names(&self, scope: Scope) -> impl Iterator<Item = &[u8]> {
        self.names[scope as usize].iter().map(|name| &**name)
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    /// The count that confirmations carry. Shard channels are counted apart.
    fn reported(&self, scope: Scope) -> usize {
        if scope == Scope::Shard {
            self.count(scope)
        } else {
            self.count(Scope::Channel) + self.count(Scope::Pattern)
        }
    }
}

#[derive(Default)]
pub struct PubSub([HashMap<Name, BTreeSet<ClientId>>; 3]);

impl PubSub {
    pub fn count(&self, scope: Scope) -> usize {
        self.0[scope as usize].len()
    }

    fn listeners(&self, scope: Scope, name: &[u8]) -> impl Iterator<Item = ClientId> {
        self.0[scope as usize].get(name).into_iter().flatten().copied()
    }
}

fn subscribe(server: &mut Server, id: ClientId, scope: Scope, name: &[u8]) {
    let (subscriptions, name) = (&mut server.clients[id].subscriptions, Name::from(name));
    if subscriptions.names[scope as usize].insert(name.clone()) {
        subscriptions.bytes += SUBSCRIPTION_BYTES + name.len();
        server.pubsub.0[scope as usize].entry(name).or_default().insert(id);
    }
}

fn unsubscribe(server: &mut Server, id: ClientId, scope: Scope, name: &[u8]) {
    let (subscriptions, all) = (&mut server.clients[id].subscriptions, &mut server.pubsub.0[scope as usize]);
    if subscriptions.names[scope as usize].remove(name)
        && let Some(listeners) = all.get_mut(name)
    {
        subscriptions.bytes -= SUBSCRIPTION_BYTES + name.len();
        listeners.remove(&id);
        if listeners.is_empty() {
            all.remove(name);
        }
    }
}

fn confirm(reply: &mut Reply<'_>, word: &str, name: Option<&[u8]>, count: usize) {
    reply.push(3);
    reply.bulk(word);
    reply.bulk_or_null(name);
    reply.integer(count);
}

pub fn leave_all(server: &mut Server, id: ClientId) {
    for scope in Scope::ALL {
        for name in server.clients[id].subscriptions.names[scope as usize].clone() {
            unsubscribe(server, id, scope, &name);
        }
    }
}

/// Unsubscribes everyone from the shard channels that `is_lost` picks, and tells them.
pub fn drop_shard_channels(server: &mut Server, is_lost: impl Fn(&[u8]) -> bool) {
    let all = &server.pubsub.0[Scope::Shard as usize];
    let lost: Vec<_> =
        all.iter().filter(|(name, _)| is_lost(name)).map(|(name, ids)| (name.clone(), ids.clone())).collect();
    for (name, listeners) in lost {
        for id in listeners {
            unsubscribe(server, id, Scope::Shard, &name);
            let left = server.clients[id].subscriptions.count(Scope::Shard);
            server.send(id, |reply| confirm(reply, "sunsubscribe", Some(&name), left));
        }
    }
}

/// Delivers to this node's subscribers, and returns how many there were.
pub fn publish(server: &mut Server, scope: Scope, channel: &[u8], message: &[u8]) -> usize {
    let mut receivers: Vec<(ClientId, Option<Name>)> =
        server.pubsub.listeners(scope, channel).map(|id| (id, None)).collect();
    if scope == Scope::Channel {
        let matching = server.pubsub.0[Scope::Pattern as usize]
            .iter()
            .filter(|(pattern, _)| glob::matches(pattern, channel));
        receivers
            .extend(matching.flat_map(|(pattern, ids)| ids.iter().map(|id| (*id, Some(pattern.clone())))));
    }
    receivers.retain(|(id, _)| server.clients.get(*id).is_some());
    for (id, pattern) in &receivers {
        server.send(*id, |reply| {
            reply.push(3 + usize::from(pattern.is_some()));
            match pattern {
                Some(pattern) => reply.field("pmessage").bulk(pattern),
                None => reply.bulk(if scope == Scope::Shard { "smessage" } else { "message" }),
            }
            reply.bulk(channel);
            reply.bulk(message);
        });
    }
    receivers.len()
}
