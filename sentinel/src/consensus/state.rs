//! Raft's state machine: the topology, its snapshot file, and the feed of its changes.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{Stream, TryStreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{SnapshotOf, StoredMembershipOf};
use openraft::{EntryPayload, RaftSnapshotBuilder, StoredMembership};
use picket_control::api::{self, to_json, update};
use picket_control::{Rejection, Topology, files};
use tokio::sync::{Mutex, broadcast, watch};

use super::wire::{LogId, SnapshotMeta, Wire};
use super::{Types, records};

const MAGIC: &[u8; 8] = b"PKTRAFTS";
/// A watcher further behind than this starts again from a whole topology.
const FEED_LENGTH: usize = 256;

type Snapshot = SnapshotOf<Types, Vec<u8>>;

/// Where committed topologies come out.
#[derive(Clone)]
pub struct Feed {
    pub topology: watch::Sender<Arc<Topology>>,
    pub updates: broadcast::Sender<Arc<api::Update>>,
}

#[derive(Clone)]
pub struct State {
    meta: SnapshotMeta,
    topology: Arc<Topology>,
    file: Arc<SnapshotFile>,
    pub feed: Feed,
}

struct SnapshotFile {
    path: PathBuf,
    /// Locked while saving, since a snapshot may be built while another is installed.
    last: Mutex<Option<(SnapshotMeta, Vec<u8>)>>,
}

impl SnapshotFile {
    async fn save(&self, snapshot: (SnapshotMeta, Vec<u8>)) -> io::Result<()> {
        let mut last = self.last.lock().await;
        if last.as_ref().is_some_and(|(meta, _)| meta.last_log_id > snapshot.0.last_log_id) {
            return Ok(());
        }
        let (path, mut contents) = (self.path.clone(), records::header(MAGIC));
        records::push(&mut contents, &snapshot.to_wire());
        tokio::task::spawn_blocking(move || files::replace(&path, &contents)).await??;
        *last = Some(snapshot);
        Ok(())
    }
}

/// A sentinel that cannot read what the others agreed on must stop, or it would part from them.
fn decode<T: serde::de::DeserializeOwned>(json: &[u8]) -> io::Result<T> {
    serde_json::from_slice(json)
        .map_err(|error| records::damaged(format!("written by a newer version? {error}")))
}

impl State {
    pub fn open(path: &Path) -> io::Result<Self> {
        let last: Option<(SnapshotMeta, Vec<u8>)> = match files::read_if_present(path)? {
            None => None,
            Some(file) => {
                let snapshot = records::parse(MAGIC, &file)?.0.pop();
                Some(Wire::from_wire(snapshot.ok_or_else(|| records::damaged("its checksum is wrong"))?)?)
            }
        };
        let (meta, topology) = match &last {
            Some((meta, json)) => (meta.clone(), Arc::new(decode(json)?)),
            None => (SnapshotMeta::default(), Arc::default()),
        };
        let updates = broadcast::Sender::new(FEED_LENGTH);
        let feed = Feed { topology: watch::Sender::new(Arc::clone(&topology)), updates };
        let file = Arc::new(SnapshotFile { path: path.to_owned(), last: Mutex::new(last) });
        Ok(Self { meta, topology, file, feed })
    }

    fn apply_change(&mut self, json: Vec<u8>) -> io::Result<Result<u64, Rejection>> {
        let outcome = Arc::make_mut(&mut self.topology).apply(decode(&json)?);
        Ok(outcome.map(|()| self.announce(update::Content::Change(json))))
    }

    fn announce(&self, content: update::Content) -> u64 {
        let version = self.topology.version;
        self.feed.topology.send_replace(Arc::clone(&self.topology));
        // It fails only when nobody watches.
        let _ = self.feed.updates.send(Arc::new(api::Update { version, content: Some(content) }));
        version
    }
}

impl RaftSnapshotBuilder<Types> for State {
    type SnapshotData = Vec<u8>;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        let (meta, snapshot) = (self.meta.clone(), to_json(&self.topology));
        self.file.save((meta.clone(), snapshot.clone())).await?;
        Ok(Snapshot { meta, snapshot })
    }
}

impl RaftStateMachine<Types> for State {
    type SnapshotData = Vec<u8>;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        Ok((self.meta.last_log_id, self.meta.last_membership.clone()))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        while let Some((entry, responder)) = entries.try_next().await? {
            self.meta.last_log_id = Some(entry.log_id);
            let outcome = match entry.payload {
                EntryPayload::Normal(change) => self.apply_change(change.0)?,
                EntryPayload::Blank => Ok(self.topology.version),
                EntryPayload::Membership(membership) => {
                    self.meta.last_membership = StoredMembership::new(Some(entry.log_id), membership);
                    Ok(self.topology.version)
                }
            };
            if let Some(responder) = responder {
                responder.send(outcome);
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, json: Vec<u8>) -> io::Result<()> {
        let topology = Arc::new(decode(&json)?);
        self.file.save((meta.clone(), json.clone())).await?;
        (self.meta, self.topology) = (meta.clone(), topology);
        self.announce(update::Content::Topology(json));
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(self.file.last.lock().await.clone().map(|(meta, snapshot)| Snapshot { meta, snapshot }))
    }
}
