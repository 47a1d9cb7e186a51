//! One turn of the executor: wait, run what has arrived, do what is due, send the replies.

use std::time::{Duration, Instant};

use picket_proto::beat;
use picket_proto::coalescing::thread_cpu_time;

use super::Server;
use crate::{hooks, tracking};

/// A flood of new connections leaves room for those that are open.
const ACCEPTS_PER_TURN: usize = 256;

const SLOW_TICK: Duration = Duration::from_secs(1);

pub(super) struct Schedule {
    tick: Instant,
    slow_tick: Instant,
    wake: Instant,
}

impl Schedule {
    pub fn new(now: Instant) -> Self {
        Self { tick: now, slow_tick: now, wake: now }
    }
}

impl Server {
    /// Has the next turn start no later than `deadline`. It holds for one turn, so ask again until it is due.
    pub fn wake_at(&mut self, deadline: Instant) {
        self.schedule.wake = self.schedule.wake.min(deadline);
    }

    /// Has the next turn start without waiting, for work that goes on in steps.
    pub fn wake_soon(&mut self) {
        self.wake_at(self.started_at);
    }

    pub fn next_tick(&self) -> Instant {
        self.schedule.tick
    }

    pub(super) fn turn(&mut self) {
        self.clock.advance();
        self.wake_at(self.next_deadline().unwrap_or(self.schedule.tick));
        let timeout = self.schedule.wake.min(self.schedule.tick).saturating_duration_since(self.clock.now());
        self.schedule.wake = self.clock.now() + SLOW_TICK;
        let has_work = self.clients.have_work() || self.blocking.has_ready();
        let timeout = self.let_requests_gather(if has_work { Duration::ZERO } else { timeout });
        self.receive(timeout);
        // Tasks come first: they carry the news, such as a lost slot, that commands must heed.
        for task in self.net.take_tasks() {
            self.read_clock();
            task(self);
            self.settle();
        }
        self.run_batches();

        self.read_clock();
        if self.clock.now() >= self.schedule.tick {
            self.tick();
        }
        self.end_due_pauses();
        self.end_due_waits();
        self.resume_clients();
        self.continue_shutdown();
        self.forget_closed_clients();
        hooks::before_flush(self);
        self.settle();
        tracking::flush_broadcasts(self);
        self.flush_output();
        hooks::after_flush(self);
    }

    /// Answers other clients from inside a long command. Most get `busy`; only `allow_busy` commands run.
    pub fn serve_while_busy(&mut self, busy: picket_commands::Error) {
        let outer = (self.dispatch.busy.replace(busy), self.modes_just_set);
        self.receive(Duration::ZERO);
        self.run_batches();
        self.flush_output();
        (self.dispatch.busy, self.modes_just_set) = outer;
    }

    /// Reads the clock, for data too. Not within a command, where time stands still.
    pub fn read_clock(&mut self) {
        self.clock.advance();
        self.db.set_clock(self.clock.unix_ms());
    }

    /// Returns what is left of `timeout`.
    fn let_requests_gather(&mut self, timeout: Duration) -> Duration {
        let pause = self.coalescer.pause(self.clock.now(), thread_cpu_time);
        let Some(pause) = pause.filter(|pause| *pause < timeout && !self.net.has_work()) else {
            return timeout;
        };
        std::thread::sleep(pause);
        timeout - pause
    }

    fn receive(&mut self, timeout: Duration) {
        self.net.wait(timeout);
        for _ in 0..ACCEPTS_PER_TURN {
            let Some(accepted) = self.net.accept() else { break };
            self.clock.advance();
            self.admit_connection(accepted);
        }
    }

    fn tick(&mut self) {
        let now = self.clock.now();
        self.schedule.tick =
            now + beat::until_next(self.clock.unix(), Duration::from_secs(1) / self.config.server.hz);
        self.clock.follow_wall_clock();
        if now >= self.schedule.slow_tick {
            self.schedule.slow_tick = now + SLOW_TICK;
            self.net.release_buffers();
            self.net.retry_accepting();
            self.check_clients();
            self.stats.sample_rates(now, self.total_traffic());
            if let Some(tls) = self.tls.clone() {
                self.runtime.spawn_blocking(move || tls.refresh());
            }
        }
        tracking::enforce_limit(self);
        hooks::tick(self);
        self.settle();
    }
}
