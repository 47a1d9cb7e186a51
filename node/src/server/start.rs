//! From the command line to a running executor.

use anyhow::{Context, anyhow};
use picket_commands::Db;
use picket_keyspace::Layout;
use picket_proto::config::Loaded;
use picket_proto::tls::Tls;
use picket_proto::{VERSION, logging};

use super::{Clock, Server, process, shutdown};
use crate::config::{self, Config};
use crate::diagnostics::stats::Stats;
use crate::hooks;
use crate::memory::Memory;
use crate::net::Net;
use crate::replication::Replication;
use crate::table::Table;

/// Runs the node on this thread until it is shut down.
pub fn run() -> anyhow::Result<()> {
    let mut loaded = config::SCHEMA.load_or_exit();
    let config = &mut loaded.config;
    config.server.dir =
        process::enter_dir(&config.server.dir).with_context(|| format!("dir {}", config.server.dir))?;
    logging::init(&config.log).context("logfile")?;
    loaded.log_warnings();

    let mut server = Server::new(loaded)?;
    let tls = server.tls.clone().map(|tls| (server.config.tls.port, tls));
    server.net.listen(&server.config.net, tls)?;
    shutdown::on_signals(&server).context("signals")?;
    config::apply_to_core(&mut server);
    hooks::start(&mut server)?;
    if let Some(path) = &server.config.server.pid_file
        && let Err(error) = std::fs::write(path, format!("{}\n", std::process::id()))
    {
        tracing::warn!("Cannot write pidfile {path}: {error}");
    }
    let Config { net, .. } = &server.config;
    tracing::info!(
        port = net.port,
        io_threads = net.io_threads,
        "Picket {VERSION} is ready to accept connections"
    );
    loop {
        server.turn();
    }
}

impl Server {
    fn new(Loaded { mut config, file, inert }: Loaded<Config>) -> anyhow::Result<Self> {
        let room = picket_proto::process::room_for_clients();
        if room < config.clients.max_clients {
            tracing::warn!("maxclients is lowered to {room}, to fit the limit on open files");
            config.clients.max_clients = room;
        }
        process::pin_executor(&config.server).context("server-cpulist or bio-cpulist")?;
        config.net.choose_io_threads();
        let (layout, databases) = if config.server.cluster_enabled {
            (Layout::PerSlot, config.server.cluster_databases)
        } else {
            (Layout::Single, config.server.databases)
        };
        let table: &'static Table =
            Box::leak(Box::new(Table::build(&config.renames).map_err(|cause| anyhow!(cause))?));
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        runtime.worker_threads(1).thread_name("control").on_thread_start(process::pin_background_thread);
        let runtime = Box::leak(Box::new(runtime.enable_all().build()?)).handle().clone();
        let clock = Clock::default();
        Ok(Self {
            db: Db::new(layout, databases),
            clients: Default::default(),
            gates: Default::default(),
            net: Net::start(&config.net, table, layout)?,
            coalescer: Default::default(),
            table,
            dispatch: Default::default(),
            modes_just_set: Default::default(),
            effects: Default::default(),
            journal: Default::default(),

            config_file: file,
            inert_config: inert,
            tls: Tls::load(&config.tls)?,
            runtime,
            run_id: hex::encode(rand::random::<[u8; 20]>()),
            started_at: clock.now(),
            machine_memory: process::machine_memory(),

            acl: crate::acl::Acl::new(table),
            scripting: Default::default(),
            blocking: Default::default(),
            memory: Memory::new(clock.now()),
            cluster: None,
            migrations: Default::default(),
            pauses: Default::default(),
            persistence: Default::default(),
            replication: Replication::new(&config.replication, clock.now()),
            pubsub: Default::default(),
            tracking: Default::default(),
            watchers: Default::default(),

            stats: Stats::new(table),
            command_logs: Default::default(),
            latency: Default::default(),
            monitors: Default::default(),

            schedule: super::turn::Schedule::new(clock.now()),
            stopping: None,
            clock,
            config,
        })
    }
}
