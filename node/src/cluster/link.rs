//! The node's link to the sentinels: it registers, and passes each topology to the executor and to disk.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use picket_control::address::default_control_port;
use picket_control::topology::{Announced, Registration};
use picket_control::{Address, NodeId, Sentinels, Topology, transport};
use tokio::sync::watch;
use tokio::time::sleep;

use super::Cluster;
use super::identity::Identity;
use crate::config::Config;
use crate::hooks;
use crate::net::Handle;
use crate::server::Server;

/// Most of the file is only a head start for the next run, so a burst of changes is saved once.
const SAVE_PAUSE: Duration = Duration::from_millis(500);
const DETECTION_PAUSE: Duration = Duration::from_millis(500);

/// The host that other servers can reach, as far as the configuration says.
fn configured_host(config: &Config) -> Option<&str> {
    let bound = || config.net.bind.iter().map(|host| host.trim_start_matches('-'));
    let is_wildcard =
        |host: &str| host.ends_with('*') || host.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    let is_loopback =
        |host: &str| host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback());
    let public = bound().find(|host| !is_wildcard(host) && !is_loopback(host));
    let local = bound().next().filter(|_| !bound().any(is_wildcard));
    config.cluster.announce_host.as_deref().or(public).or(local)
}

pub fn describe(
    config: &Config,
    identity: &Identity,
    detected_host: Option<&str>,
) -> anyhow::Result<Registration> {
    let (settings, tls) = (&config.cluster, &config.tls);
    let port_for = |uses_tls: bool| if uses_tls { tls.port } else { config.net.port };
    let or = |set: u16, default: u16| if set == 0 { default } else { set };
    let (port, client_port) = (port_for(tls.replication), port_for(tls.cluster));
    ensure!(
        port != 0 && client_port != 0,
        "'tls-cluster' and 'tls-replication' need 'tls-port', and need 'port' when off"
    );
    let control_port =
        if settings.control_port == 0 { default_control_port(client_port)? } else { settings.control_port };
    let host = configured_host(config).or(detected_host).unwrap_or("127.0.0.1").to_owned();
    let registration = Registration {
        id: identity.id,
        incarnation: identity.incarnation,
        announced: Announced {
            ip: settings.client_ip.clone().unwrap_or_else(|| host.clone()),
            hostname: settings.client_hostname.clone(),
            port: or(if tls.cluster { settings.client_tls_port } else { settings.client_port }, client_port),
        },
        machine: settings.machine.clone().unwrap_or_else(|| host.clone()),
        zone: config.availability_zone.clone(),
        priority: hooks::replica_priority(config),
        address: Address { host, port, control_port },
    };
    registration.check()?;
    Ok(registration)
}

/// Has the sentinels told of any change in what this node says about itself.
pub fn update_registration(server: &mut Server) -> anyhow::Result<()> {
    let Some(cluster) = &mut server.cluster else { return Ok(()) };
    cluster.me = describe(&server.config, &cluster.identity, cluster.detected_host.as_deref())?;
    if configured_host(&server.config).is_some() || cluster.detected_host.is_some() {
        cluster.registration.send_replace(Some(cluster.me.clone()));
    }
    Ok(())
}

pub fn spawn(server: &Server, cluster: &Cluster) {
    let (executor, latest) = (server.handle(), &cluster.latest);
    server.runtime.spawn(deliver(latest.clone(), executor.clone()));
    server.runtime.spawn(save(latest.clone(), Arc::clone(&cluster.identity), cluster.id()));
    server.runtime.spawn(register(
        cluster.sentinels.clone(),
        cluster.registration.subscribe(),
        latest.clone(),
    ));
    let (sentinels, is_known) =
        (server.config.cluster.sentinels.clone(), configured_host(&server.config).is_some());
    server.runtime.spawn(async move {
        let host = if is_known { None } else { Some(detect_host(&sentinels).await.to_string()) };
        executor.run(move |server| {
            server.cluster.iter_mut().for_each(|cluster| cluster.detected_host.clone_from(&host));
            if let Err(error) = update_registration(server) {
                tracing::error!("Cannot register: {error}");
            }
        });
    });
}

async fn deliver(mut latest: watch::Receiver<Arc<Topology>>, executor: Handle) {
    while latest.changed().await.is_ok() && executor.ask(super::adopt).await.is_some() {}
}

async fn save(mut latest: watch::Receiver<Arc<Topology>>, identity: Arc<Identity>, me: NodeId) {
    let my_shard = |topology: &Topology| topology.shard_of(me).map(|shard| shard.id);
    while latest.changed().await.is_ok() {
        let (identity, topology) = (Arc::clone(&identity), Arc::clone(&latest.borrow_and_update()));
        let saved_shard = my_shard(&topology);
        if let Ok(Err(error)) = tokio::task::spawn_blocking(move || identity.save(&topology)).await {
            tracing::warn!("Cannot save the topology: {error}");
        }
        // The next run must know whose data it has loaded, so joining a shard is saved at once.
        let mut watcher = latest.clone();
        let moved = async { watcher.wait_for(|topology| my_shard(topology) != saved_shard).await.is_ok() };
        let _ = tokio::time::timeout(SAVE_PAUSE, moved).await;
    }
}

async fn register(
    sentinels: Sentinels,
    mut me: watch::Receiver<Option<Registration>>,
    latest: watch::Receiver<Arc<Topology>>,
) {
    while let Ok(Some(registration)) = me.wait_for(Option::is_some).await.map(|me| me.clone()) {
        tokio::select! {
            _ = me.changed() => {}
            rejection = sentinels.stay_registered(registration, latest.clone()) => {
                return tracing::error!("This node cannot serve: {rejection}. Is a copy of its directory in use?");
            }
        }
    }
}

/// The local address that the kernel would send to a sentinel from. No packet is sent.
async fn detect_host(sentinels: &[Address]) -> IpAddr {
    let source_for = |target: IpAddr, port| {
        let any: IpAddr =
            if target.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = UdpSocket::bind((any, 0))?;
        socket.connect((target, port))?;
        socket.local_addr().map(|address| address.ip())
    };
    loop {
        let mut sources = Vec::new();
        for sentinel in sentinels {
            let targets = transport::resolve(&sentinel.host).await.unwrap_or_default();
            sources.extend(targets.into_iter().flat_map(|target| source_for(target, sentinel.port)));
        }
        // A sentinel on this machine may be listed by loopback, which the others cannot use.
        if let Some(source) =
            sources.into_iter().min_by_key(|source| (source.is_loopback(), source.is_ipv6()))
        {
            return source;
        }
        sleep(DETECTION_PAUSE).await;
    }
}
