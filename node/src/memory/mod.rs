//! The node's memory: counting it, keeping under `maxmemory`, and the upkeep that gives it back.

mod allocator;
pub mod commands;
pub mod debug;
mod defrag;
mod digest;
mod expiry;
mod lazy_free;
mod limit;
mod pace;
pub mod report;
pub mod settings;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use picket_keyspace::{Free, Sweep};

pub use allocator::used;
pub use limit::{OUT_OF_MEMORY, admit, counted, is_full};
pub use settings::Settings;

use crate::config::Config;
use crate::server::Server;
use defrag::DefragCycle;
use expiry::ExpiryCycle;
use lazy_free::Backlog;
use limit::Eviction;
use pace::{Pace, SLICE, run_for};

/// The share of the executor's time that finishing resizes may take.
const TIDY_PERCENT: u32 = 20;

pub struct Memory {
    expiry: ExpiryCycle,
    eviction: Eviction,
    defrag: DefragCycle,
    tidy_pace: Pace,
    tidy_sweep: Sweep,
    /// When the first of the jobs above is due.
    next_due: Instant,
    backlog: Arc<Backlog>,
    at_start: usize,
    peak: usize,
}

impl Memory {
    pub fn new(now: Instant) -> Self {
        Self {
            expiry: ExpiryCycle::new(now),
            eviction: Eviction::new(now),
            defrag: DefragCycle::new(now),
            tidy_pace: Pace::new(now),
            tidy_sweep: Sweep::default(),
            next_due: now,
            backlog: Arc::default(),
            at_start: 0,
            peak: 0,
        }
    }
}

/// Call it before any data is loaded.
pub fn start(server: &mut Server) -> std::io::Result<()> {
    allocator::claim_fast_counter();
    lazy_free::start(server.db.keyspace_mut(), &server.memory.backlog)?;
    allocator::set_background_purging(server.config.memory.background_purging);
    server.memory.eviction.set_policy(server.config.memory.policy);
    configure_keyspace(server);
    server.memory.at_start = used();
    Ok(())
}

pub fn config_changed(server: &mut Server, old: &Config) {
    let settings = &server.config.memory;
    if settings.background_purging != old.memory.background_purging {
        allocator::set_background_purging(settings.background_purging);
    }
    if settings.policy != old.memory.policy {
        server.memory.eviction.set_policy(settings.policy);
    }
    configure_keyspace(server);
    let now = server.clock.now();
    (server.memory.eviction.pace.due, server.memory.defrag.pace.due, server.memory.next_due) =
        (now, now, now);
}

fn configure_keyspace(server: &mut Server) {
    let keyspace = server.db.keyspace_mut();
    keyspace.set_tracking(server.config.memory.tracking());
    keyspace.set_free_of_replaced(Free::lazily_if(server.config.data.lazy_free.server_del));
}

pub fn reset_stats(server: &mut Server) {
    let Memory { expiry, defrag, backlog, .. } = &mut server.memory;
    (expiry.stale_share, expiry.slices_used_up, expiry.time_spent) = (0.0, 0, Duration::ZERO);
    (defrag.moved, defrag.left_in_place, defrag.time_spent) = (0, 0, Duration::ZERO);
    backlog.objects_freed.store(0, Relaxed);
}

pub fn tick(server: &mut Server) {
    let (now, next_tick) = (server.clock.now(), server.next_tick());
    let Memory { expiry, eviction, defrag, tidy_pace, next_due, .. } = &mut server.memory;
    for pace in [&mut expiry.pace, &mut eviction.pace, &mut defrag.pace, tidy_pace] {
        pace.tick(now, next_tick);
        *next_due = pace.due.min(*next_due);
    }
}

/// Runs one slice of each job that is due. Call it every turn.
#[inline]
pub fn upkeep(server: &mut Server) {
    server.memory.peak = server.memory.peak.max(used());
    if server.memory.next_due <= server.clock.now() {
        run_due_jobs(server);
    }
    server.wake_at(server.memory.next_due);
}

fn run_due_jobs(server: &mut Server) {
    type Job = (&'static str, fn(&Memory) -> &Pace, fn(&mut Server));
    const JOBS: [Job; 4] = [
        ("expire-cycle", |memory| &memory.expiry.pace, expire),
        ("eviction-cycle", |memory| &memory.eviction.pace, limit::evict_in_background),
        ("resize-cycle", |memory| &memory.tidy_pace, tidy),
        ("active-defrag-cycle", |memory| &memory.defrag.pace, defragment),
    ];
    for (name, pace, run) in JOBS {
        let started = server.clock.now();
        if pace(&server.memory).due <= started {
            run(server);
            server.settle();
            server.read_clock();
            server.record_latency(name, server.clock.now() - started);
        }
    }
    let memory = &mut server.memory;
    memory.next_due = JOBS.iter().map(|(_, pace, _)| pace(memory).due).min().unwrap_or(memory.next_due);
}

fn expire(server: &mut Server) {
    server.memory.expiry.run(&mut server.db, server.config.memory.expire_effort, server.clock.now());
}

fn defragment(server: &mut Server) {
    server.memory.defrag.run(server.db.keyspace_mut(), &server.config.memory.defrag, server.clock.now());
}

fn tidy(server: &mut Server) {
    let Memory { tidy_pace, tidy_sweep, .. } = &mut server.memory;
    let (keyspace, now) = (server.db.keyspace_mut(), server.clock.now());
    match run_for(SLICE, || keyspace.tidy(tidy_sweep) || !tidy_sweep.is_at_start()) {
        Some(spent) => tidy_pace.resume(now + spent, spent, TIDY_PERCENT),
        None => tidy_pace.rest(now),
    }
}
