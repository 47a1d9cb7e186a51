//! `picket backup` and `picket restore`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context as _, bail, ensure};
use indicatif::ProgressBar;
use picket_control::Topology;
use picket_control::topology::SlotSet;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::Context;
use crate::data::{self, Link, Login, Writer};
use crate::exit::Refused;
use crate::output::count;
use crate::reshape::{Cluster, progress_bar};

const MANIFEST: &str = "backup.json";
const VERSION: u32 = 1;

/// Written last, so a backup that has one is whole.
#[derive(Serialize, Deserialize)]
struct Manifest {
    version: u32,
    files: Vec<String>,
}

#[derive(clap::Args)]
pub struct Backup {
    /// A new or empty directory
    dir: PathBuf,

    #[command(flatten)]
    login: Login,
}

#[derive(clap::Args)]
pub struct Restore {
    /// A directory that `picket backup` wrote, or one RDB file of Picket, Redis or Valkey
    source: PathBuf,

    /// Restore into a cluster that holds keys, overwriting those of the same names
    #[arg(long)]
    replace: bool,

    /// Check the files, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    login: Login,
}

pub async fn backup(Backup { dir, login }: Backup, context: &Context) -> anyhow::Result<()> {
    let cluster = Cluster::follow(context).await?;
    let topology = cluster.require_served()?;
    let before = settled_layout(&topology)
        .ok_or_else(|| Refused("slots are moving; try again when they have".into()))?;
    fs::create_dir_all(&dir).with_context(|| dir.display().to_string())?;
    if dir.read_dir()?.next().is_some() {
        bail!(Refused(format!("{} is not empty", dir.display())));
    }

    let (bar, mut files, mut keys) = (progress_bar("{spinner} {bytes} saved, {elapsed}"), Vec::new(), 0);
    for shard in topology.shards.values().filter(|shard| !shard.slots.is_empty()) {
        let name = format!("{}.rdb", shard.id);
        let (mut link, mut file) = (
            Link::to_node(&topology.nodes[&shard.master], &login, context).await?,
            File::create_new(dir.join(&name))?,
        );
        data::download(&mut link, &mut file, true, &bar).await?;
        file.sync_all()?;
        keys += data::load(&dir.join(&name), None, &ProgressBar::hidden()).await?;
        files.push(name);
    }
    bar.finish_and_clear();
    let after = context.connection.sentinels()?.report(context.connection.patience()).await?.topology;
    ensure!(
        settled_layout(&after) == Some(before) && after.migrations == topology.migrations,
        "slots moved meanwhile, so keys may be missing; take the backup again"
    );

    let shards = files.len();
    picket_control::files::replace(
        &dir.join(MANIFEST),
        &serde_json::to_vec(&Manifest { version: VERSION, files })?,
    )?;
    let text =
        format!("Saved {} of {} in {}.", count(keys as usize, "key"), count(shards, "shard"), dir.display());
    context.output.result(&json!({ "keys": keys, "shards": shards }), text);
    Ok(())
}

/// Each shard's slots, unless some are on their way.
fn settled_layout(topology: &Topology) -> Option<Vec<SlotSet>> {
    let is_moving = topology.running_migrations().next().is_some()
        || topology.shards.values().any(|shard| !shard.migrating.is_empty());
    (!is_moving).then(|| topology.shards.values().map(|shard| shard.slots.clone()).collect())
}

pub async fn restore(options: Restore, context: &Context) -> anyhow::Result<()> {
    let (files, bar) = (files_of(&options.source)?, progress_bar("{bar:40} {pos}/{len} keys, {elapsed}"));
    let mut writer =
        Writer::open(&*Cluster::follow(context).await?.require_served()?, &options.login, context).await?;
    if !options.replace {
        writer.require_empty().await?;
    }
    // All are read through first, so that a damaged one leaves the cluster untouched.
    let mut keys = 0;
    for file in &files {
        keys += data::load(file, None, &ProgressBar::hidden())
            .await
            .map_err(|error| Refused(format!("{error:#}")))?;
    }
    bar.set_length(keys);
    for file in files.iter().filter(|_| !options.dry_run) {
        data::load(file, Some(&mut writer), &bar).await?;
    }
    bar.finish_and_clear();
    let text = format!(
        "{} {}.",
        if options.dry_run { "Would restore" } else { "Restored" },
        count(keys as usize, "key")
    );
    context.output.result(&json!({ "keys": keys, "dry_run": options.dry_run }), text);
    Ok(())
}

fn files_of(source: &Path) -> anyhow::Result<Vec<PathBuf>> {
    if !source.is_dir() {
        return Ok(vec![source.to_owned()]);
    }
    let path = source.join(MANIFEST);
    let text = picket_proto::config::read_text(&path)
        .map_err(|error| Refused(format!("this is no whole backup: {}: {error}", path.display())))?;
    let manifest: Manifest = serde_json::from_str(&text).with_context(|| path.display().to_string())?;
    if manifest.version != VERSION {
        bail!(Refused(format!(
            "the backup is of version {}, and this release reads {VERSION}",
            manifest.version
        )));
    }
    Ok(manifest.files.iter().map(|name| source.join(name)).collect())
}
