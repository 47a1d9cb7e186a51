//! Which servers a local cluster has, on which ports, with which arguments.

use std::path::Path;

use anyhow::{Context, ensure};
use picket_control::address::CONTROL_PORT_OFFSET;
use picket_control::{Address, files};
use serde::{Deserialize, Serialize};

use super::Options;
use crate::exit::Refused;

pub const DEFAULT_DIR: &str = "./picket-data";
pub const FILE: &str = "layout.json";
pub const HOST: &str = "127.0.0.1";

const VERSION: u32 = 1;
const SENTINELS: u16 = 3;
const MAX_NODES: u16 = 1000;

// Where each kind of port starts, counted from `--port`. One block, so that one option moves it all.
const SENTINEL_PORTS: u16 = 1;
const PAGE_PORTS: u16 = SENTINEL_PORTS + SENTINELS;
const NODE_PORTS: u16 = 11;
pub const HIGHEST_PORT: i64 = (u16::MAX - CONTROL_PORT_OFFSET - NODE_PORTS - MAX_NODES) as i64;

/// In the order that they are stopped. Sentinels that outlived the nodes would start failovers.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Proxy,
    Sentinel,
    Node,
}

pub struct Server {
    pub role: Role,
    /// Also the name of its directory.
    pub name: String,
    pub program: &'static str,
    pub arguments: String,
    pub ports: Vec<u16>,
}

/// Kept in the directory, so that the next `picket up` starts the same cluster.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    version: u32,
    port: u16,
    shards: u16,
    replicas: u16,
    nodes: u16,
}

impl Default for Layout {
    fn default() -> Self {
        Self { version: VERSION, port: 6379, shards: 3, replicas: 1, nodes: 0 }
    }
}

impl Layout {
    pub fn read(dir: &Path) -> anyhow::Result<Option<Self>> {
        let path = dir.join(FILE);
        let read = || {
            let Some(json) = files::read_if_present(&path)? else { return Ok(None) };
            let layout: Self = serde_json::from_slice(&json)?;
            ensure!(
                layout.version == VERSION,
                "it has version {}, and this program reads {VERSION}",
                layout.version
            );
            let is_sound =
                (1..=HIGHEST_PORT).contains(&layout.port.into()) && (1..=MAX_NODES).contains(&layout.nodes);
            ensure!(is_sound, "its port or its number of nodes is out of range");
            Ok(Some(layout))
        };
        read().with_context(|| format!("cannot read {}", path.display()))
    }

    pub fn write(&self, dir: &Path) -> anyhow::Result<()> {
        let path = dir.join(FILE);
        files::replace(&path, &serde_json::to_vec_pretty(self)?)
            .with_context(|| format!("cannot write {}", path.display()))
    }

    pub fn choose(options: &Options, stored: Option<Self>) -> Result<Self, Refused> {
        let is_new = stored.is_none();
        let mut layout = stored.unwrap_or_default();
        for (name, wanted, value) in [
            ("shards", options.shards, &mut layout.shards),
            ("replicas", options.replicas, &mut layout.replicas),
            ("port", options.port, &mut layout.port),
        ] {
            match wanted {
                Some(wanted) if is_new => *value = wanted,
                Some(wanted) if wanted != *value => {
                    let dir = options.dir.display();
                    let advice = format!("leave --{name} out, or give another --dir for a new cluster");
                    return Err(Refused(format!(
                        "{dir} holds a cluster made with --{name} {value}: {advice}"
                    )));
                }
                _ => {}
            }
        }
        // Never fewer than before: a node that was a spare may hold slots by now.
        let wanted =
            layout.shards.saturating_mul(layout.replicas.saturating_add(1)).saturating_add(options.spares);
        layout.nodes = layout.nodes.max(wanted.min(MAX_NODES));
        Ok(layout)
    }

    pub fn addresses(&self, role: Role) -> Vec<Address> {
        let (first, count) = match role {
            Role::Proxy => (self.port, 1),
            Role::Sentinel => (self.port + SENTINEL_PORTS, SENTINELS),
            Role::Node => (self.port + NODE_PORTS, self.nodes),
        };
        let address = |port| Address { host: HOST.into(), port, control_port: port + CONTROL_PORT_OFFSET };
        (first..first + count).map(address).collect()
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn status_page(&self) -> String {
        format!("http://{HOST}:{}", self.port + PAGE_PORTS)
    }

    pub fn servers(&self) -> Vec<Server> {
        let list: Vec<_> = self.addresses(Role::Sentinel).iter().map(Address::to_string).collect();
        let common = |port| format!("--bind {HOST} --port {port} --sentinels {}", list.join(","));
        let Self { shards, replicas, .. } = self;

        let sentinels =
            (0..).zip(self.addresses(Role::Sentinel)).map(|(index, Address { port, control_port, .. })| {
                let page = self.port + PAGE_PORTS + index;
                Server {
                    role: Role::Sentinel,
                    name: format!("sentinel-{}", index + 1),
                    program: "picket-sentinel",
                    arguments: format!(
                        "{} --shards {shards} --replicas {replicas} --http-port {page}",
                        common(port)
                    ),
                    ports: vec![port, control_port, page],
                }
            });
        let nodes =
            (1..).zip(self.addresses(Role::Node)).map(|(number, Address { port, control_port, .. })| {
                Server {
                    role: Role::Node,
                    name: format!("node-{number}"),
                    program: "picket-node",
                    arguments: format!("{} --cluster-enabled yes --appendonly yes", common(port)),
                    ports: vec![port, control_port],
                }
            });
        let proxy = Server {
            role: Role::Proxy,
            name: "proxy".into(),
            program: "picket-proxy",
            arguments: format!("{} --allow-cross-slot yes", common(self.port)),
            ports: vec![self.port],
        };
        [proxy].into_iter().chain(sentinels).chain(nodes).collect()
    }
}
