//! A running sentinel: the state that its tasks share, and their start and end.

use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use anyhow::Context;
use picket_control::ClusterId;
use picket_control::transport::{self, Security};
use picket_proto::beat;
use picket_proto::tls::Tls;
use tokio::signal::unix::{SignalKind, signal};
use tonic::service::Routes;

use crate::config::Config;
use crate::consensus::Consensus;
use crate::hub::Hub;
use crate::machine::{Machine, Settings};
use crate::monitor::Monitor;
use crate::{control, driver, lock, monitor, resp, web};

const CERTIFICATE_CHECK_INTERVAL: Duration = Duration::from_secs(2);

pub struct Sentinel {
    pub config: Config,
    pub security: Security,
    pub consensus: Arc<Consensus>,
    /// Stepped by the driver alone.
    pub machine: Mutex<Machine>,
    pub monitor: Monitor,
    pub hub: Hub,
    pub started: Instant,
    started_unix: Duration,
}

impl Sentinel {
    /// The machine's time. It is monotonic, and close to Unix time, so that all sentinels ping together.
    pub fn now(&self) -> Duration {
        self.started_unix + self.started.elapsed()
    }

    /// Whether its topology can be handed out as the present one: it follows a leader, and is on
    /// the larger side of any partition.
    pub fn is_current(&self) -> bool {
        let voters: Vec<_> = self.consensus.members().into_iter().filter(|member| member.is_voter).collect();
        let machine = lock(&self.machine);
        let heard = voters.iter().filter(|voter| voter.id == self.consensus.id || machine.hears(voter.id));
        self.consensus.is_in_touch() && heard.count() > voters.len() / 2
    }
}

pub async fn serve(config: Config) -> anyhow::Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let address = config.own_address()?;
    let tls = Tls::load(&config.tls)?;
    // A sentinel.conf has only the password, and that must not leave the control port open.
    let stand_in = config.password.as_deref().filter(|_| config.discovers_sentinels());
    let security = Security {
        secret: config.cluster_secret.as_deref().or(stand_in).map(Arc::from),
        tls: tls.clone().filter(|_| config.tls.cluster),
        protected: config.protected_mode,
    };
    let mut resp_ports = Vec::new();
    for (port, tls) in [(config.port, None), (config.tls.port, tls.clone())] {
        if port != 0 {
            resp_ports.push(transport::accept(transport::bind(&config.bind, port)?, tls)?);
        }
    }
    let control_listeners = transport::bind(&config.bind, address.control_port)?;

    std::fs::create_dir_all(&config.dir).with_context(|| format!("cannot create {}", config.dir))?;
    let is_alone = config.sentinels.is_empty() && !config.discovers_sentinels();
    let group = if is_alone { vec![address.clone()] } else { config.sentinels.clone() };
    let consensus = Arc::new(
        Consensus::open(Path::new(&config.dir), group, security.clone(), config.policy.down_after_ms).await?,
    );
    let settings = Settings {
        cluster_id: ClusterId::random(),
        policy: config.policy,
        quorum: config.quorum,
        busy_limit: config.busy_limit,
    };
    let (started, started_unix) = (Instant::now(), beat::unix_time());
    let sentinel = Arc::new(Sentinel {
        machine: Mutex::new(Machine::new(started_unix, settings, consensus.topology())),
        monitor: Monitor::open(&config, tls.clone(), &consensus.topology())?,
        config,
        security: security.clone(),
        consensus: Arc::clone(&consensus),
        hub: Hub::default(),
        started,
        started_unix,
    });

    web::start(&sentinel)?;
    let routes = Routes::new(consensus.service()).add_service(control::service(&sentinel));
    let mut control_server = tokio::spawn(transport::serve(control_listeners, security, routes));
    tokio::spawn(resp::serve(Arc::clone(&sentinel), resp_ports));
    tokio::spawn(monitor::run(Arc::clone(&sentinel)));
    tokio::spawn(driver::run(sentinel));
    tokio::spawn(refresh_certificates(tls));
    tracing::info!(
        "Ready to accept connections on port {}, control port {}",
        address.port,
        address.control_port
    );
    tokio::select! {
        never = consensus.keep_membership() => never,
        error = consensus.failure() => return Err(error),
        outcome = &mut control_server => return outcome?.context("the control port failed"),
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    tracing::info!("Shutting down");
    consensus.shut_down().await;
    Ok(())
}

async fn refresh_certificates(tls: Option<Tls>) {
    let Some(tls) = tls else { return };
    loop {
        tokio::time::sleep(CERTIFICATE_CHECK_INTERVAL).await;
        tls.refresh();
    }
}
