//! The proxy's directives. All are read at start-up.

use std::time::Duration;

use picket_control::address::AddressList;
use picket_control::{Address, http_port_directive};
use picket_proto::config::{Bool, Directive, Int, Millis, OptionalText, Schema, Size, Words};
use picket_proto::{
    coalescing, coalescing_directive, directive, logging, logging_directives, tls, tls_directives,
};

pub struct Config {
    pub bind: Vec<String>,
    pub port: u16,
    pub http_port: u16,
    pub protected_mode: bool,
    pub threads: usize,
    pub coalescing_micros: u64,
    pub sentinels: Vec<Address>,
    pub cluster_secret: Option<String>,
    pub failover_timeout: Duration,
    pub node_timeout: Duration,
    pub read_from_replicas: bool,
    pub allow_cross_slot: bool,
    pub max_clients: usize,
    pub max_bulk_bytes: usize,
    pub query_buffer_limit: usize,
    pub push_buffer_limit: usize,
    pub tls: tls::Settings,
    pub log: logging::Settings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            bind: vec!["127.0.0.1".into(), "-::1".into()],
            port: 6379,
            http_port: 0,
            protected_mode: true,
            threads: 0,
            coalescing_micros: coalescing::PERIOD_MICROS,
            sentinels: Vec::new(),
            cluster_secret: None,
            failover_timeout: Duration::from_secs(10),
            node_timeout: Duration::from_secs(30),
            read_from_replicas: false,
            allow_cross_slot: false,
            max_clients: 20_000,
            max_bulk_bytes: 512 << 20,
            query_buffer_limit: 1 << 30,
            push_buffer_limit: 32 << 20,
            tls: Default::default(),
            log: Default::default(),
        }
    }
}

const BYTES: Size<usize> = Size(1 << 20, i64::MAX as usize);

const NETWORK: &[Directive<Config>] = &[
    directive!(
        "bind",
        Config.bind,
        Words,
        "Addresses to listen on. `*` is all; one that starts with `-` may be absent."
    )
    .words(),
    directive!("port", Config.port, Int(0, u16::MAX), "The TCP port for clients; 0 for none."),
    http_port_directive!(Config.http_port),
    directive!(
        "protected-mode",
        Config.protected_mode,
        Bool,
        "Refuse other machines until the nodes have a password."
    ),
    directive!(
        "io-threads",
        Config.threads,
        Int(0, 256),
        "Threads that serve clients; 0 for one a core, up to 8."
    ),
    coalescing_directive!(Config.coalescing_micros),
];

const CLUSTER: &[Directive<Config>] = &[
    directive!("sentinels", Config.sentinels, AddressList, "The sentinels, as `host:port[@control-port]`.")
        .words(),
    directive!(
        "cluster-secret",
        Config.cluster_secret,
        OptionalText,
        "What the proxy proves itself to the sentinels with."
    )
    .secret(),
    directive!(
        "failover-timeout",
        Config.failover_timeout,
        Millis(0),
        "Milliseconds that a request waits for its slot to be served."
    ),
    directive!(
        "node-timeout",
        Config.node_timeout,
        Millis(1000),
        "Milliseconds of silence after which a link that owes replies is given up."
    ),
    directive!(
        "read-from-replicas",
        Config.read_from_replicas,
        Bool,
        "Send reads to replicas, as if every client had said `READONLY`."
    ),
    directive!(
        "allow-cross-slot",
        Config.allow_cross_slot,
        Bool,
        "While there is one shard, let commands and transactions span slots."
    ),
];

const LIMITS: &[Directive<Config>] = &[
    directive!("maxclients", Config.max_clients, Int(1, u32::MAX as usize), "The most connections at once."),
    directive!(
        "proto-max-bulk-len",
        Config.max_bulk_bytes,
        BYTES,
        "The longest argument. Keep it no higher than the nodes'."
    ),
    directive!(
        "client-query-buffer-limit",
        Config.query_buffer_limit,
        BYTES,
        "The most that one client may have sent and not yet had run."
    ),
    directive!(
        "client-push-buffer-limit",
        Config.push_buffer_limit,
        BYTES,
        "The most messages and invalidations, in bytes, that a client may leave unread."
    ),
];

pub const SCHEMA: Schema<Config> = Schema {
    program: "picket-proxy",
    about: "Picket's proxy: the whole cluster behind one ordinary Redis port.",
    tables: &[
        ("Network", NETWORK),
        ("Cluster", CLUSTER),
        ("Limits", LIMITS),
        ("TLS", tls_directives!(Config.tls)),
        ("Logs", logging_directives!(Config.log)),
    ],
    inert: &["daemonize", "dir", "supervised", "tcp-backlog", "tcp-keepalive"],
    refused: &[("requirepass", "clients log in with the nodes' users, so set it on the nodes")],
};
