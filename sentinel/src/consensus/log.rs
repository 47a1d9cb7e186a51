//! The Raft log: whole in memory, and on disk as one file of records.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, mpsc};

use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{EntryPayload, LogState, RaftLogReader};
use picket_control::api::raft::record::Content;
use picket_control::api::raft::{Position, Record};
use picket_control::files;
use tokio::sync::oneshot;

use super::wire::{Entry, LogId, Vote, Wire};
use super::{Types, records};
use crate::lock;
use crate::machine::votes::SentinelId;

const MAGIC: &[u8; 8] = b"PKTRAFTL";
/// Entries are sent in batches of about this size, or singly if larger.
const BATCH_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct Log {
    state: Arc<Mutex<State>>,
    writer: mpsc::Sender<Job>,
}

#[derive(Default)]
struct State {
    owner: SentinelId,
    vote: Option<Vote>,
    committed: Option<LogId>,
    purged: Option<LogId>,
    entries: BTreeMap<u64, Entry>,
}

type Callback = Box<dyn FnOnce(io::Result<()>) + Send>;

struct Job {
    bytes: Vec<u8>,
    /// The bytes are a whole new file, not an addition.
    replaces: bool,
    /// Called once the bytes are on disk. Without it they are not synced.
    synced: Option<Callback>,
}

impl State {
    fn absorb(&mut self, content: Content) -> io::Result<()> {
        match content {
            Content::Owner(id) => self.owner = id,
            Content::Vote(vote) => self.vote = Some(Wire::from_wire(vote)?),
            Content::Committed(position) => self.committed = Wire::from_wire(position.id)?,
            Content::Truncated(last) => {
                self.entries.retain(|&index, _| Some(index) <= last.id.map(|id| id.index))
            }
            Content::Purged(last) => {
                self.entries.retain(|&index, _| index > last.index);
                self.purged = Some(Wire::from_wire(last)?);
            }
            Content::Entry(entry) => {
                let entry = Entry::from_wire(entry)?;
                self.entries.insert(entry.log_id.index, entry);
            }
        }
        Ok(())
    }

    fn to_file(&self) -> Vec<u8> {
        let mut file = records::header(MAGIC);
        let contents = [Content::Owner(self.owner)]
            .into_iter()
            .chain(self.vote.to_wire().map(Content::Vote))
            .chain(self.purged.to_wire().map(Content::Purged))
            .chain(self.entries.values().map(|entry| Content::Entry(entry.to_wire())))
            .chain([Content::Committed(Position { id: self.committed.to_wire() })]);
        contents.for_each(|content| records::push(&mut file, &Record { content: Some(content) }));
        file
    }
}

impl Log {
    /// Opens the log, or starts one under a new id: a voter that lost its log has also lost its
    /// promises, and so must not pass for its former self.
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut state = State::default();
        match files::read_if_present(path)? {
            None => state.owner = rand::random_range(1..1 << 53),
            Some(file) => {
                let (records, valid_len) = records::parse::<Record>(MAGIC, &file)?;
                for record in records {
                    state.absorb(
                        record.content.ok_or_else(|| records::damaged("a record is of an unknown kind"))?,
                    )?;
                }
                if state.owner == 0 {
                    return Err(records::damaged("its first record is damaged"));
                }
                if valid_len < file.len() {
                    tracing::warn!("Dropping an unfinished write at the end of {}", path.display());
                }
            }
        }
        let file = rewrite(path, &state.to_file())?;
        let (writer, jobs) = mpsc::channel();
        let path = path.to_owned();
        std::thread::Builder::new().name("raft-log".into()).spawn(move || write_jobs(path, file, &jobs))?;
        Ok(Self { state: Arc::new(Mutex::new(state)), writer })
    }

    pub fn owner(&self) -> SentinelId {
        lock(&self.state).owner
    }

    fn record(
        &self,
        contents: impl IntoIterator<Item = Content>,
        synced: Option<Callback>,
    ) -> io::Result<()> {
        let (mut state, mut bytes, mut replaces) = (lock(&self.state), Vec::new(), false);
        for content in contents {
            replaces |= matches!(content, Content::Purged(_));
            records::push(&mut bytes, &Record { content: Some(content.clone()) });
            state.absorb(content)?;
        }
        let bytes = if replaces { state.to_file() } else { bytes };
        self.writer.send(Job { bytes, replaces, synced }).map_err(|_| writer_stopped())
    }

    async fn record_durably(&self, content: Content) -> io::Result<()> {
        let (sender, receiver) = oneshot::channel();
        self.record([content], Some(Box::new(|result| drop(sender.send(result)))))?;
        receiver.await.map_err(|_| writer_stopped())?
    }
}

fn writer_stopped() -> io::Error {
    io::Error::other("the Raft log can no longer be written")
}

fn rewrite(path: &Path, contents: &[u8]) -> io::Result<File> {
    files::replace(path, contents)?;
    OpenOptions::new().append(true).open(path)
}

/// Writes in order, with one sync for all that is waiting. After a failure the file's state is
/// unknown, so nothing more is written.
fn write_jobs(path: PathBuf, mut file: File, jobs: &mpsc::Receiver<Job>) {
    while let Ok(first) = jobs.recv() {
        let batch: Vec<Job> = [first].into_iter().chain(jobs.try_iter()).collect();
        let mut result = batch.iter().try_for_each(|job| {
            if job.replaces {
                rewrite(&path, &job.bytes).map(|new| file = new)
            } else {
                file.write_all(&job.bytes)
            }
        });
        if result.is_ok() && batch.iter().any(|job| job.synced.is_some()) {
            result = file.sync_data();
        }
        let failure = result.err().map(|error| format!("cannot write {}: {error}", path.display()));
        for synced in batch.into_iter().filter_map(|job| job.synced) {
            synced(failure.clone().map_or(Ok(()), |failure| Err(io::Error::other(failure))));
        }
        if let Some(failure) = failure {
            return tracing::error!("{failure}");
        }
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let state = lock(&self.state);
        let from_start = state.entries.range((range.start_bound().cloned(), std::ops::Bound::Unbounded));
        Ok(from_start
            .take_while(|(index, _)| range.contains(index))
            .map(|(_, entry)| entry.clone())
            .collect())
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = self.try_get_log_entries(start..end).await?;
        let mut bytes = 0;
        let fitting = entries.iter().take_while(|entry| {
            if let EntryPayload::Normal(change) = &entry.payload {
                bytes += change.0.len();
            }
            bytes <= BATCH_BYTES
        });
        entries.truncate(fitting.count().max(1));
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(lock(&self.state).vote)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let state = lock(&self.state);
        let last = state.entries.values().next_back().map(|entry| entry.log_id);
        Ok(LogState { last_purged_log_id: state.purged, last_log_id: last.or(state.purged) })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.record_durably(Content::Vote(vote.to_wire())).await
    }

    /// Not synced: after a power cut the leader says again what has committed.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        self.record([Content::Committed(Position { id: committed.to_wire() })], None)
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(lock(&self.state).committed)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
    {
        let contents = entries.into_iter().map(|entry| Content::Entry(entry.to_wire()));
        self.record(contents, Some(Box::new(|result| callback.io_completed(result))))
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.record_durably(Content::Truncated(Position { id: last.to_wire() })).await
    }

    async fn purge(&mut self, last: LogId) -> io::Result<()> {
        self.record_durably(Content::Purged(last.to_wire())).await
    }
}
