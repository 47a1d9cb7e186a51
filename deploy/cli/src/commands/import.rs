//! `picket import`: follows each master of a running Redis as a replica, and repeats its writes in the cluster.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context as _, bail};
use indicatif::ProgressBar;
use picket_proto::number::parse_u64;
use picket_proto::resp::Frame;
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::Context;
use crate::connection::secret;
use crate::data::{self, Link, Login, Writer};
use crate::output::count;
use crate::reshape::{Cluster, progress_bar};

/// A master drops a replica that stays silent.
const ACKNOWLEDGE_EVERY: Duration = Duration::from_millis(250);

#[derive(clap::Args)]
pub struct Options {
    /// The Redis or Valkey master to copy, or any node of its cluster, as HOST:PORT
    #[arg(value_parser = host_and_port)]
    source: (String, u16),

    /// The source's ACL user to act as
    #[arg(long, default_value = "default")]
    source_user: String,

    /// A file that holds that user's password; or set PICKET_SOURCE_PASSWORD
    #[arg(long, value_name = "FILE")]
    source_password_file: Option<PathBuf>,

    /// Stop as soon as the copy has caught up, in place of following until Ctrl-C
    #[arg(long)]
    once: bool,

    /// Import into a cluster that holds keys, overwriting those of the same names
    #[arg(long)]
    replace: bool,

    /// Say what would be copied, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    login: Login,
}

fn host_and_port(text: &str) -> anyhow::Result<(String, u16)> {
    let (host, port) = text.rsplit_once(':').context("expected HOST:PORT")?;
    Ok((host.trim_matches(['[', ']']).to_owned(), port.parse()?))
}

struct Import<'a> {
    options: &'a Options,
    context: &'a Context,
    masters: BTreeSet<(String, u16)>,
    /// How many masters' snapshots are not yet copied.
    copying: AtomicUsize,
    bar: ProgressBar,
    cut_over: watch::Sender<bool>,
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let (topology, masters) =
        (Cluster::follow(context).await?.require_served()?, find_masters(&options, context).await?);
    let mut writers = Vec::new();
    for _ in &masters {
        writers.push(Writer::open(&topology, &options.login, context).await?);
    }
    if !options.replace {
        writers[0].require_empty().await?;
    }
    let names: Vec<String> = masters.iter().map(|(host, port)| format!("{host}:{port}")).collect();
    if options.dry_run {
        context.output.result(
            &json!({ "masters": names, "dry_run": true }),
            format_args!("Would copy {}.", names.join(", ")),
        );
        return Ok(());
    }

    let (bar, cut_over) =
        (progress_bar("{spinner} {pos} keys and writes copied, {elapsed}"), watch::Sender::new(options.once));
    let import = Import { options: &options, context, copying: masters.len().into(), masters, bar, cut_over };
    let following = futures_util::future::try_join_all(
        import.masters.iter().zip(writers).map(|(master, writer)| import.follow(master, writer)),
    );
    let keys: u64 = tokio::select! {
        keys = following => keys?.into_iter().sum(),
        error = import.await_interrupts() => return error,
    };
    import.bar.finish_and_clear();
    let text = format!(
        "Copied {}, and every write until now. Point the applications at Picket.",
        count(keys as usize, "key")
    );
    context.output.result(&json!({ "masters": names, "keys": keys }), text);
    Ok(())
}

async fn connect(options: &Options, (host, port): &(String, u16), context: &Context) -> anyhow::Result<Link> {
    let password = secret(options.source_password_file.as_deref(), "PICKET_SOURCE_PASSWORD")?;
    let login = password.as_deref().map(|password| (options.source_user.as_str(), password));
    Link::open(host, *port, None, login, context.connection.patience()).await
}

async fn find_masters(options: &Options, context: &Context) -> anyhow::Result<BTreeSet<(String, u16)>> {
    let mut link = connect(options, &options.source, context).await?;
    if link.info("cluster_enabled").await? != "1" {
        return Ok([options.source.clone()].into());
    }
    let master = |range: &Frame| {
        let [host, port, ..] = range.as_list()?.get(2)?.as_list()? else { return None };
        let host = host.as_str().filter(|host| !host.is_empty()).unwrap_or(&options.source.0);
        Some((host.to_owned(), u16::try_from(port.as_integer()?).ok()?))
    };
    let masters: Option<BTreeSet<_>> =
        link.call(&["CLUSTER", "SLOTS"]).await?.as_list().unwrap_or_default().iter().map(master).collect();
    masters.filter(|masters| !masters.is_empty()).context("the source cluster lists no masters")
}

impl Import<'_> {
    /// The first Ctrl-C asks for the cut-over, and the second gives up.
    async fn await_interrupts(&self) -> anyhow::Result<()> {
        let mut interrupts = signal(SignalKind::interrupt())?;
        while interrupts.recv().await.is_some() && !self.cut_over.send_replace(true) {
            self.context.output.progress("Catching up for the cut-over. Ctrl-C again gives up.");
        }
        bail!("interrupted; the copy is incomplete")
    }

    /// Gives the number of keys in the master's snapshot.
    async fn follow(&self, master: &(String, u16), mut writer: Writer) -> anyhow::Result<u64> {
        let (mut link, mut file) =
            (connect(self.options, master, self.context).await?, tempfile::NamedTempFile::new()?);
        let mut offset = data::download(&mut link, file.as_file_mut(), false, &ProgressBar::hidden()).await?;
        let keys = tokio::select! {
            keys = data::load(file.path(), Some(&mut writer), &self.bar) => keys?,
            Err(error) = keep_alive(&mut link, offset) => return Err(error),
        };
        drop(file);
        if self.copying.fetch_sub(1, Relaxed) == 1 && !self.options.once {
            self.context.output.progress("The data is copied, and writes are being followed. To cut over, stop the writers, then press Ctrl-C.");
        }

        let (mut db, mut goal, mut acknowledged_at) = (0, None, Instant::now());
        loop {
            while let Some((frame, len)) = link.buffered_frame()? {
                self.repeat(&frame, &mut db, &mut writer).await?;
                offset += len as u64;
            }
            writer.flush().await?;
            if goal.is_none() && *self.cut_over.borrow() {
                goal = Some(
                    connect(self.options, master, self.context)
                        .await?
                        .info("master_repl_offset")
                        .await?
                        .parse::<u64>()?,
                );
            }
            if goal.is_some_and(|goal| offset >= goal) {
                return Ok(keys);
            }
            if acknowledged_at.elapsed() >= ACKNOWLEDGE_EVERY {
                acknowledged_at = Instant::now();
                acknowledge(&mut link, offset).await?;
            }
            timeout(ACKNOWLEDGE_EVERY, link.receive()).await.unwrap_or(Ok(()))?;
        }
    }

    async fn repeat(&self, frame: &Frame, db: &mut usize, writer: &mut Writer) -> anyhow::Result<()> {
        let command: Vec<Vec<u8>> = frame
            .as_list()
            .unwrap_or_default()
            .iter()
            .filter_map(Frame::as_bytes)
            .map(<[u8]>::to_vec)
            .collect();
        match (command.first().map(|name| name.to_ascii_lowercase()).as_deref(), command.get(1)) {
            // Nobody reads the cluster before the cut-over, so transactions need not stay whole.
            (
                None
                | Some(b"ping" | b"replconf" | b"multi" | b"exec" | b"publish" | b"spublish" | b"script"),
                _,
            ) => {}
            (Some(b"select"), Some(index)) => {
                *db = parse_u64(index).context("the source selected no database")? as usize
            }
            (Some(b"flushall" | b"flushdb"), _) if self.masters.len() > 1 => {
                bail!("a shard of the source was flushed; import again")
            }
            _ => {
                writer.write(*db, &command).await?;
                self.bar.inc(1);
            }
        }
        Ok(())
    }
}

async fn acknowledge(link: &mut Link, offset: u64) -> anyhow::Result<()> {
    link.send(&["REPLCONF", "ACK", &offset.to_string()]).await
}

async fn keep_alive(link: &mut Link, offset: u64) -> anyhow::Result<()> {
    loop {
        acknowledge(link, offset).await?;
        tokio::time::sleep(ACKNOWLEDGE_EVERY).await;
    }
}
