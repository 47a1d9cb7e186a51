//! Data on disk: snapshots, the append-only file, and loading either.
//!
//! The executor only encodes. Every read, write and sync of a file happens on another thread, except
//! where a command promises to block, as `SAVE` does.

mod aof;
mod commands;
mod dump;
pub mod files;
mod loading;
mod migrate;
mod save;
mod settings;
pub mod snapshot;

use std::path::{Path, PathBuf};

pub use aof::{gate_reply, log_position, propagate, sync_up_to, synced_offset};
pub use commands::COMMANDS;
pub use dump::COMMANDS as KEY_COMMANDS;
pub use loading::{Loaded, cancel_load, load};
use picket_commands::{Error, Flag, Flags};
pub use settings::{DIRECTIVES, Settings};
pub use snapshot::{SnapshotStream, Spool, export};

use crate::config::Config;
use crate::dispatch::Admission;
use crate::info::Info;
use crate::server::Server;
use crate::server::shutdown::Request as ShutdownRequest;

#[derive(Default)]
pub struct Persistence {
    aof: aof::Aof,
    exports: Vec<snapshot::Job<()>>,
    loading: loading::State,
    lock: Option<files::DirectoryLock>,
    migrate_links: migrate::Links,
    saves: save::Saves,
}

impl Persistence {
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.loading.is_loading()
    }

    /// Whether what is loading is the node's own files, so that it does not know yet what it holds.
    pub fn is_starting(&self) -> bool {
        self.loading.is_recovering()
    }

    /// Whether the files that it started from held every write that its previous run had acknowledged.
    pub fn recovered_intact(&self) -> bool {
        self.loading.is_intact
    }

    /// The writes that wait in memory for the append-only file.
    pub fn unlogged_bytes(&self) -> u64 {
        self.aof.unwritten()
    }

    /// The writes, and the parts of snapshots, that wait in memory for the disk or a replica.
    pub fn buffer_bytes(&self) -> usize {
        let exports: u64 = self.exports.iter().map(snapshot::Job::buffer_bytes).sum();
        (self.aof.unwritten() + self.aof.rewrite_buffer_bytes() + self.saves.buffer_bytes() + exports)
            as usize
    }

    /// Whether the effects of commands are needed, for the AOF.
    pub fn wants_effects(&self) -> bool {
        self.aof.is_on()
    }
}

fn in_dir(server: &Server, name: &str) -> PathBuf {
    Path::new(&server.config.server.dir).join(name)
}

pub fn start(server: &mut Server) -> anyhow::Result<()> {
    let _runtime = server.runtime.enter();
    // With a handler in place, a write past the limit on file size fails like one to a full disk.
    drop(tokio::signal::unix::signal(tokio::signal::unix::SignalKind::from_raw(libc::SIGXFSZ))?);
    lock_directory(server)?;
    files::remove_temporaries(Path::new(&server.config.server.dir));
    files::remove_temporaries(&aof::location(server).directory);
    loading::recover(server)
}

fn lock_directory(server: &mut Server) -> anyhow::Result<()> {
    let directory = Path::new(&server.config.server.dir);
    if server.persistence.lock.as_ref().is_none_or(|lock| lock.directory() != directory) {
        server.persistence.lock = Some(files::DirectoryLock::acquire(directory)?);
    }
    Ok(())
}

pub fn config_changed(server: &mut Server, old: &Config) -> Result<(), String> {
    let has_moved = server.config.server.dir != old.server.dir;
    if has_moved {
        lock_directory(server).map_err(|error| format!("{error:#}"))?;
    }
    let is_switched = server.config.persistence.append_only != old.persistence.append_only;
    if (has_moved || is_switched) && !server.persistence.is_starting() {
        aof::restart(server);
    }
    Ok(())
}

/// Refuses what cannot be done while loading, or while the disk fails.
#[inline]
pub fn admit(server: &Server, flags: Flags) -> Result<Admission, Error> {
    if server.persistence.is_loading() && !flags.has(Flag::Loading) {
        return Err(Error::new("LOADING Redis is loading the dataset in memory"));
    }
    if !flags.has(Flag::Write) {
        return Ok(Admission::Run);
    }
    check_writable(server)?;
    Ok(if server.persistence.aof.is_far_behind() { Admission::Park } else { Admission::Run })
}

/// Fails while the disk does.
#[inline]
pub fn check_writable(server: &Server) -> Result<(), Error> {
    save::check_writable(server)?;
    server.persistence.aof.check_writable()
}

pub fn tick(server: &mut Server) {
    loading::log_progress(server);
    server.persistence.migrate_links.close_idle(server.clock.now());
    if !server.persistence.is_loading() {
        save::tick(server);
    }
    aof::tick(server);
}

/// Comes after everything else that can write in a turn.
pub fn before_flush(server: &mut Server) {
    server.settle();
    save::start_if_due(server);
    aof::end_turn(server);
}

pub fn after_flush(server: &mut Server) {
    save::advance(server);
    aof::advance_rewrite(server);
    snapshot::advance_exports(server);
}

pub fn stop(server: &mut Server, request: ShutdownRequest) -> Result<(), String> {
    // What is half loaded must not replace the files.
    if server.persistence.is_starting() {
        return Ok(());
    }
    save::cancel(server);
    let is_mid_script = server.dispatch.busy.is_some();
    let logged =
        aof::finish(server, !is_mid_script).map_err(|error| format!("cannot complete the AOF: {error}"));
    let saves = request.save.unwrap_or(!server.config.persistence.save_points.is_empty());
    let saved = if saves {
        save::now(server).map_err(|error| format!("cannot save a snapshot: {error}"))
    } else {
        Ok(())
    };
    logged.and(saved)?;
    if server.is_cluster() && !is_mid_script && (saves || server.persistence.aof.is_on()) {
        loading::note_clean_stop(server);
    }
    Ok(())
}

pub fn info(server: &Server, info: &mut Info) {
    loading::info(server, info);
    save::info(server, info);
    aof::info(server, info);
}

pub fn info_memory(server: &Server, info: &mut Info) {
    info.field("mem_aof_buffer", server.persistence.unlogged_bytes());
}

pub fn info_stats(server: &Server, info: &mut Info) {
    info.field("migrate_cached_sockets", server.persistence.migrate_links.len());
}

fn status(is_ok: bool) -> &'static str {
    if is_ok { "ok" } else { "err" }
}

/// Whole seconds, or -1.
fn seconds(duration: Option<std::time::Duration>) -> i64 {
    duration.map_or(-1, |duration| duration.as_secs() as i64)
}
