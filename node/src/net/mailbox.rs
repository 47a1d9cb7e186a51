//! Queues into a thread that sleeps in `epoll`.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mio::Waker;

/// Wakes a thread, at the cost of a system call only if it is asleep.
pub struct Bell {
    waker: Waker,
    is_armed: AtomicBool,
}

impl Bell {
    pub fn new(waker: Waker) -> Self {
        Self { waker, is_armed: false.into() }
    }

    /// The thread calls this, then looks at its mailboxes once more, and only then sleeps.
    pub fn arm(&self) {
        self.is_armed.store(true, SeqCst);
    }

    pub fn disarm(&self) {
        self.is_armed.store(false, SeqCst);
    }

    fn ring(&self) {
        if self.is_armed.swap(false, SeqCst)
            && let Err(error) = self.waker.wake()
        {
            tracing::error!("Cannot wake a thread: {error}");
        }
    }
}

pub struct Mailbox<T> {
    queue: Mutex<Vec<T>>,
    bell: Arc<Bell>,
}

impl<T> Mailbox<T> {
    pub fn new(bell: Arc<Bell>) -> Self {
        Self { queue: Mutex::default(), bell }
    }

    pub fn post(&self, item: T) {
        self.leave(item);
        self.bell.ring();
    }

    /// Posts without waking the reader.
    pub fn leave(&self, item: T) {
        self.lock().push(item);
    }

    pub fn has_mail(&self) -> bool {
        !self.lock().is_empty()
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, Vec<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
