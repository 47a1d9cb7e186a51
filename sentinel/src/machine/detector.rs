//! One sentinel's opinion of one server.

use std::time::Duration;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    /// Time has passed.
    Tick,
    Answered,
    /// There is proof that the process is gone, such as a refused connection.
    Gone,
    /// This sentinel did not run for so long, which says nothing about the server.
    Paused(Duration),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Health {
    /// Not heard from yet, and not silent for long enough to judge.
    Unknown,
    Up,
    /// Subjectively down.
    Down,
}

#[derive(Debug, Clone)]
pub struct Detector {
    health: Health,
    silent_since: Duration,
}

impl Detector {
    pub fn new(now: Duration) -> Self {
        Self { health: Health::Unknown, silent_since: now }
    }

    pub fn health(&self) -> Health {
        self.health
    }

    /// Returns whether the health changed.
    pub fn step(&mut self, now: Duration, down_after: Duration, signal: Signal) -> bool {
        let before = self.health;
        match signal {
            Signal::Answered => (self.health, self.silent_since) = (Health::Up, now),
            Signal::Gone => self.health = Health::Down,
            Signal::Tick if now.saturating_sub(self.silent_since) >= down_after => self.health = Health::Down,
            Signal::Tick => {}
            Signal::Paused(gap) => self.silent_since = now.min(self.silent_since + gap),
        }
        self.health != before
    }
}

#[cfg(test)]
mod tests {
    use super::Health::*;
    use super::Signal::*;
    use super::*;

    #[test]
    fn silence_counts_only_while_the_sentinel_runs() {
        let ms = Duration::from_millis;
        let mut detector = Detector::new(ms(0));
        let history = [
            (999, Tick, Unknown),
            (1000, Tick, Down),
            (1100, Answered, Up),
            (6200, Paused(ms(5000)), Up),
            (7099, Tick, Up),
            (7100, Tick, Down),
            (7200, Answered, Up),
            (7201, Gone, Down),
        ];
        for (at, signal, expected) in history {
            detector.step(ms(at), ms(1000), signal);
            assert_eq!(detector.health(), expected, "at {at} ms");
        }
    }
}
