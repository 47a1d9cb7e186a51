//! A queue into a thread that sleeps in `epoll`.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use mio::Waker;

pub struct Mailbox<T> {
    queue: Mutex<Vec<T>>,
    waker: Arc<Waker>,
}

impl<T> Mailbox<T> {
    pub fn new(waker: Arc<Waker>) -> Self {
        Self { queue: Mutex::default(), waker }
    }

    pub fn post(&self, item: T) {
        let mut queue = self.lock();
        queue.push(item);
        // Whoever posted the items ahead of this one has woken the reader already.
        let first = queue.len() == 1;
        drop(queue);
        if first && let Err(error) = self.waker.wake() {
            tracing::error!("Cannot wake a thread: {error}");
        }
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.lock())
    }

    fn lock(&self) -> MutexGuard<'_, Vec<T>> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
