//! `picket up`: a whole cluster on loopback, supervised until a signal stops it.

mod layout;
mod supervisor;
mod tether;

use std::fmt;
use std::future::pending;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context as _;
use picket_control::transport::{self, Security};
use picket_control::{Address, Sentinels, client::Report, files};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::sleep;

use self::layout::{DEFAULT_DIR, Layout, Role};
use self::supervisor::Supervisor;
pub use self::tether::{TETHER, Tether};
use crate::Context;
use crate::output::{Output, count};

const POLL_PAUSE: Duration = Duration::from_millis(50);
const USUAL_START: Duration = Duration::from_secs(15);
/// Long enough for someone who killed a master to watch the failover.
const RESTART_PAUSE: Duration = Duration::from_secs(5);

#[derive(clap::Args)]
pub struct Options {
    /// The number of shards in a new cluster [default: 3]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=100))]
    shards: Option<u16>,

    /// The number of replicas of each shard in a new cluster [default: 1]
    #[arg(long, value_parser = clap::value_parser!(u16).range(..=8))]
    replicas: Option<u16>,

    /// Nodes to start beyond those, to grow onto
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u16).range(..=100))]
    spares: u16,

    /// The proxy's port; the other servers take ports just above it [default: 6379]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..=layout::HIGHEST_PORT))]
    port: Option<u16>,

    /// Where the data and logs are kept. A cluster that is already there is started again
    #[arg(long, default_value = DEFAULT_DIR)]
    dir: PathBuf,
}

/// The sentinels of the cluster in the default directory, or else of one on the default port.
pub fn local_sentinels() -> anyhow::Result<Vec<Address>> {
    Ok(Layout::read(DEFAULT_DIR.as_ref())?.unwrap_or_default().addresses(Role::Sentinel))
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let dir = &options.dir;
    std::fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    let _lock =
        files::lock(&dir.join(layout::FILE)).with_context(|| format!("cannot use {}", dir.display()))?;
    let layout = Layout::choose(&options, Layout::read(dir)?)?;
    check_ports(&layout)?;
    let mut supervisor = Supervisor::new(layout.servers(), dir)?;
    layout.write(dir)?;

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut hangup = signal(SignalKind::hangup())?;
    let mut stop_requested = async || {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    };
    let outcome = tokio::select! {
        failure = serve(&mut supervisor, &layout, &options, &context.output) => failure,
        () = stop_requested() => Ok(()),
    };
    context.output.progress("Stopping, once the data is saved. Ctrl-C again stops at once.");
    tokio::select! {
        () = supervisor.stop() => context.output.progress(format_args!("Stopped. The data is in {}.", dir.display())),
        // Dropping the supervisor kills what is left.
        () = stop_requested() => {}
    }
    outcome
}

fn check_ports(layout: &Layout) -> anyhow::Result<()> {
    for server in layout.servers() {
        for port in &server.ports {
            transport::bind(&[layout::HOST.into()], *port).with_context(|| {
                format!(
                    "{} needs port {port}; stop what is using it, or choose other ports with --port",
                    server.name
                )
            })?;
        }
    }
    Ok(())
}

/// Returns only on failure.
async fn serve(
    supervisor: &mut Supervisor,
    layout: &Layout,
    options: &Options,
    output: &Output,
) -> anyhow::Result<()> {
    output.progress(format_args!(
        "Starting {} in {}...",
        count(layout.servers().len(), "server"),
        options.dir.display()
    ));
    supervisor.start_all()?;
    let sentinels = Sentinels::new(&layout.addresses(Role::Sentinel), &Security::default());
    let report = tokio::select! {
        report = wait_until_ready(&sentinels, layout) => report,
        never = explain_delay(options, output) => never,
        exit = supervisor.next_exit() => anyhow::bail!("{}. Its log ends:\n{}", exit.description, exit.log_tail),
    };
    announce(&report, layout, output);

    let restart_dead_servers = async {
        loop {
            let exit = supervisor.next_exit().await;
            output.progress(format_args!("{}; starting it again in {RESTART_PAUSE:?}", exit.description));
            sleep(RESTART_PAUSE).await;
            supervisor.start_all()?;
        }
    };
    tokio::select! {
        failure = restart_dead_servers => failure,
        never = show_failovers(&sentinels, report, output) => never,
    }
}

async fn explain_delay<T>(options: &Options, output: &Output) -> T {
    sleep(USUAL_START).await;
    output.progress(format_args!(
        "Not ready yet. See `picket status`, and the logs in {}.",
        options.dir.display()
    ));
    pending().await
}

/// A stored topology is healthy before any node has started, so each node's present run must be in it too.
async fn wait_until_ready(sentinels: &Sentinels, layout: &Layout) -> Report {
    let is_ready = |report: &Report| {
        let answering = report.nodes.iter().filter(|seen| {
            let node = seen.node_id.parse().ok().and_then(|id| report.topology.nodes.get(&id));
            let vitals = seen.vitals.as_ref().filter(|vitals| !vitals.loading);
            node.zip(vitals).is_some_and(|(node, vitals)| node.incarnation == vitals.incarnation)
        });
        report.current
            && report.topology.is_healthy()
            && answering.count() >= layout.addresses(Role::Node).len()
    };
    loop {
        if let Some(report) = sentinels.report(RESTART_PAUSE).await.ok().filter(is_ready)
            && reaches_every_master(layout.port()).await.unwrap_or(false)
        {
            return report;
        }
        sleep(POLL_PAUSE).await;
    }
}

/// Asks the proxy something that every master has to answer.
async fn reaches_every_master(proxy_port: u16) -> std::io::Result<bool> {
    let mut proxy = transport::connect(layout::HOST, proxy_port, None).await?;
    proxy.write_all(b"DBSIZE\r\n").await?;
    // A restarted cluster may have a password, which this command does not know.
    let mut reply = [0; 3];
    proxy.read_exact(&mut reply).await?;
    Ok(matches!(&reply, [b':', ..] | b"-NO"))
}

fn announce(report: &Report, layout: &Layout, output: &Output) {
    let list = |role| layout.addresses(role).iter().map(Address::to_string).collect::<Vec<_>>();
    let (nodes, sentinels, page) = (list(Role::Node), list(Role::Sentinel), layout.status_page());
    let proxy = list(Role::Proxy).concat();
    let text = fmt::from_fn(|f| {
        let shards = count(report.topology.shards.len(), "shard");
        let replicas = count(report.topology.policy.replicas as usize, "replica");
        writeln!(f, "\nPicket is ready: {shards}, each with {replicas}.\n")?;
        writeln!(f, "  Proxy        {proxy}")?;
        writeln!(f, "  Nodes        {}", nodes.join(" "))?;
        writeln!(f, "  Sentinels    {}", sentinels.join(","))?;
        writeln!(f, "  Status page  {page}\n")?;
        writeln!(f, "  Try it:      redis-cli -p {} SET hello world\n", layout.port())?;
        writeln!(f, "Ctrl-C stops it and keeps the data.")
    });
    output.result(
        &json!({ "proxy": proxy, "nodes": nodes, "sentinels": sentinels, "status_page": page }),
        text,
    );
}

async fn show_failovers<T>(sentinels: &Sentinels, report: Report, output: &Output) -> T {
    let mut before = std::sync::Arc::new(report.topology);
    let mut latest = sentinels.follow(before.clone());
    while latest.changed().await.is_ok() {
        let now = latest.borrow_and_update().clone();
        for shard in now.shards.values() {
            let is_new = before.shards.get(&shard.id).is_some_and(|earlier| earlier.master != shard.master);
            if let Some(master) = now.nodes.get(&shard.master).filter(|_| is_new) {
                output.progress(format_args!("{} is now served by {}", shard.id, master.address));
            }
        }
        before = now;
    }
    pending().await
}
