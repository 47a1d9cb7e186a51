//! The snapshot file: saving it on demand, at save points and after a flush.

use std::io;
use std::time::{Duration, Instant};

use picket_commands::Error;

use super::snapshot::{Job, Progress};
use super::{files, in_dir, seconds, status};
use crate::info::Info;
use crate::server::Server;

const RETRY_INTERVAL: Duration = Duration::from_secs(5);

const FAILING: Error = Error::new(
    "MISCONF Picket is configured to save RDB snapshots, but it's currently unable to persist to disk. \
     Writes are refused until a save works, because of stop-writes-on-bgsave-error. The log has the cause.",
);

#[derive(Default)]
pub struct Saves {
    running: Option<Running>,
    pub is_scheduled: bool,
    /// `Db::changes` and `Db::full_flushes` when the data was last as on disk.
    saved_changes: u64,
    seen_flushes: u64,
    /// Unix time.
    pub saved_at: Duration,
    failed_at: Option<Instant>,
    last_took: Option<Duration>,
    count: u64,
}

struct Running {
    job: Job<()>,
    changes: u64,
    started_at: Instant,
}

impl Saves {
    pub fn is_running(&self) -> bool {
        self.running.is_some()
    }

    pub fn buffer_bytes(&self) -> u64 {
        self.running.as_ref().map_or(0, |running| running.job.buffer_bytes())
    }
}

/// The data was just read from disk.
pub fn mark_clean(server: &mut Server) {
    let saves = &mut server.persistence.saves;
    (saves.saved_changes, saves.seen_flushes) = (server.db.changes(), server.db.full_flushes());
    saves.saved_at = server.clock.unix();
}

/// The data was replaced with what is not on disk.
pub fn mark_unsaved(server: &mut Server) {
    server.persistence.saves.is_scheduled |= !server.config.persistence.save_points.is_empty();
}

fn start_job(server: &mut Server) -> io::Result<Job<()>> {
    let path = in_dir(server, &server.config.persistence.rdb_file);
    Job::start(server, server.config.persistence.dialect, move |packing| {
        files::publish(packing.into_file(files::directory_of(&path))?.into_temp_path(), &path)
    })
}

pub fn in_background(server: &mut Server) -> io::Result<()> {
    server.persistence.saves.is_scheduled = false;
    let job = start_job(server).inspect_err(|error| record_failure(server, error))?;
    tracing::info!("Background saving started");
    server.persistence.saves.running =
        Some(Running { job, changes: server.db.changes(), started_at: server.clock.now() });
    Ok(())
}

/// Saves with nothing else in between, in place of any background save.
pub fn now(server: &mut Server) -> io::Result<()> {
    cancel(server);
    let saved = start_job(server).and_then(|job| job.complete(server.db.keyspace_mut()));
    match &saved {
        Ok(()) => record_success(server, server.db.changes()),
        Err(error) => record_failure(server, error),
    }
    saved
}

/// Waits for the thread, so that it cannot put its file over a later one.
pub fn cancel(server: &mut Server) {
    server.persistence.saves.is_scheduled = false;
    if let Some(Running { job, changes, .. }) = server.persistence.saves.running.take() {
        match job.cancel(server.db.keyspace_mut())() {
            Ok(()) => record_success(server, changes),
            Err(_) => tracing::info!("Background saving was cancelled"),
        }
    }
}

fn record_success(server: &mut Server, changes: u64) {
    tracing::info!("DB saved on disk");
    let saves = &mut server.persistence.saves;
    (saves.saved_changes, saves.saved_at, saves.failed_at) = (changes, server.clock.unix(), None);
    saves.count += 1;
}

fn record_failure(server: &mut Server, error: &io::Error) {
    tracing::error!("Cannot save {}: {error}", server.config.persistence.rdb_file);
    server.persistence.saves.failed_at = Some(server.clock.now());
}

pub fn advance(server: &mut Server) {
    let saves = &mut server.persistence.saves;
    let Some(Running { job, changes, started_at }) = &mut saves.running else { return };
    match job.advance(server.db.keyspace_mut()) {
        Progress::Walking => server.wake_soon(),
        Progress::Waiting => {}
        Progress::Ended(outcome) => {
            let changes = *changes;
            (saves.last_took, saves.running) = (Some(server.clock.now() - *started_at), None);
            match outcome {
                Ok(()) => record_success(server, changes),
                Err(error) => record_failure(server, &error),
            }
        }
    }
}

fn stops_writes(server: &Server) -> bool {
    let settings = &server.config.persistence;
    server.persistence.saves.failed_at.is_some()
        && settings.stop_writes_on_save_error
        && !settings.save_points.is_empty()
}

#[inline]
pub fn check_writable(server: &Server) -> Result<(), Error> {
    if stops_writes(server) { Err(FAILING) } else { Ok(()) }
}

fn unsaved_changes(server: &Server) -> u64 {
    server.db.changes() - server.persistence.saves.saved_changes
}

pub fn tick(server: &mut Server) {
    let saves = &server.persistence.saves;
    if saves.is_running() || saves.failed_at.is_some_and(|at| server.clock.now() - at < RETRY_INTERVAL) {
        return;
    }
    let (changes, age) =
        (unsaved_changes(server), server.clock.unix().saturating_sub(saves.saved_at).as_secs());
    let mut points = server.config.persistence.save_points.iter();
    // While writes are refused no save point may ever come, so a save is tried without one.
    if stops_writes(server) || points.any(|point| changes >= point.changes && age >= point.seconds) {
        server.persistence.saves.is_scheduled = true;
    }
}

pub fn start_if_due(server: &mut Server) {
    if server.persistence.is_starting() {
        return;
    }
    let saves = &mut server.persistence.saves;
    let flushes = server.db.full_flushes();
    // Failures are logged and recorded where they happen.
    if std::mem::replace(&mut saves.seen_flushes, flushes) != flushes
        && !server.config.persistence.save_points.is_empty()
    {
        // Before FLUSHALL is answered, so that a crash cannot bring the data back.
        let _ = now(server);
    } else if saves.is_scheduled && !saves.is_running() {
        let _ = in_background(server);
    }
}

pub fn info(server: &Server, info: &mut Info) {
    let saves = &server.persistence.saves;
    info.field("rdb_changes_since_last_save", unsaved_changes(server));
    info.field("rdb_bgsave_in_progress", u8::from(saves.is_running()));
    info.field("rdb_last_save_time", saves.saved_at.as_secs());
    info.field("rdb_last_bgsave_status", status(saves.failed_at.is_none()));
    info.field("rdb_last_bgsave_time_sec", seconds(saves.last_took));
    info.field(
        "rdb_current_bgsave_time_sec",
        seconds(saves.running.as_ref().map(|save| server.clock.now() - save.started_at)),
    );
    info.field("rdb_saves", saves.count);
}
