//! A sentinel's directives.

use std::time::Duration;

use picket_control::Address;
use picket_control::address::{AddressList, default_control_port};
use picket_control::topology::{Policy, ReplicationMode, SLOT_COUNT};
use picket_proto::config::{Bool, Choice, Directive, Int, Millis, OptionalText, Schema, Syntax, Text, Words};
use picket_proto::{directive, logging, logging_directives, tls, tls_directives};

use crate::machine::Settings;
use crate::monitor::directives;

#[derive(Clone)]
pub struct Config {
    pub bind: Vec<String>,
    pub port: u16,
    pub control_port: Option<u16>,
    pub http_port: u16,
    pub protected_mode: bool,
    pub max_clients: usize,
    pub dir: String,
    pub password: Option<String>,
    pub cluster_secret: Option<String>,
    pub sentinels: Vec<Address>,
    pub policy: Policy,
    pub quorum: Option<usize>,
    pub busy_limit: Duration,
    pub monitor: directives::Settings,
    pub log: logging::Settings,
    pub tls: tls::Settings,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            bind: vec!["127.0.0.1".into(), "-::1".into()],
            port: 26379,
            control_port: None,
            http_port: 0,
            protected_mode: true,
            max_clients: 10_000,
            dir: ".".into(),
            password: None,
            cluster_secret: None,
            sentinels: Vec::new(),
            policy: Policy::default(),
            quorum: None,
            busy_limit: Settings::DEFAULT_BUSY_LIMIT,
            monitor: directives::Settings::default(),
            log: logging::Settings::default(),
            tls: tls::Settings::default(),
        }
    }
}

impl Config {
    /// Whether the other sentinels are to be found on the monitored servers.
    pub fn discovers_sentinels(&self) -> bool {
        self.sentinels.is_empty() && !self.monitor.masters.is_empty()
    }

    /// Where this sentinel is reached from its own machine.
    pub fn own_address(&self) -> anyhow::Result<Address> {
        let (name, port) = if self.tls.cluster { ("tls-port", self.tls.port) } else { ("port", self.port) };
        anyhow::ensure!(port != 0, "'{name}' must be set: the sentinels exchange their votes on it");
        let control_port = self.control_port.map_or_else(|| default_control_port(port), Ok)?;
        let host = match self.bind.first().map(|host| host.trim_start_matches('-')) {
            None | Some("*" | "0.0.0.0") => "127.0.0.1",
            Some("::*" | "::") => "::1",
            Some(host) => host,
        };
        Ok(Address { host: host.into(), port, control_port })
    }
}

/// A number, where 0 stands for none.
struct ZeroOr<T>(Int<T>);

impl<T: Default + PartialEq + Copy> Syntax<Option<T>> for ZeroOr<T>
where
    Int<T>: Syntax<T>,
{
    fn parse(&self, text: &str) -> Result<Option<T>, String> {
        Ok(Some(self.0.parse(text)?).filter(|value| *value != T::default()))
    }

    fn show(&self, value: &Option<T>) -> String {
        self.0.show(&value.unwrap_or_default())
    }
}

const MODES: Choice<'_, ReplicationMode> =
    Choice(&[("sync", ReplicationMode::Sync), ("async", ReplicationMode::Async)]);
const ACCEPT: Choice<'_, Option<bool>> = Choice(&[("yes", Some(true)), ("no", Some(false)), ("auto", None)]);

#[rustfmt::skip]
const SERVER: &[Directive<Config>] = &[
    directive!("bind", Config.bind, Words, "The addresses to listen on.").words().startup(),
    directive!("port", Config.port, Int(0, u16::MAX), "The RESP port.").startup(),
    directive!("control-port", Config.control_port, ZeroOr(Int(0, u16::MAX)),
        "The gRPC port; 0 for `port` plus 10000.").startup(),
    picket_control::http_port_directive!(Config.http_port),
    directive!("protected-mode", Config.protected_mode, Bool,
        "Refuse other machines on a port that no password or secret guards.").startup(),
    directive!("maxclients", Config.max_clients, Int(1, 1 << 20), "The most RESP connections at once.").startup(),
    directive!("dir", Config.dir, Text, "The directory for the Raft log and snapshot.").startup(),
    directive!("requirepass", Config.password, OptionalText, "The password for the RESP port.").secret().startup(),
    directive!("cluster-secret", Config.cluster_secret, OptionalText,
        "What the cluster's servers prove themselves to each other with.").secret().startup(),
];

#[rustfmt::skip]
const CLUSTER: &[Directive<Config>] = &[
    directive!("sentinels", Config.sentinels, AddressList,
        "Every sentinel, this one included, as `host:port[@control-port]`.").words().startup(),
    directive!("shards", Config.policy.shards, ZeroOr(Int(0, SLOT_COUNT as u32)),
        "How many shards to form; 0 to form the cluster by hand.").startup(),
    directive!("replicas", Config.policy.replicas, Int(0, Policy::MAX_REPLICAS),
        "How many replicas to keep in each shard.").startup(),
    directive!("replication-mode", Config.policy.replication_mode, MODES,
        "`sync` acknowledges a write once every in-sync replica has it; `async` at once.").startup(),
    directive!("down-after-milliseconds", Config.policy.down_after_ms,
        Int(*Policy::DOWN_AFTER_MS.start(), *Policy::DOWN_AFTER_MS.end()),
        "How long a node may be silent before it counts as down.").startup(),
    directive!("busy-limit-milliseconds", Config.busy_limit, Millis(1),
        "How long a node may stay inside one command before it counts as down.").startup(),
    directive!("quorum", Config.quorum, ZeroOr(Int(0, 255)),
        "How many sentinels must hold a node down; 0 for a majority.").startup(),
    directive!("accept-data-loss", Config.policy.accept_data_loss, ACCEPT,
        "Whether to revive a shard that has no in-sync copy left; `auto` does in `async` mode.").startup(),
];

#[rustfmt::skip]
const MONITOR: &[Directive<Config>] = &[
    Directive::<Config>::file_only("sentinel", |config, words, _| config.monitor.read_line(words),
        "`monitor NAME HOST PORT QUORUM` watches a standalone master; `OPTION NAME VALUE` tunes it.").secret(),
    Directive::<Config>::file_only("user", |config, words, _| directives::check_user(words, config.password.is_some()),
        "Only the `default` user that Redis Sentinel writes into its file.").secret(),
];

/// What a sentinel.conf may hold that means nothing here.
const INERT: &[&str] = &[
    "acllog-max-len",
    "daemonize",
    "latency-tracking-info-percentiles",
    "pidfile",
    "supervised",
    "syslog-enabled",
    "syslog-facility",
    "syslog-ident",
    "tcp-backlog",
    "tcp-keepalive",
    "timeout",
];

pub const SCHEMA: Schema<Config> = Schema {
    program: "picket-sentinel",
    about: "Forms a Picket cluster, watches its nodes and replaces failed masters.",
    tables: &[
        ("Server", SERVER),
        ("Cluster", CLUSTER),
        ("Standalone masters", MONITOR),
        ("Logging", logging_directives!(Config.log)),
        ("TLS", tls_directives!(Config.tls)),
    ],
    inert: INERT,
    refused: &[("aclfile", "a sentinel has no ACL users; guard it with 'requirepass'")],
};
