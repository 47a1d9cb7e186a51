//! What the link has received and the executor has yet to apply.
//!
//! The link acknowledges only what it got into the inbox, and nothing gets in once it is closed.
//! So an executor that closes and then empties it holds everything that was ever acknowledged.

use std::collections::VecDeque;
use std::sync::{Mutex, MutexGuard, PoisonError};

use tokio::sync::Notify;

/// Bounds both the memory, and the work that stands between a promotion and the first reply.
const CAPACITY_BYTES: usize = 16 << 20;

/// Small reads are joined up to this size, so that an executor that is behind takes larger steps.
const CHUNK_BYTES: usize = 64 << 10;

#[derive(Default)]
pub struct Inbox {
    state: Mutex<State>,
    taken: Notify,
}

#[derive(Default)]
struct State {
    chunks: VecDeque<Vec<u8>>,
    bytes: usize,
    is_closed: bool,
}

impl Inbox {
    /// Returns whether the inbox was empty, so that the executor must be told; `None` if it is closed.
    pub fn put(&self, bytes: &[u8]) -> Option<bool> {
        let mut state = self.state();
        if state.is_closed {
            return None;
        }
        let was_empty = state.chunks.is_empty();
        state.bytes += bytes.len();
        match state.chunks.back_mut() {
            Some(last) if last.len() < CHUNK_BYTES => last.extend_from_slice(bytes),
            _ => state.chunks.push_back(bytes.to_vec()),
        }
        Some(was_empty)
    }

    pub async fn room(&self) {
        while self.bytes() >= CAPACITY_BYTES {
            self.taken.notified().await;
        }
    }

    /// The oldest chunk, and whether more follow.
    pub fn take(&self) -> Option<(Vec<u8>, bool)> {
        let mut state = self.state();
        let chunk = state.chunks.pop_front()?;
        if state.bytes >= CAPACITY_BYTES {
            self.taken.notify_one();
        }
        state.bytes -= chunk.len();
        Some((chunk, !state.chunks.is_empty()))
    }

    pub fn bytes(&self) -> usize {
        self.state().bytes
    }

    pub fn close(&self) {
        self.state().is_closed = true;
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
