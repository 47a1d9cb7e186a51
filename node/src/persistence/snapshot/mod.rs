//! Snapshots as RDB. The executor walks the keyspace in short steps and encodes what it finds; a thread
//! per snapshot compresses the chunks and sends them to a file or a stream.

mod backlog;
mod feed;
mod packing;
mod spool;
mod stream;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::time::{Duration, Instant};

pub use backlog::Backlog;
use feed::Feed;
use packing::{Message, Packing};
use picket_keyspace::{Keyspace, Snapshot};
use picket_rdb::{Dialect, Encoder, Metadata};
pub use spool::Spool;
pub use stream::SnapshotStream;

use crate::hooks;
use crate::server::{Server, spawn_background};

/// How long a snapshot may keep the executor from its clients in one turn.
const STEP_TIME: Duration = Duration::from_micros(400);
const ELEMENTS_BETWEEN_CLOCK_READS: usize = 128;

/// Walks a snapshot for one turn's share of time, and returns whether it is complete.
pub fn walk<S>(keyspace: &mut Keyspace, snapshot: &Snapshot<S>) -> bool {
    let started = Instant::now();
    while !keyspace.snapshot_step(snapshot, ELEMENTS_BETWEEN_CLOCK_READS) {
        if started.elapsed() >= STEP_TIME {
            return false;
        }
    }
    true
}

/// A running snapshot whose thread ends with a `T`. It must be advanced to its end, or cancelled.
pub(super) struct Job<T> {
    walk: Option<Snapshot<Feed>>,
    backlog: Arc<Backlog>,
    messages: Sender<Message>,
    outcome: Receiver<io::Result<T>>,
}

pub(super) enum Progress<T> {
    /// There is more to do at once.
    Walking,
    /// The executor is woken when there is more.
    Waiting,
    Ended(io::Result<T>),
}

fn thread_lost() -> io::Error {
    io::Error::other("the snapshot's thread stopped")
}

impl<T: Send + 'static> Job<T> {
    /// Snapshots this instant, which must lie between two commands. `deliver` runs on the new thread.
    pub fn start(
        server: &mut Server,
        dialect: Dialect,
        deliver: impl FnOnce(Packing) -> io::Result<T> + Send + 'static,
    ) -> io::Result<Self> {
        let version = dialect.version(server.db.keyspace().has_expiring_fields());
        let ((messages, inbox), (report, outcome)) = (mpsc::channel(), mpsc::channel());
        let (backlog, executor) = (Arc::new(Backlog::new(server.handle())), server.handle());
        let packing = Packing {
            inbox,
            backlog: backlog.clone(),
            version,
            compress: server.config.persistence.compression,
            checksum: server.config.persistence.checksum,
            spill_directory: PathBuf::from(&server.config.server.dir),
        };
        let keeps_idle_times = server.config.memory.max_bytes > 0;
        let mut feed = Feed::new(version, keeps_idle_times, messages.clone(), backlog.clone());
        feed.send(Message::Keys(header(server, Encoder::new(version))));
        let keyspace = server.db.keyspace_mut();
        let walk = keyspace.start_snapshot(None, feed).map_err(io::Error::other)?;
        let spawned = spawn_background("snapshot", move || {
            // Nobody is waiting if the snapshot was cancelled.
            let _ = report.send(deliver(packing));
            executor.run(|_| {});
        });
        if let Err(error) = spawned {
            keyspace.end_snapshot(walk);
            return Err(error);
        }
        Ok(Self { walk: Some(walk), backlog, messages, outcome })
    }

    pub fn buffer_bytes(&self) -> u64 {
        self.backlog.memory_bytes()
    }

    pub fn advance(&mut self, keyspace: &mut Keyspace) -> Progress<T> {
        let outcome = match self.outcome.try_recv() {
            Ok(outcome) => outcome,
            Err(TryRecvError::Disconnected) => Err(thread_lost()),
            Err(TryRecvError::Empty) if self.walk.is_some() && self.backlog.has_room() => {
                if let Some(complete) = self.walk.take_if(|snapshot| walk(keyspace, snapshot)) {
                    keyspace.end_snapshot(complete).finish();
                }
                return Progress::Walking;
            }
            Err(TryRecvError::Empty) => return Progress::Waiting,
        };
        self.abandon_walk(keyspace);
        Progress::Ended(outcome)
    }

    /// Runs the snapshot to its end, with nothing else in between.
    pub fn complete(mut self, keyspace: &mut Keyspace) -> io::Result<T> {
        loop {
            match self.advance(keyspace) {
                Progress::Walking => {}
                Progress::Waiting => std::thread::sleep(Duration::from_micros(200)),
                Progress::Ended(outcome) => return outcome,
            }
        }
    }

    /// Returns a way to wait for the thread, which may be past the point of stopping.
    pub fn cancel(mut self, keyspace: &mut Keyspace) -> impl FnOnce() -> io::Result<T> + use<T> {
        self.abandon_walk(keyspace);
        let _ = self.messages.send(Message::Abort(io::Error::other("it was cancelled")));
        move || self.outcome.recv().unwrap_or_else(|_| Err(thread_lost()))
    }

    fn abandon_walk(&mut self, keyspace: &mut Keyspace) {
        self.walk.take().map(|snapshot| keyspace.end_snapshot(snapshot));
    }
}

fn header(server: &Server, mut encoder: Encoder) -> picket_rdb::Chunk {
    let mut metadata =
        Metadata { functions: crate::scripting::library_sources(server), ..Metadata::default() };
    metadata.add_aux("redis-ver", picket_proto::REDIS_VERSION);
    metadata.add_aux("picket-ver", picket_proto::VERSION);
    metadata.add_aux("redis-bits", usize::BITS);
    metadata.add_aux("ctime", server.clock.unix().as_secs());
    for (name, value) in hooks::replication_position(server).iter().flat_map(|position| position.to_aux()) {
        metadata.add_aux(name, value);
    }
    encoder.header(&metadata);
    for db in 0..server.db.db_count() {
        let census = server.db.keyspace().census(db);
        if census.keys > 0 {
            encoder.size_hint(db, census.keys, census.expiring);
        }
    }
    encoder.take()
}

/// Starts an RDB of this instant, which must lie between two commands, for a reader on another thread.
/// The walk keeps pace with the reader, and what writes copy out meanwhile waits on disk.
pub fn export(server: &mut Server, dialect: Dialect) -> io::Result<SnapshotStream> {
    let (sender, receiver) = stream::channel();
    let job = Job::start(server, dialect, move |packing| packing.into_stream(sender))?;
    let stream = SnapshotStream::new(receiver, job.messages.clone());
    server.persistence.exports.push(job);
    server.wake_soon();
    Ok(stream)
}

/// The stream's reader is told how an export ends.
pub(super) fn advance_exports(server: &mut Server) {
    let mut is_walking = false;
    server.persistence.exports.retain_mut(|job| {
        let progress = job.advance(server.db.keyspace_mut());
        is_walking |= matches!(progress, Progress::Walking);
        !matches!(progress, Progress::Ended(_))
    });
    if is_walking {
        server.wake_soon();
    }
}
