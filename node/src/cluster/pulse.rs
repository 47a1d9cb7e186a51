//! The executor's figures as of its last turn, which a ping reads without waking it.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use picket_control::Incarnation;
use picket_control::api::Vitals;

use crate::hooks;
use crate::server::Server;

/// A turn that is less late is not worth mentioning.
const LATE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub struct Pulse(Arc<Mutex<State>>);

struct State {
    vitals: Vitals,
    /// When the next turn will have ended, unless it meets a long command.
    due: Instant,
}

impl Pulse {
    pub fn new(incarnation: Incarnation) -> Self {
        let vitals = Vitals { incarnation, loading: true, ..Vitals::default() };
        Self(Arc::new(Mutex::new(State { vitals, due: Instant::now() })))
    }

    pub fn read(&self) -> Vitals {
        let State { vitals, due } = *self.state();
        let stalled = Some(due.elapsed()).filter(|overdue| *overdue >= LATE);
        Vitals { stalled_ms: stalled.unwrap_or_default().as_millis() as u64, ..vitals }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

pub fn publish(server: &Server) {
    let Some(cluster) = &server.cluster else { return };
    let vitals = Vitals {
        incarnation: cluster.incarnation(),
        stalled_ms: 0,
        loading: hooks::is_loading(server),
        offset: hooks::replication_offset(server),
        keys: server.db.keyspace().total_len() as u64,
        used_memory: crate::memory::used() as u64,
        intact: hooks::recovered_intact(server),
    };
    *cluster.pulse.state() = State { vitals, due: server.next_tick() };
}
