//! How far the thread that takes a snapshot's output is behind the executor.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::spool;
use crate::net::Handle;

/// The walk pauses while this much waits.
const PAUSE_BYTES: u64 = 2 << 20;
/// Writes cannot be paused, so a snapshot is given up when they have queued this much in memory.
const MAX_QUEUED_BYTES: u64 = 512 << 20;

pub struct Backlog {
    /// In memory, on the way to the thread.
    queued_bytes: AtomicU64,
    /// One huge value alone is no reason to give up.
    largest_bytes: AtomicU64,
    /// With the thread, waiting for a reader.
    spooled_bytes: AtomicU64,
    walk_is_paused: AtomicBool,
    executor: Handle,
}

impl Backlog {
    pub fn new(executor: Handle) -> Self {
        let [queued_bytes, largest_bytes, spooled_bytes] = Default::default();
        Self { queued_bytes, largest_bytes, spooled_bytes, walk_is_paused: false.into(), executor }
    }

    /// Counts bytes that are sent to the thread, and returns whether they still fit.
    pub fn add(&self, bytes: u64) -> bool {
        let largest = self.largest_bytes.fetch_max(bytes, SeqCst).max(bytes);
        self.queued_bytes.fetch_add(bytes, SeqCst) + bytes <= MAX_QUEUED_BYTES + largest
    }

    /// For the thread, once it has dealt with `bytes`.
    pub fn remove(&self, bytes: u64, spooled_bytes: u64) {
        self.spooled_bytes.store(spooled_bytes, SeqCst);
        self.queued_bytes.fetch_sub(bytes, SeqCst);
        if self.bytes() < PAUSE_BYTES / 2 && self.walk_is_paused.swap(false, SeqCst) {
            self.executor.run(|_| {});
        }
    }

    /// After `false`, the executor is woken once there is room.
    pub fn has_room(&self) -> bool {
        self.walk_is_paused.store(true, SeqCst);
        let has_room = self.bytes() < PAUSE_BYTES;
        if has_room {
            self.walk_is_paused.store(false, SeqCst);
        }
        has_room
    }

    /// Whether the thread keeps up with what writes add to the walk's output.
    pub fn is_short(&self) -> bool {
        self.queued_bytes() < 4 * PAUSE_BYTES
    }

    pub fn queued_bytes(&self) -> u64 {
        self.queued_bytes.load(SeqCst)
    }

    /// What waits and has not gone to disk.
    pub fn memory_bytes(&self) -> u64 {
        self.queued_bytes() + self.spooled_bytes.load(SeqCst).min(spool::MEMORY_BYTES as u64)
    }

    fn bytes(&self) -> u64 {
        self.queued_bytes() + self.spooled_bytes.load(SeqCst)
    }
}
