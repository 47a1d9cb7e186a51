//! Loading an RDB into a keyspace of its own, on another thread, while the node answers `LOADING`.

mod builder;
mod recovery;
mod replay;

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use builder::Builder;
pub use builder::Loaded;
use picket_rdb::{Counted, Extent, Input, Rules};
pub use recovery::{note_clean_stop, recover, reload_aof, reload_snapshot};

use crate::info::Info;
use crate::server::{Server, spawn_background};

const LOG_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct State {
    running: Option<Running>,
    last_loaded_keys: usize,
    pub is_intact: bool,
}

struct Running {
    /// These are the node's own files, at start-up.
    is_recovery: bool,
    progress: Arc<Progress>,
    total_bytes: Option<u64>,
    started_at: Instant,
    logged_at: Instant,
}

#[derive(Default)]
struct Progress {
    bytes: AtomicU64,
    is_cancelled: AtomicBool,
}

impl State {
    #[inline]
    pub fn is_loading(&self) -> bool {
        self.running.is_some()
    }

    pub fn is_recovering(&self) -> bool {
        self.running.as_ref().is_some_and(|running| running.is_recovery)
    }
}

pub fn rules(server: &Server) -> Rules {
    let settings = server.db.settings();
    Rules {
        limits: settings.limits,
        stream_limits: settings.chunk_limits(),
        extensions: picket_commands::extension::KINDS,
    }
}

/// Runs `read` on a thread, and then `done` on the executor unless the load was cancelled.
fn in_background<T: Send + 'static>(
    server: &mut Server,
    is_recovery: bool,
    total_bytes: Option<u64>,
    read: impl FnOnce(&Progress) -> T + Send + 'static,
    done: impl FnOnce(&mut Server, T) + Send + 'static,
) -> io::Result<()> {
    let (progress, executor, now) = (Arc::new(Progress::default()), server.handle(), server.clock.now());
    let shared = progress.clone();
    spawn_background("load", move || {
        let outcome = read(&shared);
        executor.run(move |server| {
            if !shared.is_cancelled.load(Relaxed) {
                set_running(server, None);
                done(server, outcome);
            }
        });
    })?;
    set_running(
        server,
        Some(Running { is_recovery, progress, total_bytes, started_at: now, logged_at: now }),
    );
    Ok(())
}

fn set_running(server: &mut Server, running: Option<Running>) {
    server.persistence.loading.running = running;
    server.refresh_db_mode();
}

/// Reads the RDB in `source`, of `size` bytes if that is known, in place of any such load under way. The
/// node's data stays as it is unless `done` installs the result.
pub fn load(
    server: &mut Server,
    source: impl Read + Send + 'static,
    size: Option<u64>,
    done: impl FnOnce(&mut Server, Result<Loaded, picket_rdb::Error>) + Send + 'static,
) -> io::Result<()> {
    if server.persistence.is_starting() {
        return Err(io::Error::other("the node is still loading its own files"));
    }
    cancel_load(server);
    let (keyspace, rules) = (server.db.keyspace().empty_like(), rules(server));
    let read = move |progress: &Progress| {
        let mut builder = Builder::new(keyspace, size, progress);
        let input = Input::new(Counted { source, progress: &progress.bytes }, size);
        picket_rdb::read_rdb(input, rules, &mut builder, &mut Extent::default())?;
        Ok(builder.take())
    };
    in_background(server, false, size, read, done)
}

/// Gives up a [`load`], whose `done` is then never called.
pub fn cancel_load(server: &mut Server) {
    if let Some(running) = server.persistence.loading.running.as_ref().filter(|running| !running.is_recovery)
    {
        running.progress.is_cancelled.store(true, Relaxed);
        set_running(server, None);
    }
}

impl Running {
    fn fraction(&self) -> Option<f64> {
        self.total_bytes.map(|total| self.progress.bytes.load(Relaxed) as f64 / total.max(1) as f64)
    }
}

pub fn log_progress(server: &mut Server) {
    let now = server.clock.now();
    if let Some(running) =
        server.persistence.loading.running.as_mut().filter(|it| now - it.logged_at >= LOG_INTERVAL)
    {
        running.logged_at = now;
        let share =
            running.fraction().map(|fraction| format!(" ({:.0}%)", fraction * 100.0)).unwrap_or_default();
        tracing::info!(
            "Loading: {} read{share}",
            picket_proto::number::human_size(running.progress.bytes.load(Relaxed))
        );
    }
}

pub fn info(server: &Server, info: &mut Info) {
    let state = &server.persistence.loading;
    info.field("loading", u8::from(state.is_loading()));
    info.field("async_loading", 0);
    if let Some(running) = &state.running {
        let elapsed = server.clock.now() - running.started_at;
        info.field("loading_start_time", server.clock.unix().saturating_sub(elapsed).as_secs());
        info.field("loading_loaded_bytes", running.progress.bytes.load(Relaxed));
        if let (Some(total), Some(fraction)) = (running.total_bytes, running.fraction()) {
            info.field("loading_total_bytes", total);
            info.field("loading_loaded_perc", format_args!("{:.2}", fraction * 100.0));
            let left = if fraction > 0.0 { elapsed.as_secs_f64() * (1.0 - fraction) / fraction } else { 1.0 };
            info.field("loading_eta_seconds", left as u64);
        }
    }
    info.field("rdb_last_load_keys_loaded", state.last_loaded_keys);
}
