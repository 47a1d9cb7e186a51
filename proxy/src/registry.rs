//! Every client, and the inbox through which links and other clients reach its session.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use picket_control::NodeId;
use picket_proto::resp::{Frame, Protocol};

use crate::proxy::lock;

pub enum Event {
    /// A push from a node, still encoded.
    Push(NodeId, Vec<u8>),
    /// A link that carried pushes has closed, so some may have been missed.
    LinkLost {
        was_tracking: bool,
    },
    /// The keys of an invalidation that another client has redirected here.
    Invalidate(Frame),
    Unblock {
        with_error: bool,
    },
    Close,
}

/// What `CLIENT LIST` shows.
#[derive(Default)]
pub struct Description {
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub user: String,
    pub db: u64,
    pub protocol: Protocol,
    pub subscriptions: [usize; 3],
    pub is_blocked: bool,
}

pub struct Client {
    pub id: u64,
    pub peer: SocketAddr,
    pub connected_at: Instant,
    pub description: Mutex<Description>,
    /// With the size of its pushes.
    inbox: Mutex<(Vec<Event>, usize)>,
    inbox_limit: usize,
    has_mail: AtomicBool,
    waker: AtomicWaker,
}

impl Client {
    /// A client whose inbox overflows is closed, as a subscriber that does not read is on a node.
    pub fn post(&self, event: Event) {
        let (events, bytes) = &mut *lock(&self.inbox);
        *bytes += size_of::<Event>() + if let Event::Push(_, push) = &event { push.len() } else { 0 };
        if *bytes > self.inbox_limit {
            *events = vec![Event::Close];
        } else {
            events.push(event);
        }
        self.has_mail.store(true, Ordering::Release);
        self.waker.wake();
    }

    pub fn poll_mail(&self, cx: &mut Context<'_>) -> Poll<()> {
        self.waker.register(cx.waker());
        if self.has_mail() { Poll::Ready(()) } else { Poll::Pending }
    }

    #[inline]
    pub fn has_mail(&self) -> bool {
        self.has_mail.load(Ordering::Acquire)
    }

    pub fn take_mail(&self) -> Vec<Event> {
        let mut inbox = lock(&self.inbox);
        self.has_mail.store(false, Ordering::Release);
        std::mem::take(&mut *inbox).0
    }
}

#[derive(Default)]
pub struct Registry {
    clients: Mutex<BTreeMap<u64, Arc<Client>>>,
    pub admitted: AtomicU64,
    pub rejected: AtomicU64,
    is_stopping: AtomicBool,
}

impl Registry {
    /// `None` if there are `max_clients` already.
    pub fn admit(&self, peer: SocketAddr, max_clients: usize, inbox_limit: usize) -> Option<Arc<Client>> {
        let mut clients = lock(&self.clients);
        if clients.len() >= max_clients || self.is_stopping.load(Ordering::Relaxed) {
            self.rejected.fetch_add(1, Ordering::Relaxed);
            return None;
        }
        let client = Arc::new(Client {
            id: self.admitted.fetch_add(1, Ordering::Relaxed) + 1,
            peer,
            connected_at: Instant::now(),
            description: Mutex::default(),
            inbox: Mutex::default(),
            inbox_limit,
            has_mail: AtomicBool::default(),
            waker: AtomicWaker::new(),
        });
        clients.insert(client.id, client.clone());
        Some(client)
    }

    pub fn remove(&self, id: u64) {
        lock(&self.clients).remove(&id);
    }

    pub fn get(&self, id: u64) -> Option<Arc<Client>> {
        lock(&self.clients).get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Client>> {
        lock(&self.clients).values().cloned().collect()
    }

    /// Each session closes between requests, so that no write is left with an unknown outcome.
    pub async fn close_all(&self, patience: Duration) {
        self.is_stopping.store(true, Ordering::Relaxed);
        self.all().iter().for_each(|client| client.post(Event::Close));
        let deadline = Instant::now() + patience;
        while !lock(&self.clients).is_empty() && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }
}
