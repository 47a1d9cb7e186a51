//! What the executor knows about each client.

pub mod commands;
pub mod handshake;
pub mod lifecycle;
pub mod listing;
mod output;
pub mod settings;

use std::fmt;
use std::net::SocketAddr;
use std::ops::{Index, IndexMut};
use std::os::fd::RawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use picket_proto::resp::Protocol;
use slab::Slab;

pub use output::{Gate, Gates, Output};
pub use settings::Settings;

use crate::dispatch::{Backlog, State};
use crate::net::Traffic;
use crate::proxied::Chain;
use crate::pubsub::Subscriptions;
use crate::table::Row;
use crate::tracking::Tracker;
use crate::transaction::{Transaction, Watches};

/// Never used again for another client, so it is safe to keep after the client has gone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId {
    number: u64,
    index: u32,
}

impl ClientId {
    /// What `CLIENT ID` shows.
    pub fn number(self) -> u64 {
        self.number
    }

    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }
}

impl fmt::Display for ClientId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.number.fmt(f)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Normal,
    /// Follows this node.
    Replica,
    /// Applies the stream from this node's master. It has no socket and is never refused.
    Master,
    /// Applies a file or another node's slots. It has no socket, is never refused, and is not listed.
    Internal,
}

bitflags::bitflags! {
    /// What a client has asked for.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Modes: u16 {
        const READONLY = 1;
        /// Holds for the next command, or the next transaction.
        const ASKING = 1 << 1;
        const MONITOR = 1 << 2;
        const NO_EVICT = 1 << 3;
        const NO_TOUCH = 1 << 4;
        const REPLY_OFF = 1 << 5;
        const SKIP_REPLY = 1 << 6;
        /// `CLIENT CACHING` was called; it holds as long as `ASKING` would.
        const CACHING = 1 << 7;
        /// Follows `-REDIRECT` from a standalone replica.
        const FOLLOWS_REDIRECTS = 1 << 8;
        /// A proxy's link.
        const PROXIED = 1 << 14;
        /// May span slots, while this node has them all.
        const CROSS_SLOT = 1 << 15;

        const NEXT_COMMAND_ONLY = Self::ASKING.bits() | Self::CACHING.bits() | Self::SKIP_REPLY.bits();
    }
}

pub struct Socket {
    /// The peer's and our own; `None` on the Unix socket.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
    pub fd: RawFd,
    pub tls: bool,
    pub traffic: Arc<Traffic>,
}

pub struct Client {
    pub id: ClientId,
    pub kind: Kind,
    pub socket: Option<Socket>,
    pub protocol: Protocol,
    pub db: usize,
    pub authenticated: bool,
    pub login: crate::acl::Login,
    pub modes: Modes,
    pub state: State,
    pub backlog: Backlog,
    pub chain: Chain,
    pub output: Output,
    pub transaction: Option<Box<Transaction>>,
    pub watches: Watches,
    pub subscriptions: Subscriptions,
    pub tracker: Option<Box<Tracker>>,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub connected_at: Instant,
    pub active_at: Instant,
    pub last_command: Option<&'static Row>,
    pub commands_run: u64,
    /// The replication offset after its last write.
    pub written_offset: u64,
}

impl Client {
    /// What it sends has been decided elsewhere, so no check may stop it.
    #[inline]
    pub fn must_obey(&self) -> bool {
        matches!(self.kind, Kind::Master | Kind::Internal)
    }

    /// Whether its next request can run now.
    #[inline]
    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready) && !self.output.is_lent()
    }

    #[inline]
    pub fn is_closing(&self) -> bool {
        matches!(self.state, State::Closing { .. })
    }

    pub fn peer(&self) -> Option<SocketAddr> {
        self.socket.as_ref()?.addresses.map(|(peer, _)| peer)
    }

    /// Connected through loopback or the Unix socket.
    pub fn is_local(&self) -> bool {
        self.peer().is_none_or(|peer| peer.ip().to_canonical().is_loopback())
    }

    /// Bytes received but not yet run.
    pub fn input_bytes(&self) -> usize {
        let unparsed = self.socket.as_ref().map_or(0, |socket| socket.traffic.unparsed_bytes.load(Relaxed));
        unparsed + self.backlog.bytes() + self.transaction.as_ref().map_or(0, |queued| queued.bytes)
    }

    /// Bytes produced but not yet written to the socket.
    pub fn unsent_bytes(&self) -> usize {
        self.socket.as_ref().map_or(0, |socket| self.output.unsent(&socket.traffic))
    }

    pub fn memory(&self) -> usize {
        let tracked = self.tracker.as_ref().map_or(0, |tracker| tracker.bytes());
        let registered = self.watches.bytes() + self.subscriptions.bytes() + tracked;
        size_of::<Self>() + self.name.len() + self.input_bytes() + self.unsent_bytes() + registered
    }
}

#[derive(Default)]
pub struct Clients {
    slab: Slab<Box<Client>>,
    by_number: std::collections::BTreeMap<u64, ClientId>,
    last_number: u64,
    /// Those that have output to hand over at the end of this turn.
    writing: Vec<ClientId>,
    /// Those whose registrations are to be undone at the end of this turn.
    leaving: Vec<ClientId>,
    /// Those whose sockets are gone, and whose places are freed at the end of this turn.
    gone: Vec<ClientId>,
    /// Those that can go on with their backlog.
    pub(crate) resumable: std::collections::VecDeque<ClientId>,
}

impl Clients {
    fn add(&mut self, kind: Kind, socket: Option<Socket>, now: Instant) -> &mut Client {
        self.last_number += 1;
        let entry = self.slab.vacant_entry();
        let id = ClientId { number: self.last_number, index: entry.key() as u32 };
        self.by_number.insert(id.number, id);
        entry.insert(Box::new(Client {
            id,
            kind,
            authenticated: socket.is_none(),
            socket,
            protocol: Protocol::Resp2,
            db: 0,
            login: Default::default(),
            modes: Modes::empty(),
            state: State::Ready,
            backlog: Backlog::default(),
            chain: Chain::default(),
            output: Output::default(),
            transaction: None,
            watches: Watches::default(),
            subscriptions: Subscriptions::default(),
            tracker: None,
            name: String::new(),
            library_name: String::new(),
            library_version: String::new(),
            connected_at: now,
            active_at: now,
            last_command: None,
            commands_run: 0,
            written_offset: 0,
        }))
    }

    /// `None` once the client is closing or gone.
    #[inline]
    pub fn get(&self, id: ClientId) -> Option<&Client> {
        self.slab
            .get(id.index())
            .map(|client| &**client)
            .filter(|client| client.id == id && !client.is_closing())
    }

    #[inline]
    pub fn get_mut(&mut self, id: ClientId) -> Option<&mut Client> {
        self.even_closing(id).filter(|client| !client.is_closing())
    }

    #[inline]
    fn even_closing(&mut self, id: ClientId) -> Option<&mut Client> {
        self.slab.get_mut(id.index()).map(|client| &mut **client).filter(|client| client.id == id)
    }

    pub fn numbered(&self, number: u64) -> Option<&Client> {
        self.get(*self.by_number.get(&number)?)
    }

    /// The clients that `CLIENT LIST` shows, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Client> {
        self.by_number.values().filter_map(|id| self.get(*id)).filter(|client| client.kind != Kind::Internal)
    }

    /// The ids of those that `select` picks, for acting on them afterwards.
    pub fn select(&self, select: impl Fn(&Client) -> bool) -> Vec<ClientId> {
        self.iter().filter(|client| select(client)).map(|client| client.id).collect()
    }

    /// Whether the next turn has something to do for a client even if nothing arrives.
    pub fn have_work(&self) -> bool {
        !(self.writing.is_empty() && self.leaving.is_empty() && self.resumable.is_empty())
    }

    /// How many places are taken, by closing clients too.
    pub fn places_taken(&self) -> usize {
        self.slab.len()
    }
}

/// For the client whose command is running: it stays in place to the end of the turn, even if closed.
impl Index<ClientId> for Clients {
    type Output = Client;

    #[inline]
    fn index(&self, id: ClientId) -> &Client {
        &self.slab[id.index()]
    }
}

impl IndexMut<ClientId> for Clients {
    #[inline]
    fn index_mut(&mut self, id: ClientId) -> &mut Client {
        &mut self.slab[id.index()]
    }
}
