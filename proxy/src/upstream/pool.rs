//! Which links a session uses. Only clients that would get the same answers ever share one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use picket_proto::resp::{Protocol, encode_command};

use super::link::{Dialer, Link, Purpose};
use super::login::Login;
use crate::proxy::lock;
use crate::registry::Client;
use crate::routes::Endpoint;

/// How long links outlive their last client.
const KEPT_UNUSED: Duration = Duration::from_secs(60);
const MAX_SPARE_SETS: usize = 256;

/// Everything about a client that a node's connection remembers.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub struct Profile {
    pub login: Option<Login>,
    pub db: u64,
    pub protocol: Protocol,
    /// Spreads clients over one link for each thread.
    pub lane: usize,
}

struct Common {
    dialer: Dialer,
    allow_cross_slot: bool,
    opened: AtomicU64,
}

/// A link to each node, opened when first needed and again when it has closed.
pub struct Links {
    common: Arc<Common>,
    /// `None` for links that stay as a new connection is.
    profile: Option<Profile>,
    purpose: Purpose,
    /// With whether each may read from a replica.
    open: Mutex<Vec<(bool, Arc<Link>)>>,
}

impl Links {
    pub fn to(&self, node: &Endpoint, reads_replica: bool) -> Arc<Link> {
        let mut open = lock(&self.open);
        let found = open.iter().find(|(reads, link)| *reads == reads_replica && link.node.id == node.id);
        if let Some((_, link)) = found.filter(|(_, link)| !link.is_closed()) {
            return link.clone();
        }
        open.retain(|(_, link)| !link.is_closed());
        let purpose = Purpose { handshake: self.handshake(node, reads_replica), ..self.purpose.clone() };
        let link = Arc::new(Link::open(node.clone(), self.common.dialer.clone(), purpose));
        self.common.opened.fetch_add(1, Relaxed);
        open.push((reads_replica, link.clone()));
        link
    }

    fn handshake(&self, node: &Endpoint, reads_replica: bool) -> (Vec<u8>, usize) {
        let Some(Profile { login, db, protocol, .. }) = &self.profile else { return Default::default() };
        let (id, db_text) = (node.id.to_string(), db.to_string());
        let options = [("READONLY", reads_replica), ("CROSSSLOT", self.common.allow_cross_slot)];
        let options = options.into_iter().filter(|(_, is_on)| *is_on).map(|(option, _)| option);
        let commands = [
            login.as_ref().map(Login::command),
            Some(["PROXY", "HELLO", &id].into_iter().chain(options).map(str::as_bytes).collect()),
            (*protocol == Protocol::Resp3).then(|| vec![&b"HELLO"[..], b"3"]),
            (*db != 0).then(|| vec![&b"SELECT"[..], db_text.as_bytes()]),
        ];
        let mut bytes = Vec::new();
        let count = commands.iter().flatten().inspect(|command| encode_command(&mut bytes, *command)).count();
        bytes.extend_from_slice(&self.purpose.handshake.0);
        (bytes, count + self.purpose.handshake.1)
    }
}

struct Group {
    shared: Arc<Links>,
    /// Sets that one client at a time borrows, and when each came back.
    spare: Vec<(Arc<Links>, Instant)>,
    in_use_at: Instant,
}

pub struct Pool {
    common: Arc<Common>,
    groups: Mutex<HashMap<Profile, Group>>,
    /// Never logged in, for asking whether a password is needed.
    pub anonymous: Arc<Links>,
}

impl Pool {
    pub fn new(dialer: Dialer, allow_cross_slot: bool) -> Self {
        let common = Arc::new(Common { dialer, allow_cross_slot, opened: AtomicU64::default() });
        let anonymous = Arc::new(Links {
            common: common.clone(),
            profile: None,
            purpose: Purpose::default(),
            open: Mutex::default(),
        });
        Self { common, groups: Mutex::default(), anonymous }
    }

    fn links(&self, profile: &Profile, purpose: Purpose) -> Arc<Links> {
        Arc::new(Links {
            common: self.common.clone(),
            profile: Some(profile.clone()),
            purpose,
            open: Mutex::default(),
        })
    }

    pub fn shared(&self, profile: &Profile) -> Arc<Links> {
        let new = || Group {
            shared: self.links(profile, Purpose::default()),
            spare: Vec::new(),
            in_use_at: Instant::now(),
        };
        lock(&self.groups).entry(profile.clone()).or_insert_with(new).shared.clone()
    }

    /// For a profile that the nodes refuse, so that guessing passwords costs the proxy no memory.
    pub fn forget(&self, profile: &Profile) {
        lock(&self.groups).remove(profile);
    }

    /// Links for one client alone, while it watches keys or blocks.
    pub fn borrow(&self, profile: &Profile) -> Arc<Links> {
        let spare = lock(&self.groups).get_mut(profile).and_then(|group| group.spare.pop());
        spare.map_or_else(
            || self.links(profile, Purpose { may_block: true, ..Purpose::default() }),
            |(links, _)| links,
        )
    }

    /// Only for links that owe no reply and watch nothing.
    pub fn give_back(&self, links: Arc<Links>) {
        let mut groups = lock(&self.groups);
        let group = links.profile.as_ref().and_then(|profile| groups.get_mut(profile));
        if let Some(group) =
            group.filter(|group| group.spare.len() < MAX_SPARE_SETS && links.purpose.listener.is_none())
        {
            group.spare.push((links, Instant::now()));
        }
    }

    /// Links whose pushes go to `client`. With `tracking`, each starts by running that command.
    pub fn listening(
        &self,
        profile: &Profile,
        client: &Arc<Client>,
        tracking: Option<Vec<u8>>,
    ) -> Arc<Links> {
        let listener = Some((client.clone(), tracking.is_some()));
        let (may_block, handshake) =
            (tracking.is_some(), tracking.map(|command| (command, 1)).unwrap_or_default());
        self.links(profile, Purpose { handshake, listener, may_block })
    }

    pub fn close_unused(&self) {
        let now = Instant::now();
        lock(&self.groups).retain(|_, group| {
            if Arc::strong_count(&group.shared) > 1 {
                group.in_use_at = now;
            }
            group.spare.retain(|(_, since)| now - *since < KEPT_UNUSED);
            now - group.in_use_at < KEPT_UNUSED
        });
    }

    pub fn links_opened(&self) -> u64 {
        self.common.opened.load(Relaxed)
    }
}
