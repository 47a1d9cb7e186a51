//! Following a master: one [`Session`] after another, each a connection and what it delivers.

mod apply;
mod inbox;
mod link;

use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, Instant};

use picket_replication::shard::Reign;
use picket_replication::{Introduction, Position, ReplicationId};
use tokio::sync::{oneshot, watch};
use tokio::task::JoinHandle;

use self::apply::Applier;
use self::inbox::Inbox;
use self::link::{Link, SnapshotReader};
use super::settings::Endpoint;
use super::stream::Stream;
use super::{backlog_bytes, failover, master, shard};
use crate::client::ClientId;
use crate::persistence::{self, Loaded};
use crate::server::Server;

/// The first retry is quick, since a new master may hear of its role a moment after its replicas.
const FIRST_RETRY: Duration = Duration::from_millis(2);
const LAST_RETRY: Duration = Duration::from_secs(1);
const REPORT_PERIOD: Duration = Duration::from_secs(1);

/// Tells a session's late messages from those of the next.
type SessionId = u64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Standalone,
    /// The master is still this node's replica, and is asked to take over.
    Failover,
    Shard(Reign),
}

pub struct Upstream {
    pub master: Endpoint,
    purpose: Purpose,
    session: Option<Session>,
    retry_at: Instant,
    retry_delay: Duration,
    /// Why the last session failed, so that the log does not repeat it.
    last_failure: String,
    pub heard_at: Instant,
    /// `None` if the link has never been up.
    pub down_since: Option<Instant>,
}

struct Session {
    id: SessionId,
    task: JoinHandle<()>,
    inbox: Arc<Inbox>,
    progress: watch::Sender<Progress>,
    reported_at: Instant,
    was_asked: bool,
    is_syncing: bool,
    /// Set once the stream flows, except while it is at work.
    applier: Option<Applier>,
    is_up: bool,
}

#[derive(Clone, Copy, Default)]
struct Progress {
    applied: u64,
    /// What the append-only file holds.
    synced: Option<u64>,
    is_logged: bool,
}

impl Upstream {
    pub fn is_up(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_up)
    }

    pub fn is_syncing(&self) -> bool {
        self.session.as_ref().is_some_and(|session| session.is_syncing)
    }

    /// Its state in the words of `ROLE`.
    pub fn state(&self) -> &'static str {
        match &self.session {
            None => "connect",
            Some(session) if session.is_up => "connected",
            Some(session) if session.is_syncing => "sync",
            Some(_) => "connecting",
        }
    }

    pub fn unapplied_bytes(&self) -> usize {
        let buffered = |session: &Session| session.applier.as_ref().map_or(0, Applier::unapplied_bytes);
        self.session.as_ref().map_or(0, |session| session.inbox.bytes() + buffered(session))
    }
}

pub fn start(server: &mut Server, master: Endpoint, purpose: Purpose) {
    let now = server.clock.now();
    server.replication.upstream = Some(Upstream {
        master,
        purpose,
        session: None,
        retry_at: now,
        retry_delay: FIRST_RETRY,
        last_failure: String::new(),
        heard_at: now,
        down_since: None,
    });
}

/// Stops following. Whatever was acknowledged has then been applied.
pub fn stop(server: &mut Server) {
    if server
        .replication
        .upstream
        .as_ref()
        .is_some_and(|upstream| matches!(upstream.purpose, Purpose::Shard(_)))
    {
        apply_rest(server);
    }
    end_session(server);
    server.replication.upstream = None;
}

/// Connects when that is due, and tells the master how far this node has got.
pub fn before_flush(server: &mut Server) {
    let Some(upstream) = &server.replication.upstream else { return };
    if upstream.session.is_some() {
        report_progress(server);
    } else if server.clock.now() < upstream.retry_at {
        server.wake_at(upstream.retry_at);
    } else if !server.persistence.is_starting() && (!server.is_cluster() || is_logged(server)) {
        connect(server);
    }
}

/// `REPLCONF GETACK`.
pub fn note_request_for_progress(server: &mut Server) {
    if let Some(session) = current(server) {
        session.was_asked = true;
    }
}

pub fn client_closed(server: &mut Server, id: ClientId) {
    if let Some(session) =
        current(server).filter(|session| session.applier.as_ref().is_some_and(|it| it.client == id))
    {
        let session = session.id;
        link_failed(server, session, "its client was killed");
    }
}

fn current(server: &mut Server) -> Option<&mut Session> {
    server.replication.upstream.as_mut()?.session.as_mut()
}

fn find(server: &mut Server, id: SessionId) -> Option<&mut Session> {
    current(server).filter(|session| session.id == id)
}

/// False while the append-only file is of other data, as after a full sync. A node that joined the
/// in-sync set then, took over and crashed, would come back with that other data and vouch for it.
fn is_logged(server: &Server) -> bool {
    !server.config.persistence.append_only || persistence::synced_offset(server).is_some()
}

fn report_progress(server: &mut Server) {
    let now = server.clock.now();
    let (applied, synced) = (super::offset(server), persistence::synced_offset(server));
    let progress = Progress { applied, synced, is_logged: is_logged(server) };
    let Some(session) = current(server).filter(|session| session.is_up) else { return };
    let is_due = std::mem::take(&mut session.was_asked) || now - session.reported_at >= REPORT_PERIOD;
    let last = *session.progress.borrow();
    if is_due || (last.synced, last.is_logged) != (progress.synced, progress.is_logged) {
        session.reported_at = now;
        session.progress.send_replace(progress);
    }
}

fn connect(server: &mut Server) {
    let Some(Upstream { master, purpose, .. }) = &server.replication.upstream else { return };
    let (config, settings) = (&server.config, &server.config.replication);
    let is_member = matches!(purpose, Purpose::Shard(_));
    let tls = server.tls.clone().filter(|_| config.tls.replication);
    let own_port = if tls.is_some() { config.tls.port } else { config.net.port };
    let introduction = Introduction {
        user: settings.master_user.clone(),
        password: settings.master_password.clone(),
        port: if settings.announced_port == 0 { own_port } else { settings.announced_port },
        announced_ip: settings.announced_ip.clone(),
        membership: if let Purpose::Shard(reign) = purpose {
            shard::credentials(server, *reign)
        } else {
            None
        },
        position: server.replication.stream.position(),
        failover: *purpose == Purpose::Failover,
    };
    let (id, inbox, (progress, reports)) =
        (rand::random(), Arc::new(Inbox::default()), watch::channel(Progress::default()));
    let link = Link {
        session: id,
        master: master.clone(),
        introduction,
        tls,
        executor: server.handle(),
        inbox: inbox.clone(),
        progress: reports,
        timeout: settings.timeout,
        acknowledges_receipt: is_member,
    };
    let session = Session {
        id,
        task: server.runtime.spawn(link.run()),
        inbox,
        progress,
        reported_at: server.clock.now(),
        was_asked: false,
        is_syncing: false,
        applier: None,
        is_up: false,
    };
    if let Some(upstream) = &mut server.replication.upstream {
        upstream.session = Some(session);
    }
}

fn continued(server: &mut Server, session: SessionId, id: ReplicationId) {
    if find(server, session).is_none() {
        return;
    }
    tracing::info!("The master continues from offset {}", super::offset(server));
    if server.replication.stream.adopt(id) {
        master::close_all(server);
    }
    begin_streaming(server);
}

fn full_sync_agreed(server: &mut Server, session: SessionId) {
    if let Some(session) = find(server, session) {
        tracing::info!("The master is sending a full copy");
        session.is_syncing = true;
        agreed(server);
    }
}

/// Loads the snapshot beside the old data, which stays until the new has arrived whole.
fn load(
    server: &mut Server,
    session: SessionId,
    position: Position,
    source: SnapshotReader,
    size: Option<u64>,
    installed: oneshot::Sender<()>,
) {
    if find(server, session).is_none() {
        return;
    }
    let failed = move |server: &mut Server, cause: &dyn Display| {
        link_failed(server, session, &format!("its snapshot cannot be loaded: {cause}"));
    };
    let started = persistence::load(server, source, size, move |server, loaded| {
        match loaded.map_err(|error| error.to_string()).and_then(|loaded| install(server, loaded, position)) {
            Ok(()) => drop(installed.send(())),
            Err(cause) => failed(server, &cause),
        }
    });
    started.unwrap_or_else(|cause| failed(server, &cause));
}

fn install(server: &mut Server, loaded: Loaded, position: Position) -> Result<(), String> {
    let db = loaded.position().map(|stored| stored.stream_db).filter(|db| *db < server.db.db_count());
    let stream = Stream::resumed(position, db.unwrap_or(0), backlog_bytes(&server.config.replication));
    // The append-only file starts afresh as the data is installed, and notes the new position.
    let old = std::mem::replace(&mut server.replication.stream, stream);
    if let Err(cause) = loaded.install(server) {
        server.replication.stream = old;
        return Err(cause.to_string());
    }
    tracing::info!("Loaded the master's copy, at offset {}", position.offset);
    master::close_all(server);
    begin_streaming(server);
    Ok(())
}

fn agreed(server: &mut Server) {
    if let Some(upstream) =
        server.replication.upstream.as_mut().filter(|upstream| upstream.purpose == Purpose::Failover)
    {
        upstream.purpose = Purpose::Standalone;
        failover::end(server);
    }
}

fn begin_streaming(server: &mut Server) {
    agreed(server);
    let applier = Applier::new(server);
    if let Some(upstream) = &mut server.replication.upstream
        && let Some(session) = &mut upstream.session
    {
        (session.applier, session.is_up, session.is_syncing) = (Some(applier), true, false);
        upstream.heard_at = server.clock.now();
        upstream.last_failure.clear();
    }
}

/// Applies one chunk, and leaves the next for another turn so that clients are served in between.
fn apply_received(server: &mut Server, id: SessionId) {
    let Some(session) = find(server, id) else { return };
    let Some((chunk, has_more)) = session.inbox.take() else { return };
    if let Err(cause) = apply(server, chunk) {
        link_failed(server, id, &cause);
    } else if has_more {
        server.handle().run(move |server| apply_received(server, id));
    }
}

fn apply(server: &mut Server, chunk: Vec<u8>) -> Result<(), String> {
    let Some(mut applier) = current(server).and_then(|session| session.applier.take()) else { return Ok(()) };
    server.replication.stats.input_bytes += chunk.len() as u64;
    if server.clients.get(applier.client).is_none() {
        // What was acknowledged must be applied, even though the client that would do so was killed.
        applier.replace_client(server);
    }
    let outcome = applier.apply(server, chunk);
    if let Some(upstream) = &mut server.replication.upstream
        && let Some(session) = &mut upstream.session
    {
        upstream.heard_at = server.clock.now();
        match &outcome {
            Ok(()) => session.applier = Some(applier),
            Err(_) => {
                server.close(applier.client);
                // Continuing would only fetch the same bytes again.
                server.replication.stream.disown_history();
            }
        }
    }
    outcome.map_err(|error| format!("its stream is damaged: {error}"))
}

fn apply_rest(server: &mut Server) {
    let Some(session) = current(server) else { return };
    session.inbox.close();
    let inbox = session.inbox.clone();
    while let Some((chunk, _)) = inbox.take() {
        if let Err(cause) = apply(server, chunk) {
            tracing::warn!("Dropping the rest of what the master sent: {cause}");
        }
    }
}

fn end_session(server: &mut Server) {
    let Some(session) = server.replication.upstream.as_mut().and_then(|upstream| upstream.session.take())
    else {
        return;
    };
    session.task.abort();
    persistence::cancel_load(server);
    if let Some(applier) = session.applier {
        server.close(applier.client);
    }
}

fn link_failed(server: &mut Server, id: SessionId, cause: &str) {
    let Some(was_up) = find(server, id).map(|session| session.is_up) else { return };
    apply_rest(server);
    end_session(server);
    let Some(upstream) = &mut server.replication.upstream else { return };
    if upstream.last_failure != cause {
        tracing::warn!("No link to the master {}: {cause}", upstream.master);
        cause.clone_into(&mut upstream.last_failure);
    }
    let now = server.clock.now();
    if was_up {
        upstream.down_since = Some(now);
    }
    // Only a link that lasted earns a quick retry, so one that fails at once cannot spin.
    let has_lasted = was_up && now - upstream.retry_at > LAST_RETRY;
    upstream.retry_delay = if has_lasted { FIRST_RETRY } else { (upstream.retry_delay * 2).min(LAST_RETRY) };
    upstream.retry_at = now + upstream.retry_delay;
    if upstream.purpose == Purpose::Failover {
        failover::abort(server, cause);
    }
}
