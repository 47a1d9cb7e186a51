//! The proxy's own `INFO`, and its HTTP port.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use picket_control::http::{self, Credentials, Metrics, Monitored};
use picket_proto::{REDIS_VERSION, VERSION};

use crate::proxy::{Proxy, lock};
use crate::upstream::{Login, login};

pub type Section = (&'static str, Vec<(String, String)>);

/// The sections that need no node. To its clients the proxy is a standalone master.
pub fn own_sections(proxy: &Proxy) -> Vec<Section> {
    let section = |name, fields: &[(&str, &dyn ToString)]| -> Section {
        (name, fields.iter().map(|(field, value)| ((*field).to_owned(), value.to_string())).collect())
    };
    let (clients, routes) = (proxy.registry.all(), proxy.routes.borrow().clone());
    let blocked = clients.iter().filter(|client| lock(&client.description).is_blocked).count();
    vec![
        section(
            "Server",
            &[
                ("redis_version", &REDIS_VERSION),
                ("picket_version", &VERSION),
                ("redis_mode", &"standalone"),
                ("arch_bits", &usize::BITS),
                ("process_id", &std::process::id()),
                ("tcp_port", &proxy.config.port),
                ("uptime_in_seconds", &proxy.started_at.elapsed().as_secs()),
            ],
        ),
        section(
            "Clients",
            &[
                ("connected_clients", &clients.len()),
                ("maxclients", &proxy.config.max_clients),
                ("blocked_clients", &blocked),
            ],
        ),
        section("Persistence", &[("loading", &0)]),
        section(
            "Stats",
            &[
                ("total_connections_received", &proxy.registry.admitted.load(Relaxed)),
                ("rejected_connections", &proxy.registry.rejected.load(Relaxed)),
                ("total_commands_processed", &proxy.commands.load(Relaxed)),
            ],
        ),
        section("Replication", &[("role", &"master")]),
        section("Cluster", &[("cluster_enabled", &0)]),
        section(
            "Proxy",
            &[
                ("proxy_threads", &proxy.config.threads),
                ("proxy_shards", &routes.shards.len()),
                ("proxy_all_slots_served", &u8::from(routes.is_available)),
                ("proxy_links_opened", &proxy.pool.links_opened()),
            ],
        ),
    ]
}

pub fn render<'a>(sections: impl Iterator<Item = &'a Section>) -> String {
    let text = |(name, fields): &Section| {
        fields
            .iter()
            .fold(format!("# {name}\r\n"), |text, (field, value)| format!("{text}{field}:{value}\r\n"))
    };
    sections.map(text).collect::<Vec<_>>().join("\r\n")
}

pub fn start(proxy: &Arc<Proxy>) -> io::Result<()> {
    http::start(&proxy.config.bind, proxy.config.http_port, proxy.clone(), axum::Router::new())
}

impl Monitored for Proxy {
    /// Only the nodes know whether there is a password. So probes always pass, and `admits` is strict.
    fn refuses_strangers(&self) -> bool {
        false
    }

    async fn admits(&self, credentials: Option<Credentials>) -> bool {
        match login::is_open(self).await {
            Ok(true) => !self.config.protected_mode || self.config.bind.iter().all(|host| is_loopback(host)),
            Ok(false) => match credentials {
                Some(Credentials { user, password }) => {
                    login::verify(self, &Login { user: Some(user), password }).await.is_ok()
                }
                None => false,
            },
            Err(_) => false,
        }
    }

    async fn readiness(&self) -> Result<(), String> {
        // With one shard down it still serves the others, and so would any other proxy.
        let has_master = self.routes.borrow().masters().next().is_some();
        if has_master { Ok(()) } else { Err("it knows of no master".to_owned()) }
    }

    async fn metrics(&self) -> Metrics {
        // It has no data, so it has no role and loads nothing.
        let sections = own_sections(self);
        let own = sections.iter().filter(|(name, _)| !["Persistence", "Replication"].contains(name));
        let mut metrics = Metrics::from_info(&render(own));
        metrics.gauge(
            "proxy_all_slots_served",
            "Whether every slot has a master",
            u8::from(self.routes.borrow().is_available),
        );
        metrics
    }
}

fn is_loopback(host: &str) -> bool {
    host.trim_start_matches('-')
        .parse::<std::net::IpAddr>()
        .map_or(host == "localhost", |ip| ip.is_loopback())
}
