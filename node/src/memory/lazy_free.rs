//! The thread that frees large values.

use std::io;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, mpsc};

use picket_keyspace::{Garbage, Keyspace};

use super::allocator;
use crate::server::spawn_background;

const NICENESS: i32 = 5;

#[derive(Default)]
pub struct Backlog {
    pub objects: AtomicUsize,
    /// An estimate.
    pub bytes: AtomicUsize,
    pub objects_freed: AtomicU64,
}

/// Starts the thread, which ends with the keyspace.
pub fn start(keyspace: &mut Keyspace, backlog: &Arc<Backlog>) -> io::Result<()> {
    let (sender, receiver) = mpsc::channel::<Garbage>();
    let (incoming, outgoing) = (Arc::clone(backlog), Arc::clone(backlog));
    spawn_background("lazyfree", move || {
        // Where it shares the executor's core, commands come first. On Linux this acts on one thread.
        let _ = rustix::process::nice(NICENESS);
        for garbage in receiver {
            let (objects, bytes) = (garbage.objects(), garbage.bytes());
            drop(garbage);
            allocator::flush_thread_cache();
            outgoing.objects_freed.fetch_add(objects as u64, Relaxed);
            outgoing.objects.fetch_sub(objects, Relaxed);
            outgoing.bytes.fetch_sub(bytes, Relaxed);
        }
    })?;
    keyspace.set_collector(move |garbage| {
        incoming.objects.fetch_add(garbage.objects(), Relaxed);
        incoming.bytes.fetch_add(garbage.bytes(), Relaxed);
        // Were the thread gone, the garbage would come back in the error and be freed here.
        let _ = sender.send(garbage);
    });
    Ok(())
}
