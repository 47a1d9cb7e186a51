//! How long things have been waiting, not counting this node's own pauses.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

/// Writes this close together share one timestamp.
const GRAIN: Duration = Duration::from_millis(50);
/// With [`GRAIN`], reaches further back than any deadline.
const MARKS: usize = 64;

/// A clock that stands still while its owner does, and the times at which the stream grew.
///
/// A long command or a stopped process says nothing about the replicas, whose answers may be
/// waiting unread. Blame is therefore measured on this clock. Leases never are.
#[derive(Debug)]
pub(super) struct Timeline {
    last_seen: Instant,
    awake: Duration,
    marks: VecDeque<Mark>,
}

#[derive(Debug)]
struct Mark {
    at: Duration,
    up_to: u64,
}

impl Timeline {
    pub fn new(now: Instant, offset: u64) -> Self {
        Self {
            last_seen: now,
            awake: Duration::ZERO,
            marks: [Mark { at: Duration::ZERO, up_to: offset }].into(),
        }
    }

    /// Moves on to `now`. A gap beyond `longest_step` was a pause.
    pub fn advance(&mut self, now: Instant, longest_step: Duration) {
        self.awake += now.saturating_duration_since(self.last_seen).min(longest_step);
        self.last_seen = self.last_seen.max(now);
    }

    pub fn last_seen(&self) -> Instant {
        self.last_seen
    }

    /// The reading of the clock.
    pub fn awake(&self) -> Duration {
        self.awake
    }

    pub fn since(&self, reading: Duration) -> Duration {
        self.awake.saturating_sub(reading)
    }

    /// The end of the stream.
    pub fn offset(&self) -> u64 {
        self.marks.back().map_or(0, |mark| mark.up_to)
    }

    pub fn extend(&mut self, offset: u64) {
        match self.marks.back_mut() {
            Some(mark) if offset <= mark.up_to => {}
            Some(mark) if self.awake - mark.at < GRAIN => mark.up_to = offset,
            _ => {
                if self.marks.len() == MARKS {
                    self.marks.pop_front();
                }
                self.marks.push_back(Mark { at: self.awake, up_to: offset });
            }
        }
    }

    /// The age of the oldest write beyond `offset`.
    pub fn lag(&self, offset: u64) -> Duration {
        let first_missing = self.marks.partition_point(|mark| mark.up_to <= offset);
        self.marks.get(first_missing).map_or(Duration::ZERO, |mark| self.since(mark.at))
    }
}
