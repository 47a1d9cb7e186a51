//! The node's configuration: one struct, and the table of directives that fills it.

mod commands;
mod foreign;

use picket_proto::config::{Directive, Int, Schema, Size};
use picket_proto::{directive, logging, logging_directives, tls, tls_directives};

pub use commands::{COMMANDS, set};

use crate::server::Server;
use crate::{client, diagnostics, net, persistence, pubsub, replication, server};

#[derive(Clone)]
pub struct Config {
    pub server: server::Settings,
    pub net: net::Settings,
    pub tls: tls::Settings,
    pub clients: client::Settings,
    pub memory: crate::memory::Settings,
    pub acl: crate::acl::Settings,
    pub scripting: crate::scripting::Settings,
    pub cluster: crate::cluster::Settings,
    pub log: logging::Settings,
    pub diagnostics: diagnostics::Settings,
    /// What data commands go by. [`apply_to_core`] copies it into the `Db`.
    pub data: picket_commands::Settings,
    pub availability_zone: Option<String>,
    pub notifications: pubsub::Notifications,
    pub persistence: persistence::Settings,
    pub replication: replication::Settings,
    pub renames: Vec<(String, String)>,
    pub tracking_table_max_keys: usize,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            server: Default::default(),
            net: Default::default(),
            tls: Default::default(),
            clients: Default::default(),
            memory: Default::default(),
            acl: Default::default(),
            scripting: Default::default(),
            cluster: Default::default(),
            log: Default::default(),
            diagnostics: Default::default(),
            data: Default::default(),
            availability_zone: None,
            notifications: Default::default(),
            persistence: Default::default(),
            replication: Default::default(),
            renames: Vec::new(),
            tracking_table_max_keys: 1_000_000,
        }
    }
}

const COMMAND_DIRECTIVES: &[Directive<Config>] = &[
    directive!(
        "proto-max-bulk-len",
        Config.data.max_string_len,
        Size(1 << 20, i64::MAX as usize),
        "The longest argument or string."
    ),
    directive!(
        "tracking-table-max-keys",
        Config.tracking_table_max_keys,
        Int(0, i64::MAX as usize),
        "The most keys tracked for client-side caches; past it, some are invalidated early. 0 for no limit."
    ),
    pubsub::NOTIFICATIONS_DIRECTIVE,
];

pub const SCHEMA: Schema<Config> = Schema {
    program: "picket-node",
    about: "Picket's data node: a Redis-compatible server, standalone or in a cluster.",
    tables: &[
        ("Process", server::settings::DIRECTIVES),
        ("Network", net::settings::DIRECTIVES),
        ("TLS", tls_directives!(Config.tls)),
        ("Clients", client::settings::DIRECTIVES),
        ("Cluster", crate::cluster::settings::DIRECTIVES),
        ("Memory", crate::memory::settings::DIRECTIVES),
        ("Encodings", crate::memory::settings::ENCODING_DIRECTIVES),
        ("Access control", crate::acl::DIRECTIVES),
        ("Scripts", crate::scripting::DIRECTIVES),
        ("Commands", COMMAND_DIRECTIVES),
        ("Persistence", persistence::DIRECTIVES),
        ("Replication", replication::settings::DIRECTIVES),
        ("Logs", logging_directives!(Config.log)),
        ("Diagnostics", diagnostics::DIRECTIVES),
    ],
    inert: foreign::INERT,
    refused: foreign::REFUSED,
};

/// Hands settings to the parts of the core that keep a copy.
pub fn apply_to_core(server: &mut Server) {
    let config = &server.config;
    logging::set_level(config.log.level);
    server.net.set_limits(config.data.max_string_len, config.clients.query_buffer_limit);
    server.coalescer.set_period(std::time::Duration::from_micros(config.net.coalescing_micros));
    *server.db.settings_mut() = config.data;
    server.command_logs.configure(&config.diagnostics);
    server.stats.tracks_latency = config.diagnostics.latency_tracking;
    server.refresh_journaling();
}
