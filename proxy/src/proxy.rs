//! What all sessions share, and the listener that starts them.

use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use picket_control::Sentinels;
use picket_control::transport::{self, Security};
use picket_proto::tls::Tls;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::config::Config;
use crate::registry::Registry;
use crate::routes::Routes;
use crate::scripts::Scripts;
use crate::table::Table;
use crate::upstream::{Dialer, Pool};
use crate::{coalescing, monitoring, session};

const UPKEEP_EVERY: Duration = Duration::from_secs(1);

/// How long requests that are under way get to finish after a signal.
const STOP_WITHIN: Duration = Duration::from_secs(3);

pub struct Proxy {
    pub config: Config,
    pub routes: watch::Receiver<Arc<Routes>>,
    pub pool: Pool,
    pub registry: Registry,
    pub scripts: Scripts,
    /// Learnt from a node when the first client has logged in, and again when nodes restart.
    pub table: Mutex<Option<Arc<Table>>>,
    pub commands: AtomicU64,
    pub started_at: Instant,
}

/// A panic aborts the process, so no lock is ever left half-way through a change.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn run(mut config: Config) -> anyhow::Result<()> {
    anyhow::ensure!(!config.sentinels.is_empty(), "'sentinels' must be set");
    anyhow::ensure!(
        config.port != 0 || config.tls.port != 0,
        "there is nowhere to listen: set 'port' or 'tls-port'"
    );
    config.max_clients = config.max_clients.min(picket_proto::process::room_for_clients() / 2);
    if config.threads == 0 {
        config.threads = std::thread::available_parallelism().map_or(1, usize::from).min(8);
    }
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    if config.threads > 1 {
        runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(config.threads);
    }
    let period = Duration::from_micros(config.coalescing_micros);
    runtime.on_thread_park(move || coalescing::let_requests_gather(period));
    runtime.enable_all().build()?.block_on(serve(config))
}

async fn serve(config: Config) -> anyhow::Result<()> {
    let tls = Tls::load(&config.tls)?;
    let secret = config.cluster_secret.as_deref().map(Into::into);
    let security = Security {
        secret,
        tls: tls.clone().filter(|_| config.tls.cluster),
        protected: config.protected_mode,
    };
    let mut topology = Sentinels::new(&config.sentinels, &security).follow(Arc::default());
    let (publish, routes) = watch::channel(Arc::new(Routes::default()));
    let dialer = Dialer {
        tls: security.tls,
        routes: routes.clone(),
        timeout: config.node_timeout,
        gathers: config.threads > 1,
    };
    let proxy = Arc::new(Proxy {
        routes,
        pool: Pool::new(dialer, config.allow_cross_slot),
        registry: Registry::default(),
        scripts: Scripts::default(),
        table: Mutex::default(),
        commands: AtomicU64::default(),
        started_at: Instant::now(),
        config,
    });

    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let config = &proxy.config;
    for (port, tls) in
        [(config.port, None), (config.tls.port, tls.clone())].into_iter().filter(|(port, _)| *port != 0)
    {
        let (mut connections, proxy) =
            (transport::accept(transport::bind(&config.bind, port)?, tls)?, proxy.clone());
        tokio::spawn(async move {
            while let Some(connection) = connections.recv().await {
                tokio::spawn(session::run(proxy.clone(), connection));
            }
        });
    }
    monitoring::start(&proxy)?;
    tracing::info!(port = config.port, "Picket {} is ready to accept connections", picket_proto::VERSION);

    let mut upkeep = tokio::time::interval(UPKEEP_EVERY);
    loop {
        tokio::select! {
            Ok(()) = topology.changed() => {
                let routes = Arc::new(Routes::new(&topology.borrow_and_update()));
                // A node that has restarted may be of a newer release, with more commands.
                if !publish.send_replace(routes.clone()).has_processes_of(&routes) {
                    *lock(&proxy.table) = None;
                }
            }
            _ = upkeep.tick() => {
                proxy.pool.close_unused();
                tls.iter().for_each(Tls::refresh);
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    tracing::info!("Stopping once the requests under way are answered");
    proxy.registry.close_all(STOP_WITHIN).await;
    Ok(())
}
