//! Directives about the process as a whole.

use std::time::Duration;

use picket_proto::config::{Bool, Choice, Directive, Int, OptionalText, Seconds, Syntax};
use picket_proto::directive;

use crate::client::Client;
use crate::config::Config;

#[derive(Clone)]
pub struct Settings {
    pub dir: String,
    pub cluster_enabled: bool,
    pub databases: usize,
    pub cluster_databases: usize,
    pub hz: u32,
    pub pid_file: Option<String>,
    pub shutdown_timeout: Duration,
    pub debug_command: Allowed,
    pub protected_configs: Allowed,
    pub server_cpus: CpuList,
    pub background_cpus: CpuList,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            dir: ".".to_owned(),
            cluster_enabled: false,
            databases: 16,
            cluster_databases: 1,
            hz: 10,
            pid_file: None,
            shutdown_timeout: Duration::from_secs(10),
            debug_command: Allowed::No,
            protected_configs: Allowed::No,
            server_cpus: CpuList::default(),
            background_cpus: CpuList::default(),
        }
    }
}

/// Who may do something that could take over the machine.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Allowed {
    No,
    Local,
    Yes,
}

impl Allowed {
    pub fn to(self, client: &Client) -> bool {
        self == Self::Yes || (self == Self::Local && client.is_local())
    }
}

const ALLOWED: Choice<'_, Allowed> =
    Choice(&[("no", Allowed::No), ("local", Allowed::Local), ("yes", Allowed::Yes)]);

/// Cores as `taskset` lists them: `0,2-8:2`. Empty is all.
#[derive(Clone, Default)]
pub struct CpuList {
    text: String,
    pub cores: Vec<usize>,
}

struct Cpus;

impl Syntax<CpuList> for Cpus {
    fn parse(&self, text: &str) -> Result<CpuList, String> {
        let range = |part: &str| {
            let (range, step) = part.split_once(':').unwrap_or((part, "1"));
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let (first, last, step): (usize, usize, usize) =
                (first.parse().ok()?, last.parse().ok()?, step.parse().ok()?);
            (first <= last && last < 1024 && step > 0).then(|| (first..=last).step_by(step))
        };
        let ranges: Option<Vec<_>> = text.split_terminator(',').map(range).collect();
        let ranges = ranges.ok_or("argument must list cores below 1024, as in 0,2-8:2")?;
        let cores: std::collections::BTreeSet<usize> = ranges.into_iter().flatten().collect();
        Ok(CpuList { text: text.to_owned(), cores: cores.into_iter().collect() })
    }

    fn show(&self, list: &CpuList) -> String {
        list.text.clone()
    }
}

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!(
        "dir",
        Config.server.dir,
        picket_proto::config::Text,
        "The directory that holds the node's files. It is made if absent."
    )
    .protected(),
    directive!("cluster-enabled", Config.server.cluster_enabled, Bool, "Run as a node of a cluster.")
        .startup(),
    directive!(
        "databases",
        Config.server.databases,
        Int(1, 1 << 16),
        "How many databases a standalone node has."
    )
    .startup(),
    directive!(
        "cluster-databases",
        Config.server.cluster_databases,
        Int(1, 256),
        "How many databases a cluster node has."
    )
    .startup(),
    directive!(
        "availability-zone",
        Config.availability_zone,
        OptionalText,
        "The zone that the node is in. Clients and placement use it."
    ),
    directive!("hz", Config.server.hz, Int(1, 500), "How many times a second upkeep runs."),
    directive!("pidfile", Config.server.pid_file, OptionalText, "A file to write the process id to.")
        .startup(),
    directive!(
        "shutdown-timeout",
        Config.server.shutdown_timeout,
        Seconds(0),
        "Seconds that a shutdown waits for replicas and a hand-over."
    ),
    directive!(
        "enable-debug-command",
        Config.server.debug_command,
        ALLOWED,
        "Who may call `DEBUG`: `no`, `local` or `yes`."
    )
    .startup(),
    directive!(
        "enable-protected-configs",
        Config.server.protected_configs,
        ALLOWED,
        "Who may set protected directives: `no`, `local` or `yes`."
    )
    .startup(),
    directive!(
        "server-cpulist",
        Config.server.server_cpus,
        Cpus,
        "Cores for the executor and the I/O threads, as in `0,2-8:2`."
    )
    .aliases(&["server_cpulist"])
    .startup(),
    directive!(
        "bio-cpulist",
        Config.server.background_cpus,
        Cpus,
        "Cores for the other threads: disk, freeing and control."
    )
    .aliases(&["bio_cpulist"])
    .startup(),
    crate::table::RENAME_COMMAND,
];
