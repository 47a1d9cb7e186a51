//! Keeping under `maxmemory`.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use picket_commands::{Error, Flag, Mode};
use picket_keyspace::{Evictor, KeyList};

use super::pace::{Pace, SLICE, run_for};
use super::settings::Policy;
use super::used;
use crate::dispatch::Call;
use crate::hooks;
use crate::server::Server;

pub const OUT_OF_MEMORY: Error = Error::new("OOM command not allowed when used memory > 'maxmemory'.");

/// The share of the executor's time that eviction takes between commands, while it is behind.
const BACKGROUND_PERCENT: u32 = 75;

pub struct Eviction {
    pub pace: Pace,
    evictor: Option<Evictor>,
    victim: KeyList,
    is_full: bool,
}

impl Eviction {
    pub fn new(now: Instant) -> Self {
        Self { pace: Pace::new(now), evictor: None, victim: KeyList::default(), is_full: false }
    }

    pub fn set_policy(&mut self, policy: Policy) {
        self.evictor = policy.order().map(|order| Evictor::new(order, matches!(policy, Policy::Volatile(_))));
    }
}

/// The memory that `maxmemory` bounds. Evicting for the rest would free nothing, or even add to it.
pub fn counted(server: &Server) -> usize {
    let leaving = server.memory.backlog.bytes.load(Relaxed) + server.db.keyspace().transient_bytes();
    used().saturating_sub(leaving + hooks::uncounted_memory(server))
}

/// Whether memory was over the limit, with nothing to evict, when the client's command was admitted.
pub fn is_full(server: &Server) -> bool {
    server.config.memory.max_bytes != 0 && server.memory.eviction.is_full
}

/// Makes room before a client's command, and refuses one that may add data if there is none.
#[inline]
pub fn admit(server: &mut Server, call: &Call<'_>) -> Result<(), Error> {
    if server.config.memory.max_bytes == 0 {
        return Ok(());
    }
    // Keys must not vanish half-way through a transaction or script.
    if server.dispatch.depth == 0 {
        make_room_for_command(server);
    }
    if is_full(server) && call.flags.has(Flag::DenyOom) { Err(OUT_OF_MEMORY) } else { Ok(()) }
}

fn make_room_for_command(server: &mut Server) {
    server.memory.eviction.is_full = false;
    if excess(server) == 0 {
        return;
    }
    if make_room(server, patience(server.config.memory.tenacity)).is_some() {
        let now = server.clock.now();
        (server.memory.eviction.pace.due, server.memory.next_due) = (now, now);
    }
    server.settle();
}

pub fn evict_in_background(server: &mut Server) {
    let now = server.clock.now();
    match make_room(server, SLICE) {
        Some(spent) => server.memory.eviction.pace.resume(now + spent, spent, BACKGROUND_PERCENT),
        None => server.memory.eviction.pace.rest(now),
    }
}

/// By how much this node must shrink now.
fn excess(server: &Server) -> usize {
    let settings = &server.config.memory;
    let limit = usize::try_from(settings.max_bytes).unwrap_or(usize::MAX);
    let applies = match server.db.mode() {
        Mode::Master => true,
        Mode::Replica => !settings.replica_ignores_limit,
        Mode::Paused | Mode::Applying => false,
    };
    if limit == 0 || used() <= limit || !applies { 0 } else { counted(server).saturating_sub(limit) }
}

/// Evicts until memory fits or no key qualifies. Returns the time spent if `patience` ran out first.
fn make_room(server: &mut Server, patience: Duration) -> Option<Duration> {
    run_for(patience, || {
        if excess(server) == 0 {
            return false;
        }
        let Eviction { evictor, victim, is_full, .. } = &mut server.memory.eviction;
        let samples = server.config.memory.samples;
        *is_full = !evictor.as_mut().is_some_and(|evictor| server.db.evict(evictor, samples, victim));
        !*is_full
    })
}

/// How long a command waits for evictions: linear up to a tenacity of 10, then 15% more for each step.
fn patience(tenacity: u32) -> Duration {
    match tenacity {
        ..=10 => Duration::from_micros(50) * tenacity,
        11..100 => Duration::from_micros(500).mul_f64(1.15f64.powi(tenacity as i32 - 10)),
        _ => Duration::MAX,
    }
}
