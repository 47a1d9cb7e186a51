//! A node's part in a cluster: it follows the sentinels' topology and routes commands by it.

mod admin;
pub mod commit;
mod identity;
pub mod inspect;
mod link;
pub mod pulse;
mod relay;
mod route;
pub mod scan;
mod service;
pub mod settings;
pub mod shared;
pub mod shared_settings;
mod slots;
mod view;

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use picket_commands::{Error, OwnedArgs};
use picket_control::topology::{Registration, Role, SharedState, Succession};
use picket_control::transport::Security;
use picket_control::{Change, Incarnation, NodeId, Sentinels, Topology};
use tokio::sync::watch;

pub use self::admin::{CHANGE, COMMANDS as ADMIN_COMMANDS};
use self::identity::Identity;
pub use self::relay::relay;
pub use self::route::admit;
pub use self::service::addressee;
pub use self::settings::Settings;
pub use self::slots::{COMMANDS as SLOT_COMMANDS, keys_in_slot, parse_range};
use self::view::View;
use crate::client::Kind;
use crate::hooks;
use crate::info::Info;
use crate::server::Server;

const IDENTITY_FILE: &str = "node.json";
/// How long a proposal of the node's own is retried. Its sender repeats what is still wanted.
const PROPOSAL_PATIENCE: Duration = Duration::from_secs(2);

const DISABLED: Error = Error::new("ERR This instance has cluster support disabled");

pub struct Cluster {
    identity: Arc<Identity>,
    me: Registration,
    /// What the sentinels are to be told; `None` until the node knows its own address.
    registration: watch::Sender<Option<Registration>>,
    /// The address that leads to the sentinels, for a node that listens on all.
    detected_host: Option<String>,
    /// The version that the executor goes by.
    topology: Arc<Topology>,
    latest: watch::Receiver<Arc<Topology>>,
    routes: route::Routes,
    pulse: pulse::Pulse,
    relay: relay::Relay,
    /// It has left a shard, and still holds that shard's data.
    holds_stale_data: bool,
    own_settings: shared_settings::OwnValues,
    sentinels: Sentinels,
    security: Security,
    runtime: tokio::runtime::Handle,
}

impl Cluster {
    pub fn id(&self) -> NodeId {
        self.identity.id
    }

    pub fn incarnation(&self) -> Incarnation {
        self.identity.incarnation
    }

    pub fn topology(&self) -> &Arc<Topology> {
        &self.topology
    }

    pub fn role(&self) -> Role<'_> {
        self.topology.role(self.id(), self.incarnation())
    }

    pub fn security(&self) -> &Security {
        &self.security
    }

    /// Whether any sentinel is streaming the topology here.
    pub fn is_connected(&self) -> bool {
        self.sentinels.connected() > 0
    }

    /// Proposes a change without waiting. The outcome shows in a later topology.
    pub fn propose(&self, change: Change) {
        let sentinels = self.sentinels.clone();
        self.runtime.spawn(async move {
            if let Err(error) = sentinels.propose_if_hearing(&change, PROPOSAL_PATIENCE).await {
                tracing::debug!("Proposed {change:?}: {error}");
            }
        });
    }
}

pub fn enabled(server: &Server) -> Result<&Cluster, Error> {
    server.cluster.as_ref().ok_or(DISABLED)
}

fn view(server: &Server) -> Result<View<'_>, Error> {
    enabled(server).map(|cluster| View::new(&cluster.topology, &cluster.me, server.config.cluster.endpoint))
}

/// The node that a command names.
pub fn named_node(server: &Server, id: &[u8]) -> Result<NodeId, Error> {
    inspect::named_node(&view(server)?, id).map(|node| node.id)
}

/// Takes on the stored identity. Nothing is served until the sentinels have registered this run.
pub fn start(server: &mut Server) -> anyhow::Result<()> {
    let config = &server.config;
    if !server.is_cluster() {
        ensure!(config.cluster.sentinels.is_empty(), "'sentinels' needs 'cluster-enabled yes'");
        return Ok(());
    }
    ensure!(
        !config.cluster.sentinels.is_empty(),
        "'cluster-enabled yes' needs 'sentinels': they keep the topology"
    );
    let (identity, topology) = Identity::start(IDENTITY_FILE.as_ref())?;
    let own_settings = shared_settings::impose_at_start(&mut server.config, &topology.shared);
    crate::config::apply_to_core(server);
    let config = &server.config;
    let me = link::describe(config, &identity, None)?;
    let security = Security {
        secret: config.cluster.secret.as_deref().map(Arc::from),
        tls: server.tls.clone().filter(|_| config.tls.cluster),
        protected: config.net.protected_mode,
    };
    tracing::info!("This is node {}, with control port {}", me.id, me.address.control_port);
    let runtime = server.runtime.clone();
    let _context = runtime.enter();
    let sentinels = Sentinels::new(&config.cluster.sentinels, &security);
    server.cluster = Some(Cluster {
        pulse: pulse::Pulse::new(identity.incarnation),
        identity: Arc::new(identity),
        routes: route::Routes::new(&View::new(&topology, &me, config.cluster.endpoint), Role::Unregistered),
        me,
        registration: watch::Sender::new(None),
        detected_host: None,
        latest: sentinels.follow(Arc::clone(&topology)),
        topology,
        relay: relay::Relay::default(),
        holds_stale_data: false,
        own_settings,
        sentinels,
        security,
        runtime: runtime.clone(),
    });
    Ok(())
}

/// Opens the control port and registers, once every other feature has started.
pub fn connect(server: &mut Server) -> anyhow::Result<()> {
    shared::impose_users(server, &SharedState::default());
    shared::impose_libraries(server);
    let Some(cluster) = &server.cluster else { return Ok(()) };
    service::listen(server, cluster)?;
    link::spawn(server, cluster);
    Ok(())
}

pub fn config_changed(server: &mut Server) -> Result<(), String> {
    link::update_registration(server).map_err(|error| error.to_string())
}

pub fn tick(server: &mut Server) {
    if server.cluster.as_mut().is_some_and(|cluster| cluster.routes.end_grace(server.clock.now())) {
        server.wake_parked();
    }
    adopt(server);
    drop_stale_data(server);
}

pub fn info(server: &Server, info: &mut Info) {
    info.field("cluster_enabled", u8::from(server.is_cluster()));
}

/// Moves the executor to the latest topology.
fn adopt(server: &mut Server) {
    let Some(cluster) = &mut server.cluster else { return };
    let new = Arc::clone(&cluster.latest.borrow());
    // A script that is serving other clients while it runs must finish under the topology it began with.
    if new.version == cluster.topology.version || server.dispatch.busy.is_some() {
        return;
    }
    let old = std::mem::replace(&mut cluster.topology, Arc::clone(&new));
    let me = cluster.id();
    let (was, now) = (old.shard_of(me), new.shard_of(me));
    let has_left = was.is_some_and(|was| now.is_none_or(|now| now.id != was.id));
    // A replica's data is replaced by its new master's, and a promoted one's is that master's already.
    let starts_afresh = now.is_none_or(|now| {
        now.master == me && matches!(now.succession, Succession::Founded | Succession::Forced)
    });
    cluster.holds_stale_data = (cluster.holds_stale_data || has_left) && starts_afresh;
    cluster.relay.keep_to(&new);
    let view = View::new(&new, &cluster.me, server.config.cluster.endpoint);
    let routes = route::Routes::new(&view, cluster.role());
    let before = std::mem::replace(&mut cluster.routes, routes);
    let joined = |topology: &Topology| topology.nodes.get(&me).map(|node| node.joined);
    if old.shared != new.shared || joined(&old) != joined(&new) {
        shared_settings::impose(server, &old.shared);
        shared::impose_users(server, &old.shared);
        shared::impose_libraries(server);
    }
    route::turn_away(server, &before);
    hooks::topology_changed(server);
    drop_stale_data(server);
    server.wake_parked();
}

/// Keys left over from a former shard would come back to life if this node were given their slots.
fn drop_stale_data(server: &mut Server) {
    if hooks::is_loading(server) || server.dispatch.busy.is_some() {
        return;
    }
    if !server.cluster.as_mut().is_some_and(|cluster| std::mem::take(&mut cluster.holds_stale_data)) {
        return;
    }
    tracing::info!("Dropping the data of the shard that this node has left");
    let (client, command) =
        (server.add_socketless_client(Kind::Internal), OwnedArgs::from_iter(["FLUSHALL", "ASYNC"]));
    if let Err(error) = server.execute(client, command.args(server.db.layout())) {
        tracing::error!("Cannot drop it: {error}");
    }
    server.close(client);
}
