//! What a sentinel publishes: events, of which the recent ones are kept, and its ballots.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Mutex;
use std::time::{SystemTime, UNIX_EPOCH};

use picket_control::api::Event;
use tokio::sync::{broadcast, watch};

use crate::lock;

/// How many events are remembered, and how far a subscriber may fall behind.
const HISTORY_LENGTH: usize = 4096;

pub struct Hub {
    history: Mutex<VecDeque<Event>>,
    totals: Mutex<BTreeMap<String, u64>>,
    events: broadcast::Sender<Event>,
    /// Only the latest matters.
    pub ballot: watch::Sender<String>,
}

impl Default for Hub {
    fn default() -> Self {
        let events = broadcast::Sender::new(HISTORY_LENGTH);
        Self { history: Mutex::default(), totals: Mutex::default(), events, ballot: watch::Sender::default() }
    }
}

impl Hub {
    pub fn publish(&self, channel: &str, text: String) {
        if matches!(channel, "+odown" | "+possible-data-loss") {
            tracing::warn!("{channel} {text}");
        } else {
            tracing::info!("{channel} {text}");
        }
        let unix_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
        let event = Event { unix_ms, channel: channel.to_owned(), text };
        *lock(&self.totals).entry(channel.to_owned()).or_default() += 1;
        let mut history = lock(&self.history);
        if history.len() == HISTORY_LENGTH {
            history.pop_front();
        }
        history.push_back(event.clone());
        // It fails only when nobody listens.
        let _ = self.events.send(event);
    }

    pub fn subscribe(&self) -> broadcast::Receiver<Event> {
        self.events.subscribe()
    }

    /// How many events each channel has carried.
    pub fn totals(&self) -> BTreeMap<String, u64> {
        lock(&self.totals).clone()
    }

    /// The last `count` events, oldest first.
    pub fn latest(&self, count: usize) -> Vec<Event> {
        let history = lock(&self.history);
        history.iter().skip(history.len().saturating_sub(count)).cloned().collect()
    }

    /// The recent events, and all that follow them.
    pub fn replay(&self) -> (Vec<Event>, broadcast::Receiver<Event>) {
        let history = lock(&self.history);
        (history.iter().cloned().collect(), self.subscribe())
    }
}
