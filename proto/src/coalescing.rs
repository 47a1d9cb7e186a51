//! Lets a busy thread's requests gather, as a network card does with its interrupts.
//!
//! Waking up, and each system call, cost more than running a command. A thread that just keeps up with many
//! clients pays them for every request or two. Starting its turns a little apart has it serve several each time.
//! Nobody is kept waiting on a thread that has time to spare, or for the sake of a few fast clients.

use std::time::{Duration, Instant};

/// The default for `io-coalescing-microseconds`.
pub const PERIOD_MICROS: u64 = 200;
pub const MAX_PERIOD_MICROS: u64 = 2000;

/// Each decision holds for this many periods, and rests on as many.
const PERIODS_PER_WINDOW: u32 = 50;
/// A client that sends more often than once in this many periods would be slowed.
const HASTY_PERIODS: u32 = 3;
/// The share of a core at which gathering starts, and the lower one at which it stops, since it saves time.
const START_PERCENT: u32 = 40;
const STOP_PERCENT: u32 = 20;
const SHORTEST_PAUSE: Duration = Duration::from_micros(20);

#[derive(Debug, Default)]
pub struct Coalescer {
    period: Duration,
    /// When the window began, and the thread's CPU time then.
    window: Option<(Instant, Duration)>,
    arrivals: u32,
    hasty_arrivals: u32,
    /// When the last turn was let start, while requests are being gathered.
    last_turn: Option<Instant>,
}

impl Coalescer {
    /// Zero turns it off.
    pub fn set_period(&mut self, period: Duration) {
        self.period = period;
    }

    /// A client has sent one or more requests, `gap` after its previous ones.
    #[inline]
    pub fn note_arrival(&mut self, gap: Duration) {
        self.arrivals = self.arrivals.saturating_add(1);
        self.hasty_arrivals = self.hasty_arrivals.saturating_add((gap < self.period * HASTY_PERIODS).into());
    }

    /// How long to sleep before looking at the sockets again.
    pub fn pause(&mut self, now: Instant, cpu_time: impl FnOnce() -> Duration) -> Option<Duration> {
        if self.period.is_zero() {
            return None;
        }
        if self.window.is_none_or(|(began, _)| now - began >= self.period * PERIODS_PER_WINDOW) {
            self.decide(now, cpu_time());
        }
        let last_turn = self.last_turn.as_mut()?;
        let pause = (*last_turn + self.period).saturating_duration_since(now).min(self.period);
        *last_turn = now + pause;
        (pause >= SHORTEST_PAUSE).then_some(pause)
    }

    fn decide(&mut self, now: Instant, cpu_time: Duration) {
        let (arrivals, hasty) =
            (std::mem::take(&mut self.arrivals), std::mem::take(&mut self.hasty_arrivals));
        let Some((began, cpu_before)) = self.window.replace((now, cpu_time)) else { return };
        let percent = if self.last_turn.is_some() { STOP_PERCENT } else { START_PERCENT };
        let is_busy = cpu_time.saturating_sub(cpu_before) >= (now - began) * percent / 100;
        let would_gather = self.period * (arrivals / 2) >= now - began;
        let pays = is_busy && would_gather && hasty <= arrivals / 4;
        self.last_turn = pays.then(|| self.last_turn.unwrap_or(now));
    }
}

/// The calling thread's CPU time.
pub fn thread_cpu_time() -> Duration {
    rustix::time::clock_gettime(rustix::time::ClockId::ThreadCPUTime).try_into().unwrap_or_default()
}

/// The directive's row, for a field that holds microseconds.
#[macro_export]
macro_rules! coalescing_directive {
    ($config:ident $(. $field:ident)+) => {
        $crate::directive!(
            "io-coalescing-microseconds",
            $config$(.$field)+,
            $crate::config::Int(0, $crate::coalescing::MAX_PERIOD_MICROS),
            "How long requests may wait to be served together, while many clients keep a thread busy; 0 for never."
        )
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    const PERIOD: Duration = Duration::from_micros(200);

    /// The longest pause in 100 ms, during which each of `clients` sends at `interval_us`.
    fn longest_pause(
        coalescer: &mut Coalescer,
        clients: u32,
        interval_us: u64,
        busy_percent: u32,
    ) -> Duration {
        let (start, interval) = (Instant::now(), Duration::from_micros(interval_us));
        let times = (0..).map(|arrival| interval * arrival / clients).take_while(|at| at.as_millis() < 100);
        let pause_at = |at: Duration| {
            coalescer.note_arrival(interval);
            coalescer.pause(start + at, || at * busy_percent / 100).unwrap_or_default()
        };
        times.map(pause_at).max().unwrap()
    }

    #[test]
    fn only_many_clients_of_a_busy_thread_wait_and_never_beyond_the_period() {
        for (period, clients, interval_us, busy_percent, expected) in [
            (PERIOD, 50, 1000, 80, PERIOD),
            (PERIOD, 50, 1000, 30, Duration::ZERO),
            (PERIOD, 1, 30, 80, Duration::ZERO),
            (PERIOD, 50, 20_000, 80, Duration::ZERO),
            (Duration::ZERO, 50, 1000, 80, Duration::ZERO),
        ] {
            let mut coalescer = Coalescer::default();
            coalescer.set_period(period);
            assert_eq!(longest_pause(&mut coalescer, clients, interval_us, busy_percent), expected);
        }
    }

    #[test]
    fn a_long_turn_is_followed_by_no_pause_and_silence_ends_the_gathering() {
        let start = Instant::now();
        let mut coalescer = Coalescer {
            period: PERIOD,
            window: Some((start, Duration::ZERO)),
            last_turn: Some(start),
            ..Coalescer::default()
        };
        let mut pause_at = |micros| coalescer.pause(start + Duration::from_micros(micros), || PERIOD);
        assert_eq!(pause_at(50), Some(Duration::from_micros(150)));
        assert_eq!(pause_at(450), None);
        assert_eq!((pause_at(20_000), pause_at(20_010)), (None, None));
    }
}
