//! Replacing the AOF's history with a snapshot.
//!
//! At one instant between commands, writes turn to a new increment and a snapshot starts. When that
//! is on disk, the manifest changes to list just the two.

use std::io;
use std::time::{Duration, Instant};

use picket_commands::Error;
use tempfile::TempPath;

use super::writer::{Closing, Job as WriterJob};
use super::{Increment, close_session, flush, give_up, location, open_session, sync, wait_for_writer};
use crate::info::Info;
use crate::persistence::snapshot::{Job, Progress};
use crate::persistence::{seconds, status};
use crate::server::Server;

/// The wait after a failure. It doubles with each further one.
const FIRST_RETRY: Duration = Duration::from_millis(500);
/// How often it doubles: less when writes are refused meanwhile.
const MAX_DOUBLINGS: (u32, u32) = (3, 11);

/// A base, and its size.
type Base = (TempPath, u64);

#[derive(Default)]
enum Phase {
    #[default]
    Idle,
    Scheduled,
    Snapshotting(Job<Base>),
    Installing {
        base_bytes: u64,
    },
}

#[derive(Default)]
pub struct Rewrites {
    phase: Phase,
    /// When the running one started, and how much had been appended by then.
    started: Option<(Instant, u64)>,
    /// The AOF's size after the last rewrite or start, and how much had been appended by then.
    reference: (u64, u64),
    last_took: Option<Duration>,
    failed_at: Option<Instant>,
    failures: u32,
    count: u64,
}

impl Rewrites {
    pub fn buffer_bytes(&self) -> u64 {
        if let Phase::Snapshotting(job) = &self.phase { job.buffer_bytes() } else { 0 }
    }

    pub fn is_active(&self) -> bool {
        !matches!(self.phase, Phase::Idle)
    }

    pub fn set_size(&mut self, size: u64, appended: u64) {
        self.reference = (size, appended);
    }

    pub fn size(&self, appended: u64) -> u64 {
        self.reference.0 + appended - self.reference.1
    }

    pub fn note_failure(&mut self, now: Instant) {
        (self.failed_at, self.failures) = (Some(now), self.failures.saturating_add(1));
    }

    fn may_retry(&self, now: Instant, max_doublings: u32) -> bool {
        self.failed_at
            .is_none_or(|at| now - at >= FIRST_RETRY * (1 << (self.failures - 1).min(max_doublings)))
    }
}

/// `BGREWRITEAOF`. It starts at the end of this turn, where no transaction is half done.
pub fn request(server: &mut Server) -> Result<(), Error> {
    let rewrites = &mut server.persistence.aof.rewrites;
    if rewrites.is_active() {
        return Err(Error::new("ERR Background append only file rewriting already in progress"));
    }
    rewrites.phase = Phase::Scheduled;
    Ok(())
}

pub fn schedule_if_grown(server: &mut Server) {
    let (aof, settings) = (&mut server.persistence.aof, &server.config.persistence);
    let (size, reference) = (aof.rewrites.size(aof.appended), aof.rewrites.reference.0.max(1));
    let has_grown = settings.rewrite_percentage > 0
        && size > settings.rewrite_min_bytes
        && size.saturating_sub(reference).saturating_mul(100) / reference >= settings.rewrite_percentage;
    let can_start = aof.listed().is_some() && aof.failure.is_none() && !aof.rewrites.is_active();
    if has_grown && can_start && aof.rewrites.may_retry(server.clock.now(), MAX_DOUBLINGS.1) {
        tracing::info!("The AOF has grown from {reference} to {size} bytes");
        aof.rewrites.phase = Phase::Scheduled;
    }
}

pub fn start_if_due(server: &mut Server) {
    let aof = &mut server.persistence.aof;
    if aof.is_on && aof.session.is_none() && aof.rewrites.may_retry(server.clock.now(), MAX_DOUBLINGS.0) {
        aof.rewrites.phase = Phase::Scheduled;
    }
    if !matches!(aof.rewrites.phase, Phase::Scheduled) || !aof.closing.as_ref().is_none_or(Closing::is_over) {
        return;
    }
    // An earlier writer's last reports may be on their way, and a new session makes them void.
    if aof.closing.take().is_some() {
        return server.wake_soon();
    }
    tracing::info!("Background append only file rewriting started");
    match start(server) {
        Ok(job) => server.persistence.aof.rewrites.phase = Phase::Snapshotting(job),
        Err(error) => end(server, Err(error)),
    }
}

fn start(server: &mut Server) -> io::Result<Job<Base>> {
    let location = location(server);
    location.create_directory()?;
    flush(server);
    match &mut server.persistence.aof.session {
        Some(session) => {
            session.writer.send(WriterJob::Rotate);
            session.increment = Increment::default();
        }
        None => open_session(server, false)?,
    }
    let aof = &mut server.persistence.aof;
    aof.rewrites.started = Some((server.clock.now(), aof.appended));
    Job::start(server, server.config.persistence.dialect, move |packing| {
        let file = packing.into_file(&location.directory)?;
        let size = file.as_file().metadata()?.len();
        Ok((file.into_temp_path(), size))
    })
}

fn install(server: &Server, base: TempPath) {
    server
        .persistence
        .aof
        .session
        .iter()
        .zip([base])
        .for_each(|(session, base)| session.writer.send(WriterJob::Install(base)));
}

pub fn advance(server: &mut Server) {
    let phase = &mut server.persistence.aof.rewrites.phase;
    let Phase::Snapshotting(job) = phase else { return };
    match job.advance(server.db.keyspace_mut()) {
        Progress::Walking => server.wake_soon(),
        Progress::Waiting => {}
        Progress::Ended(Ok((base, base_bytes))) => {
            *phase = Phase::Installing { base_bytes };
            install(server, base);
        }
        Progress::Ended(Err(error)) => end(server, Err(error)),
    }
}

pub fn end(server: &mut Server, outcome: io::Result<()>) {
    let (aof, now) = (&mut server.persistence.aof, server.clock.now());
    let is_listed = aof.listed().is_some();
    let rewrites = &mut aof.rewrites;
    let (phase, started) = (std::mem::take(&mut rewrites.phase), rewrites.started.take());
    rewrites.last_took = started.map(|(at, _)| now - at);
    if let Err(error) = outcome {
        tracing::error!("Cannot rewrite the AOF: {error}");
        return if is_listed { rewrites.note_failure(now) } else { give_up(server, &error) };
    }
    tracing::info!("Background AOF rewrite finished successfully");
    if let (Phase::Installing { base_bytes }, Some((_, appended_before))) = (phase, started) {
        rewrites.set_size(base_bytes + aof.appended - appended_before, aof.appended);
    }
    (rewrites.failed_at, rewrites.failures, rewrites.count) = (None, 0, rewrites.count + 1);
    if !aof.is_on {
        close_session(server);
    } else if !is_listed {
        aof.session.iter_mut().for_each(|session| session.is_listed = true);
        aof.failure = None;
        sync(server);
    }
}

pub fn cancel(server: &mut Server) {
    let rewrites = &mut server.persistence.aof.rewrites;
    rewrites.started = None;
    if let Phase::Snapshotting(job) = std::mem::take(&mut rewrites.phase) {
        drop(job.cancel(server.db.keyspace_mut()));
    }
}

/// Writes a new AOF with nothing else in between, closes it and returns its size. No session may be open.
pub fn now(server: &mut Server) -> io::Result<u64> {
    let (base, size) = start(server)?.complete(server.db.keyspace_mut())?;
    install(server, base);
    wait_for_writer(server).map(|()| size)
}

pub fn info(server: &Server, info: &mut Info) {
    let aof = &server.persistence.aof;
    let rewrites = &aof.rewrites;
    let lacks_base = aof.is_on && aof.session.is_none();
    info.field("aof_rewrite_in_progress", u8::from(rewrites.is_active() || lacks_base));
    info.field("aof_rewrite_scheduled", u8::from(matches!(rewrites.phase, Phase::Scheduled)));
    info.field("aof_last_rewrite_time_sec", seconds(rewrites.last_took));
    info.field(
        "aof_current_rewrite_time_sec",
        seconds(rewrites.started.map(|(at, _)| server.clock.now() - at)),
    );
    info.field("aof_last_bgrewrite_status", status(rewrites.failed_at.is_none()));
    info.field("aof_rewrites", rewrites.count);
    info.field("aof_rewrites_consecutive_failures", rewrites.failures);
    if aof.is_on {
        info.field("aof_current_size", rewrites.size(aof.appended));
        info.field("aof_base_size", rewrites.reference.0);
    }
}
