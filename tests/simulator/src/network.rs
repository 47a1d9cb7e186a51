//! Virtual time, the hosts' own clocks, and a network that loses, delays, repeats and reorders.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};

use crate::message::Message;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Host {
    Node(usize),
    Sentinel(usize),
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "nearly all inputs are messages")]
pub enum Input {
    Timer,
    /// A Raft leader's batch of entries is on disk.
    Flushed,
    Message {
        from: Host,
        message: Message,
    },
}

#[derive(Debug)]
struct Scheduled {
    at: Duration,
    sequence: u64,
    to: Host,
    input: Box<Input>,
}

impl Ord for Scheduled {
    fn cmp(&self, other: &Self) -> Ordering {
        (other.at, other.sequence).cmp(&(self.at, self.sequence))
    }
}

impl PartialOrd for Scheduled {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Scheduled {
    fn eq(&self, other: &Self) -> bool {
        self.sequence == other.sequence
    }
}

impl Eq for Scheduled {}

/// How badly messages fare. Each figure is a probability. With all at zero, messages also keep their order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Weather {
    pub loss: f64,
    pub repetition: f64,
    /// Of a delay longer than a lease, where the usual one is under a millisecond.
    pub long_delay: f64,
}

/// Counts of the control messages sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub pings: u64,
    pub proposals: u64,
}

/// A host's monotonic clock, which runs a little fast or slow.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    pub per_mille: u32,
}

impl Clock {
    pub fn read(self, now: Duration) -> Duration {
        now * self.per_mille / 1000
    }

    /// The true time that passes while this clock advances by `span`, rounded up.
    pub fn true_span(self, span: Duration) -> Duration {
        span * 1000 / self.per_mille + Duration::from_micros(1)
    }
}

#[derive(Debug)]
pub struct Network {
    pub now: Duration,
    pub rng: SmallRng,
    pub weather: Weather,
    pub traffic: Traffic,
    /// Directions in which nothing passes.
    pub cuts: BTreeSet<(Host, Host)>,
    queue: BinaryHeap<Scheduled>,
    sequence: u64,
    /// For each direction, when the last message sent in calm weather arrives.
    last_arrivals: BTreeMap<(Host, Host), Duration>,
}

impl Network {
    pub fn new(seed: u64) -> Self {
        Self {
            now: Duration::ZERO,
            rng: SmallRng::seed_from_u64(seed),
            weather: Weather::default(),
            traffic: Traffic::default(),
            cuts: BTreeSet::new(),
            queue: BinaryHeap::new(),
            sequence: 0,
            last_arrivals: BTreeMap::new(),
        }
    }

    pub fn connects(&self, one: Host, other: Host) -> bool {
        !self.cuts.contains(&(one, other)) && !self.cuts.contains(&(other, one))
    }

    pub fn send(&mut self, from: Host, to: Host, message: Message) {
        self.traffic.pings += u64::from(matches!(message, Message::Ping(_)));
        self.traffic.proposals += u64::from(matches!(message, Message::Propose(_)));
        if self.cuts.contains(&(from, to)) || self.rng.random_bool(self.weather.loss) {
            return;
        }
        if self.rng.random_bool(self.weather.repetition) {
            self.transmit(from, to, message.clone());
        }
        self.transmit(from, to, message);
    }

    fn transmit(&mut self, from: Host, to: Host, message: Message) {
        let longest = if self.rng.random_bool(self.weather.long_delay) { 1_500_000 } else { 800 };
        let mut at = self.now + Duration::from_micros(self.rng.random_range(50..longest));
        if self.weather == Weather::default() {
            let last = self.last_arrivals.entry((from, to)).or_default();
            *last = at.max(*last);
            at = *last;
        }
        self.schedule(at, to, Input::Message { from, message });
    }

    pub fn schedule(&mut self, at: Duration, to: Host, input: Input) {
        self.sequence += 1;
        self.queue.push(Scheduled { at, sequence: self.sequence, to, input: Box::new(input) });
    }

    /// Advances to the next input, or to `limit` if none comes before it.
    pub fn next_before(&mut self, limit: Duration) -> Option<(Host, Input)> {
        let is_due = self.queue.peek().is_some_and(|next| next.at < limit);
        let next = if is_due { self.queue.pop() } else { None };
        self.now = next.as_ref().map_or(limit, |next| next.at);
        next.map(|next| (next.to, *next.input))
    }

    /// A span of time, drawn evenly from a range of milliseconds.
    pub fn random_span(&mut self, millis: std::ops::Range<u64>) -> Duration {
        Duration::from_micros(self.rng.random_range(millis.start * 1000..millis.end * 1000))
    }
}
