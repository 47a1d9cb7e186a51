//! What the node tells its HTTP port.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use picket_control::http::{self, Credentials, Metrics, Monitored};
use picket_control::topology::Role;

use crate::cluster::Cluster;
use crate::info;
use crate::net::Handle;
use crate::server::Server;

/// A copy kept outside the executor, so that `/healthz` answers during a long command.
static REFUSES_STRANGERS: AtomicBool = AtomicBool::new(true);

struct Node(Handle);

pub fn start(server: &Server) -> anyhow::Result<()> {
    tick(server);
    let (net, _context) = (&server.config.net, server.runtime.enter());
    Ok(http::start(&net.bind, net.http_port, Arc::new(Node(server.handle())), Default::default())?)
}

pub fn tick(server: &Server) {
    REFUSES_STRANGERS
        .store(server.config.net.protected_mode && server.acl.needs_no_password(), Ordering::Relaxed);
}

impl Monitored for Node {
    fn refuses_strangers(&self) -> bool {
        REFUSES_STRANGERS.load(Ordering::Relaxed)
    }

    async fn admits(&self, credentials: Option<Credentials>) -> bool {
        let admitted = self.0.ask(move |server| {
            let may_read =
                |given: Credentials| server.acl.may_read_info(&given.user, &given.password, server.table);
            server.acl.needs_no_password() || credentials.is_some_and(may_read)
        });
        admitted.await.unwrap_or(false)
    }

    async fn readiness(&self) -> Result<(), String> {
        let obstacle = self.0.ask(|server| obstacle(server)).await.unwrap_or(Some("it is stopping"));
        obstacle.map_or(Ok(()), |reason| Err(reason.into()))
    }

    async fn metrics(&self) -> Metrics {
        Metrics::from_info(&self.0.ask(|server| info::render(server, |_, _| true)).await.unwrap_or_default())
    }
}

fn obstacle(server: &Server) -> Option<&'static str> {
    match &server.cluster {
        _ if server.persistence.is_loading() => Some("it is loading its data"),
        Some(cluster) => obstacle_in_cluster(cluster),
        None => server.replication.is_link_down().then_some("its link to the master is down"),
    }
}

fn obstacle_in_cluster(cluster: &Cluster) -> Option<&'static str> {
    match cluster.role() {
        Role::Unregistered => Some("the sentinels have not registered it"),
        Role::Waiting(_) => Some("its shard has no master"),
        Role::Replica(shard) if !shard.in_sync.contains(&cluster.id()) => Some("it is not in sync"),
        // It may be about to replace a copy, and a rolling update must wait for that.
        Role::Spare if !cluster.topology().is_healthy() => {
            Some("it is a spare, and the cluster is not whole")
        }
        Role::Master(_) | Role::Replica(_) | Role::Spare => None,
    }
}
