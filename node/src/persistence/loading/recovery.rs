//! Start-up: which files to load, and what to do when they are damaged.

use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::{fs, io};

use anyhow::Context;
use picket_rdb::aof::Manifest;
use picket_rdb::{Cause, Error};

use super::replay::{Applier, Files, Reached, Replay};
use super::{Progress, in_background};
use crate::hooks;
use crate::persistence::settings::SyncPolicy;
use crate::persistence::{aof, files, in_dir, save};
use crate::server::Server;

/// An empty file that a cluster node leaves when it stops with all its data on disk.
const CLEAN_STOP_FILE: &str = "stopped-cleanly";

pub fn note_clean_stop(server: &Server) {
    if let Err(error) = fs::write(in_dir(server, CLEAN_STOP_FILE), "") {
        tracing::warn!("Cannot write {CLEAN_STOP_FILE}: {error}");
    }
}

/// The note holds for one start only.
fn take_clean_stop_note(server: &Server) -> bool {
    let path = in_dir(server, CLEAN_STOP_FILE);
    fs::remove_file(&path).and_then(|()| files::sync_directory(files::directory_of(&path))).is_ok()
}

fn snapshot_path(server: &Server) -> PathBuf {
    in_dir(server, &server.config.persistence.rdb_file)
}

/// Where Redis kept its AOF before it had several parts.
fn single_aof_path(server: &Server) -> PathBuf {
    in_dir(server, &server.config.persistence.aof_prefix)
}

fn aof_parts(server: &Server) -> Result<Files, Error> {
    let location = aof::location(server);
    Ok(Files::Log(Manifest::read(&location.manifest())?.parts().map(|part| location.path(part)).collect()))
}

/// A file that cannot be looked at counts as there, so that trying to read it says why.
fn may_exist(path: &Path) -> bool {
    path.try_exists().unwrap_or(true)
}

pub fn recover(server: &mut Server) -> anyhow::Result<()> {
    let wants_aof = server.config.persistence.append_only;
    let has_manifest = wants_aof && may_exist(&aof::location(server).manifest());
    if wants_aof && !has_manifest {
        keep_unlisted_parts(server).context("cannot set aside an AOF that has no manifest")?;
    }
    let files = if has_manifest {
        match aof_parts(server) {
            Ok(files) => files,
            Err(error) => return conclude(server, Err(error), None),
        }
    } else if wants_aof && may_exist(&single_aof_path(server)) {
        Files::Log(vec![single_aof_path(server)])
    } else if may_exist(&snapshot_path(server)) {
        Files::Snapshot(snapshot_path(server))
    } else {
        return conclude(server, Ok(None), None);
    };

    let (replay, applier, executor) =
        (Replay::new(server, files.clone()), Applier::new(server), server.handle());
    let read = move |progress: &Progress| {
        replay.run(progress, &mut |step| {
            let (report, outcome) = mpsc::channel();
            executor.run(move |server| drop(report.send(applier.apply(server, step))));
            outcome.recv().unwrap_or_else(|_| Err(Cause::Refused("the node is stopping".into()).at(0)))
        })
    };
    let (size, started_at) = (files.size(), server.clock.now());
    tracing::info!("Loading {} from disk", picket_proto::number::human_size(size));
    let done = move |server: &mut Server, outcome| {
        applier.close(server);
        if let Err(error) = conclude(server, outcome, has_manifest.then(|| files.size())) {
            tracing::error!("Cannot start: {error:#}");
            std::process::exit(1);
        }
        let (keys, took) = (server.db.keyspace().total_len(), server.clock.now() - started_at);
        tracing::info!("DB loaded from disk: {keys} keys in {:.3} seconds", took.as_secs_f64());
    };
    Ok(in_background(server, true, Some(size), read, done)?)
}

/// They are left by a crash during the first rewrite. But if the manifest was lost, they are the data.
fn keep_unlisted_parts(server: &Server) -> io::Result<()> {
    let location = aof::location(server);
    if location.has_parts() {
        let aside = files::aside(&location.directory, "unlisted");
        tracing::warn!(
            "The AOF has no manifest, so it is not loaded. Its files are now in {}",
            aside.display()
        );
        fs::rename(&location.directory, aside)?;
    }
    Ok(())
}

/// `aof_size` is given if the files were a multi-part AOF, which can be continued.
fn conclude(
    server: &mut Server,
    outcome: Result<Reached, Error>,
    mut aof_size: Option<u64>,
) -> anyhow::Result<()> {
    let reached = match outcome {
        Ok(reached) => reached,
        Err(error) if hooks::can_sync_afresh(server) && !matches!(error.cause, Cause::Refused(_)) => {
            tracing::error!("{error}. This replica sets its files aside and will sync afresh");
            set_files_aside(server).context("cannot set the damaged files aside")?;
            server.db.replace_keyspace(server.db.keyspace().empty_like());
            aof_size = None;
            None
        }
        Err(error) => {
            anyhow::bail!("{error}. Nothing was changed; `picket inspect --repair` can salvage what is good")
        }
    };
    let syncs_every_write = aof_size.is_some() && server.config.persistence.sync == SyncPolicy::Always;
    server.persistence.loading.is_intact =
        (take_clean_stop_note(server) || syncs_every_write) && reached.is_some();
    hooks::recovered(server, reached);
    save::mark_clean(server);
    match aof_size {
        _ if !server.config.persistence.append_only => Ok(()),
        Some(size) => aof::resume(server, size),
        None => aof::create(server),
    }
    .context("cannot open the AOF")
}

/// All of them, since an older file that remained would be loaded at the next start.
fn set_files_aside(server: &Server) -> io::Result<()> {
    for path in [aof::location(server).directory, single_aof_path(server), snapshot_path(server)] {
        if path.try_exists()? {
            fs::rename(&path, files::aside(&path, "damaged"))?;
        }
    }
    Ok(())
}

/// Loads with nothing else in between.
fn reload(server: &mut Server, files: Files) -> Result<(), Error> {
    let (replay, applier) = (Replay::new(server, files), Applier::new(server));
    let outcome = replay.run(&Progress::default(), &mut |step| applier.apply(server, step));
    applier.close(server);
    save::mark_clean(server);
    outcome.map(drop)
}

pub fn reload_snapshot(server: &mut Server) -> Result<(), Error> {
    reload(server, Files::Snapshot(snapshot_path(server)))
}

pub fn reload_aof(server: &mut Server) -> Result<(), Error> {
    let parts = aof_parts(server)?;
    server.db.replace_keyspace(server.db.keyspace().empty_like());
    reload(server, parts)
}
