//! A client's subscriptions, kept in place on the nodes through failovers and slot moves.
//!
//! A channel is heard on one node, since `PUBLISH` reaches all. Keyspace events are not passed between
//! nodes, so their channels, and patterns, which might match them, are heard on every master.

use std::collections::BTreeMap;
use std::sync::Arc;

use picket_control::NodeId;
use picket_proto::proxying::NOT_RUN;
use picket_proto::resp::{Frame, Protocol, encode_command};
use picket_proto::slot::key_slot;

use super::{Outcome, Session};
use crate::routes::{Routes, Target};
use crate::table::Args;
use crate::upstream::{Failure, Link, Links, Patience, Profile, UNSERVED};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    Channel,
    Pattern,
    Shard,
}

impl Scope {
    fn word(self, word: &str) -> String {
        ["", "p", "s"][self as usize].to_owned() + word
    }
}

type Subscription = (Scope, Vec<u8>);

#[derive(Default)]
pub struct Subscriptions {
    /// Each with the links that carry it, oldest first.
    wanted: BTreeMap<Subscription, Vec<Arc<Link>>>,
    counts: [usize; 3],
    links: Option<Arc<Links>>,
}

impl Subscriptions {
    #[inline]
    pub fn any(&self) -> bool {
        !self.wanted.is_empty()
    }

    pub fn counts(&self) -> [usize; 3] {
        self.counts
    }

    fn add(&mut self, subscription: &Subscription) -> bool {
        let is_new = !self.wanted.contains_key(subscription);
        self.wanted.entry(subscription.clone()).or_default();
        self.counts[subscription.0 as usize] += usize::from(is_new);
        is_new
    }

    fn remove(&mut self, subscription: &Subscription) {
        let Some(links) = self.wanted.remove(subscription) else { return };
        self.counts[subscription.0 as usize] -= 1;
        links.iter().for_each(|link| drop(send(link, "unsubscribe", subscription)));
    }

    /// The count that confirmations carry. Shard channels are counted apart.
    fn reported(&self, scope: Scope) -> usize {
        if scope == Scope::Shard { self.counts[2] } else { self.counts[0] + self.counts[1] }
    }
}

fn is_keyspace_event(channel: &[u8]) -> bool {
    channel.starts_with(b"__keyspace@") || channel.starts_with(b"__keyevent@")
}

/// `Ok(false)` if it may work later.
fn send(
    link: &Link,
    word: &str,
    (scope, name): &Subscription,
) -> impl Future<Output = Result<bool, String>> + use<> {
    let delivery = link.submit(1, |out| encode_command(out, [scope.word(word).as_bytes(), name]));
    async move {
        let delivery = delivery.await;
        match (delivery.failure, delivery.bytes.strip_prefix(b"-")) {
            (Some(Failure::Refused(error)), _) => Err(error),
            (None, Some(error)) if !error.starts_with(NOT_RUN.as_bytes()) && !error.starts_with(b"BUSY") => {
                Err(String::from_utf8_lossy(error.trim_ascii_end()).into_owned())
            }
            (failure, error) => Ok(failure.is_none() && error.is_none()),
        }
    }
}

/// The nodes that a subscription is missing on; `None` stands for one that has to be waited for.
fn missing_nodes(routes: &Routes, (scope, name): &Subscription, placed: &[Arc<Link>]) -> Vec<Option<usize>> {
    let targets: Vec<Target> = match scope {
        _ if *scope == Scope::Pattern || (*scope == Scope::Channel && is_keyspace_event(name)) => {
            routes.shards.iter().map(|shard| Target::Master(shard.id)).collect()
        }
        // Staying put loses no message.
        Scope::Channel if !placed.is_empty() => return Vec::new(),
        _ => vec![Target::Slot(key_slot(name))],
    };
    let is_placed = |node: &Option<usize>| {
        node.is_some_and(|node| placed.iter().any(|link| link.node.id == routes.nodes[node].id))
    };
    let nodes = targets.into_iter().map(|target| routes.resolve(target, 0)).filter(|node| !is_placed(node));
    nodes.chain(routes.shards.is_empty().then_some(None)).collect()
}

impl Session {
    pub(super) async fn subscribe(&mut self, scope: Scope, args: Args<'_>) -> Outcome {
        let (mut added, mut counts) = (Vec::new(), Vec::new());
        for subscription in args.from(1).map(|name| (scope, name.to_vec())) {
            added.extend(self.subscriptions.add(&subscription).then_some(subscription));
            counts.push(self.subscriptions.reported(scope));
        }
        if let Err(error) = self.place_patiently(&added).await {
            added.iter().for_each(|subscription| self.subscriptions.remove(subscription));
            return Err(error);
        }
        args.from(1)
            .zip(counts)
            .for_each(|(name, count)| self.confirm(&scope.word("subscribe"), Some(name), count));
        Ok(())
    }

    pub(super) fn unsubscribe(&mut self, scope: Scope, args: Args<'_>) {
        let all = self.subscriptions.wanted.keys().filter(|(known, _)| *known == scope).cloned();
        let leaving: Vec<Subscription> = if args.len() > 1 {
            args.from(1).map(|name| (scope, name.to_vec())).collect()
        } else {
            all.collect()
        };
        let word = scope.word("unsubscribe");
        if leaving.is_empty() {
            self.confirm(&word, None, self.subscriptions.reported(scope));
        }
        for subscription in leaving {
            self.subscriptions.remove(&subscription);
            self.confirm(&word, Some(&subscription.1), self.subscriptions.reported(scope));
        }
        if !self.subscriptions.any() {
            self.subscriptions.links = None;
        }
    }

    fn confirm(&mut self, word: &str, name: Option<&[u8]>, count: usize) {
        let mut reply = self.reply();
        reply.push(3);
        reply.field(word).bulk_or_null(name);
        reply.integer(count);
    }

    async fn place_patiently(&mut self, subscriptions: &[Subscription]) -> Outcome {
        let mut patience = Patience::default();
        loop {
            let routes = self.routes.borrow().clone();
            if self.place(&routes, subscriptions).await? {
                return Ok(());
            }
            if !patience.wait(&self.proxy, &routes).await {
                return Err(UNSERVED.to_owned());
            }
        }
    }

    pub(super) async fn repair_subscriptions(&mut self) -> Outcome {
        let (routes, all): (_, Vec<Subscription>) =
            (self.routes.borrow().clone(), self.subscriptions.wanted.keys().cloned().collect());
        self.needs_repair |= !all.is_empty() && !self.place(&routes, &all).await?;
        Ok(())
    }

    /// Returns whether all are now everywhere that they should be.
    async fn place(&mut self, routes: &Routes, subscriptions: &[Subscription]) -> Result<bool, String> {
        // RESP3 keeps messages apart from replies, whatever the client speaks.
        let profile = Profile { protocol: Protocol::Resp3, db: 0, ..self.profile.clone() };
        let links = self
            .subscriptions
            .links
            .get_or_insert_with(|| self.proxy.pool.listening(&profile, &self.client, None));
        let (mut sent, mut is_complete) = (Vec::new(), true);
        for subscription in subscriptions {
            let Some(placed) = self.subscriptions.wanted.get_mut(subscription) else { continue };
            placed.retain(|link| !link.is_closed());
            for node in missing_nodes(routes, subscription, placed) {
                is_complete &= node.is_some();
                let link = node.map(|node| links.to(&routes.nodes[node], false));
                sent.extend(link.map(|link| (subscription, send(&link, "subscribe", subscription), link)));
            }
        }
        let mut outcome = Ok(is_complete);
        for (subscription, confirmation, link) in sent {
            match confirmation.await {
                Ok(true) => self
                    .subscriptions
                    .wanted
                    .get_mut(subscription)
                    .into_iter()
                    .for_each(|placed| placed.push(link.clone())),
                failed => outcome = outcome.and(failed),
            }
        }
        outcome
    }

    pub(super) fn deliver(&mut self, from: NodeId, push: &[Frame]) {
        let parts: Vec<&[u8]> = push.iter().filter_map(Frame::as_bytes).collect();
        let (scope, name, channel) = match parts[..] {
            [b"message", channel, _] => (Scope::Channel, channel, channel),
            [b"pmessage", pattern, channel, _] => (Scope::Pattern, pattern, channel),
            [b"smessage" | b"sunsubscribe", channel, ..] => (Scope::Shard, channel, channel),
            _ => return,
        };
        let Some(placed) = self.subscriptions.wanted.get_mut(&(scope, name.to_vec())) else { return };
        let is_wanted = match parts[0] {
            b"sunsubscribe" => {
                placed.retain(|link| link.node.id != from);
                self.needs_repair = true;
                false
            }
            // A former master goes on announcing the writes that it now replicates.
            _ if scope != Scope::Shard && is_keyspace_event(channel) => {
                self.routes.borrow().masters().any(|master| master.id == from)
            }
            _ => placed.iter().find(|link| !link.is_closed()).is_none_or(|first| first.node.id == from),
        };
        if is_wanted {
            let mut reply = self.reply();
            reply.push(parts.len());
            parts.iter().for_each(|part| reply.bulk(part));
        }
    }
}
