//! Replication's directives.

use std::fmt;
use std::time::Duration;

use picket_proto::config::{Bool, Directive, Int, OptionalText, Seconds, Size, Syntax};
use picket_proto::directive;

use crate::config::Config;

#[derive(Clone)]
pub struct Settings {
    pub master: Option<Endpoint>,
    pub master_user: Option<String>,
    pub master_password: Option<String>,
    pub read_only: bool,
    pub serve_stale_data: bool,
    pub priority: u32,
    pub announced_ip: Option<String>,
    pub announced_port: u16,
    pub backlog_bytes: usize,
    pub spill_bytes: u64,
    pub timeout: Duration,
    pub ping_period: Duration,
    pub min_replicas: usize,
    pub max_lag: Duration,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            master: None,
            master_user: None,
            master_password: None,
            read_only: true,
            serve_stale_data: true,
            priority: 100,
            announced_ip: None,
            announced_port: 0,
            backlog_bytes: 10 << 20,
            spill_bytes: 16 << 30,
            timeout: Duration::from_secs(60),
            ping_period: Duration::from_secs(10),
            min_replicas: 0,
            max_lag: Duration::from_secs(10),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    /// Reads `REPLICAOF`'s arguments. `None` is `NO ONE`.
    pub fn parse(host: &str, port: &str) -> Result<Option<Self>, &'static str> {
        if host.eq_ignore_ascii_case("no") && port.eq_ignore_ascii_case("one") {
            return Ok(None);
        }
        let port = port.parse().map_err(|_| "Invalid master port")?;
        if !picket_control::address::is_valid_host(host) {
            return Err("Invalid master host");
        }
        Ok(Some(Self { host: host.to_owned(), port }))
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}", self.host, self.port)
    }
}

struct HostAndPort;

impl Syntax<Option<Endpoint>> for HostAndPort {
    fn parse(&self, text: &str) -> Result<Option<Endpoint>, String> {
        match text.split_whitespace().collect::<Vec<_>>()[..] {
            [] => Ok(None),
            [host, port] => Endpoint::parse(host, port).map_err(str::to_owned),
            _ => Err("argument must be a host and a port".to_owned()),
        }
    }

    fn show(&self, master: &Option<Endpoint>) -> String {
        master.as_ref().map(|Endpoint { host, port }| format!("{host} {port}")).unwrap_or_default()
    }
}

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!(
        "replicaof",
        Config.replication.master,
        HostAndPort,
        "The host and port of a standalone node's master. `REPLICAOF` changes it."
    )
    .aliases(&["slaveof"])
    .words()
    .startup(),
    directive!(
        "masteruser",
        Config.replication.master_user,
        OptionalText,
        "The user to log in to the master as."
    )
    .aliases(&["primaryuser"])
    .secret(),
    directive!(
        "masterauth",
        Config.replication.master_password,
        OptionalText,
        "The password for the master. In a cluster, `cluster-secret` takes its place."
    )
    .aliases(&["primaryauth"])
    .secret(),
    directive!(
        "replica-read-only",
        Config.replication.read_only,
        Bool,
        "Refuse clients' writes on a standalone replica. Those that are allowed stay local."
    )
    .aliases(&["slave-read-only"]),
    directive!(
        "replica-serve-stale-data",
        Config.replication.serve_stale_data,
        Bool,
        "Answer reads while the link to the master is down."
    )
    .aliases(&["slave-serve-stale-data"]),
    directive!(
        "replica-priority",
        Config.replication.priority,
        Int(0, i32::MAX as u32),
        "Sentinels promote the lowest first, and 0 never."
    )
    .aliases(&["slave-priority"]),
    directive!(
        "replica-announce-ip",
        Config.replication.announced_ip,
        OptionalText,
        "The address under which the master lists this replica."
    )
    .aliases(&["slave-announce-ip"]),
    directive!(
        "replica-announce-port",
        Config.replication.announced_port,
        Int(0, u16::MAX),
        "The port under which the master lists this replica; 0 for its own."
    )
    .aliases(&["slave-announce-port"]),
    directive!(
        "repl-backlog-size",
        Config.replication.backlog_bytes,
        Size(1, i64::MAX as usize),
        "How much of the stream is kept in memory, for replicas that reconnect."
    ),
    directive!(
        "repl-spill-limit",
        Config.replication.spill_bytes,
        Size(0, i64::MAX as u64),
        "How much of the stream is kept on disk for a replica that has fallen behind the backlog."
    ),
    directive!(
        "repl-timeout",
        Config.replication.timeout,
        Seconds(1),
        "Seconds of silence after which either side closes a link."
    ),
    directive!(
        "repl-ping-replica-period",
        Config.replication.ping_period,
        Seconds(1),
        "Seconds between a master's pings to its replicas."
    )
    .aliases(&["repl-ping-slave-period"]),
    directive!(
        "min-replicas-to-write",
        Config.replication.min_replicas,
        Int(0, i32::MAX as usize),
        "Refuse writes with fewer good replicas. With synchronous replication, good means in sync."
    )
    .aliases(&["min-slaves-to-write"]),
    directive!(
        "min-replicas-max-lag",
        Config.replication.max_lag,
        Seconds(0),
        "With asynchronous replication, a replica is good for this many seconds after it acknowledges."
    )
    .aliases(&["min-slaves-max-lag"]),
];
