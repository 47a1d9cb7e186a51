//! The executor: one thread that owns all data and runs commands one after another.

mod clock;
mod process;
pub mod settings;
pub mod shutdown;
mod start;
mod turn;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::time::Instant;

use picket_commands::Db;
use picket_commands::{Effects, Journal};
use picket_proto::coalescing::Coalescer;
use picket_proto::tls::Tls;

pub use clock::Clock;
pub use process::{enter_dir, spawn_background};
pub use settings::Settings;
pub use start::run;

use crate::blocking::Blocking;
use crate::client::{ClientId, Clients, Gates, Modes};
use crate::cluster::Cluster;
use crate::config::Config;
use crate::diagnostics::latency::Events as LatencyEvents;
use crate::diagnostics::slowlog::CommandLogs;
use crate::diagnostics::stats::Stats;
use crate::dispatch::Dispatch;
use crate::dispatch::pause::Pauses;
use crate::memory::Memory;
use crate::migration::Migrations;
use crate::net::{Handle, Net};
use crate::persistence::Persistence;
use crate::pubsub::PubSub;
use crate::replication::Replication;
use crate::table::Table;
use crate::tracking::Tracking;
use crate::transaction::Watchers;

pub struct Server {
    pub db: Db,
    pub clients: Clients,
    pub clock: Clock,
    pub gates: Gates,
    pub net: Net,
    pub coalescer: Coalescer,
    pub table: &'static Table,
    pub dispatch: Dispatch,
    /// The modes that the running command has set, which therefore outlast it.
    pub modes_just_set: Modes,
    pub(crate) effects: Effects,
    pub(crate) journal: Journal,

    pub config: Config,
    pub config_file: Option<PathBuf>,
    /// Redis's directives that were set but have no effect here.
    pub inert_config: BTreeMap<&'static str, String>,
    pub tls: Option<Tls>,
    /// For gRPC, outgoing links and signals. It has one thread, so nothing on it may block.
    pub runtime: tokio::runtime::Handle,
    /// Differs at each start.
    pub run_id: String,
    pub started_at: Instant,
    pub machine_memory: u64,

    pub acl: crate::acl::Acl,
    pub scripting: crate::scripting::Scripting,
    pub blocking: Blocking,
    pub memory: Memory,
    /// `None` on a standalone node.
    pub cluster: Option<Cluster>,
    pub migrations: Migrations,
    pub pauses: Pauses,
    pub persistence: Persistence,
    pub replication: Replication,
    pub pubsub: PubSub,
    pub tracking: Tracking,
    pub watchers: Watchers,

    pub stats: Stats,
    pub command_logs: CommandLogs,
    pub latency: LatencyEvents,
    pub monitors: BTreeSet<ClientId>,

    schedule: turn::Schedule,
    stopping: Option<shutdown::Stopping>,
}

impl Server {
    pub fn handle(&self) -> Handle {
        self.net.handle()
    }

    pub fn is_cluster(&self) -> bool {
        self.config.server.cluster_enabled
    }

    pub fn mode_name(&self) -> &'static str {
        if self.is_cluster() { "cluster" } else { "standalone" }
    }
}
