//! One client's channels and patterns.

use std::collections::BTreeSet;
use std::future::pending;
use std::io;

use picket_control::api::Event;
use picket_proto::glob;
use picket_proto::resp::Reply;
use tokio::sync::{broadcast, watch};

use crate::ballots;
use crate::hub::Hub;

const MAX_SUBSCRIPTIONS: usize = 256;
const MAX_NAME_BYTES: usize = 256;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Channel,
    Pattern,
}

#[derive(Default)]
pub struct Subscriptions {
    channels: BTreeSet<Vec<u8>>,
    patterns: BTreeSet<Vec<u8>>,
    events: Option<broadcast::Receiver<Event>>,
    /// Ballots come several times a second, so they go only to those who name their channel.
    ballots: Option<watch::Receiver<String>>,
}

impl Subscriptions {
    pub fn count(&self) -> usize {
        self.channels.len() + self.patterns.len()
    }

    pub fn add(
        &mut self,
        hub: &Hub,
        kind: Kind,
        names: &[&[u8]],
        reply: &mut Reply<'_>,
    ) -> Result<(), String> {
        let added = names.iter().filter(|name| !self.names(kind).contains(**name)).count();
        if self.count() + added > MAX_SUBSCRIPTIONS || names.iter().any(|name| name.len() > MAX_NAME_BYTES) {
            return Err(format!(
                "ERR a sentinel allows {MAX_SUBSCRIPTIONS} subscriptions of {MAX_NAME_BYTES} bytes"
            ));
        }
        for name in names {
            self.names(kind).insert(name.to_vec());
            self.confirm(if kind == Kind::Channel { "subscribe" } else { "psubscribe" }, Some(name), reply);
        }
        self.retune(hub);
        Ok(())
    }

    /// Without names, removes all of that kind.
    pub fn remove(&mut self, hub: &Hub, kind: Kind, names: &[&[u8]], reply: &mut Reply<'_>) {
        let action = if kind == Kind::Channel { "unsubscribe" } else { "punsubscribe" };
        let names: Vec<Vec<u8>> = match names {
            [] => self.names(kind).iter().cloned().collect(),
            _ => names.iter().map(|name| name.to_vec()).collect(),
        };
        if names.is_empty() {
            self.confirm(action, None, reply);
        }
        for name in &names {
            self.names(kind).remove(name);
            self.confirm(action, Some(name), reply);
        }
        self.retune(hub);
    }

    /// The next channel and text. A client that has missed some is disconnected, so that it knows.
    pub async fn next_message(&mut self) -> io::Result<(String, String)> {
        let event = async {
            let Some(events) = &mut self.events else { return pending().await };
            events.recv().await.map(|event| (event.channel, event.text)).map_err(io::Error::other)
        };
        let ballot = async {
            let Some(ballots) = &mut self.ballots else { return pending().await };
            ballots.changed().await.map_err(io::Error::other)?;
            Ok((ballots::CHANNEL.to_owned(), ballots.borrow_and_update().clone()))
        };
        tokio::select! {
            event = event => event,
            ballot = ballot => ballot,
        }
    }

    pub fn deliver(&self, channel: &str, text: &str, reply: &mut Reply<'_>) {
        let mut push = |parts: &[&[u8]]| {
            reply.push(parts.len());
            parts.iter().for_each(|part| reply.bulk(part));
        };
        let (channel, text) = (channel.as_bytes(), text.as_bytes());
        if self.channels.contains(channel) {
            push(&[b"message", channel, text]);
        }
        for pattern in self.patterns.iter().filter(|pattern| glob::matches(pattern, channel)) {
            push(&[b"pmessage", pattern, channel, text]);
        }
    }

    fn names(&mut self, kind: Kind) -> &mut BTreeSet<Vec<u8>> {
        if kind == Kind::Channel { &mut self.channels } else { &mut self.patterns }
    }

    fn confirm(&self, action: &str, name: Option<&[u8]>, reply: &mut Reply<'_>) {
        reply.push(3);
        reply.bulk(action);
        reply.bulk_or_null(name);
        reply.integer(self.count());
    }

    fn retune(&mut self, hub: &Hub) {
        let wants_ballots = self.channels.contains(ballots::CHANNEL.as_bytes());
        self.events = (self.count() > 0).then(|| self.events.take().unwrap_or_else(|| hub.subscribe()));
        self.ballots = wants_ballots.then(|| self.ballots.take().unwrap_or_else(|| hub.ballot.subscribe()));
    }
}
