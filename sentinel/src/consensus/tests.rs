use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::{BasicNode, EntryPayload, RaftLogReader, StorageError};
use picket_control::ClusterId;
use picket_control::api::raft as pb;
use picket_control::topology::{Policy, PolicyUpdate};
use tempfile::TempDir;

use super::wire::{Entry, LogId, Vote, Wire};
use super::*;

struct Stores;

impl StoreBuilder<Types, Log, State, TempDir> for Stores {
    async fn build(&self) -> Result<(TempDir, Log, State), StorageError<Types>> {
        let dir = TempDir::new().unwrap();
        let log = Log::open(&dir.path().join(LOG_FILE)).unwrap();
        let state = State::open(&dir.path().join(SNAPSHOT_FILE)).unwrap();
        Ok((dir, log, state))
    }
}

#[tokio::test]
async fn the_stores_pass_openrafts_suite() {
    Suite::test_all(Stores).await.unwrap();
}

fn id(term: u64, index: u64) -> LogId {
    Wire::from_wire(pb::LogId { term, leader: 1, index }).unwrap()
}

fn entry(term: u64, index: u64) -> Entry {
    Entry { log_id: id(term, index), payload: EntryPayload::Normal(EncodedChange(vec![index as u8; 5])) }
}

async fn ids(log: &mut Log) -> Vec<LogId> {
    log.try_get_log_entries(..).await.unwrap().iter().map(|entry| entry.log_id).collect()
}

async fn log_of_three() -> (TempDir, PathBuf, Log) {
    let dir = TempDir::new().unwrap();
    let path = dir.path().join(LOG_FILE);
    let mut log = Log::open(&path).unwrap();
    log.blocking_append([entry(1, 0), entry(1, 1), entry(1, 2)]).await.unwrap();
    (dir, path, log)
}

#[tokio::test]
async fn a_reopened_log_has_everything_that_was_synced() {
    let (_dir, path, mut log) = log_of_three().await;
    log.purge(id(1, 0)).await.unwrap();
    log.save_committed(Some(id(1, 1))).await.unwrap();
    log.truncate_after(Some(id(1, 1))).await.unwrap();
    log.save_vote(&Vote::new_committed(2, 1)).await.unwrap();
    log.blocking_append([entry(2, 2)]).await.unwrap();

    for _ in 0..2 {
        let mut reopened = Log::open(&path).unwrap();
        assert_eq!(reopened.owner(), log.owner());
        assert_eq!(reopened.try_get_log_entries(..).await.unwrap(), [entry(1, 1), entry(2, 2)]);
        assert_eq!(reopened.read_vote().await.unwrap(), Some(Vote::new_committed(2, 1)));
        assert_eq!(reopened.read_committed().await.unwrap(), Some(id(1, 1)));
        assert_eq!(reopened.get_log_state().await.unwrap().last_purged_log_id, Some(id(1, 0)));
    }
}

#[tokio::test]
async fn a_crash_at_any_byte_of_a_write_loses_only_that_write() {
    let (_dir, path, mut log) = log_of_three().await;
    let before = fs::read(&path).unwrap().len();
    log.blocking_append([entry(1, 3)]).await.unwrap();
    let whole = fs::read(&path).unwrap();
    for cut in before..whole.len() {
        // Some file systems grow the file before the data arrives.
        let zeros = vec![0; cut % 2 * 64];
        fs::write(&path, [&whole[..cut], &zeros].concat()).unwrap();
        let mut log = Log::open(&path).unwrap();
        log.blocking_append([entry(2, 3)]).await.unwrap();
        assert_eq!(ids(&mut Log::open(&path).unwrap()).await, [id(1, 0), id(1, 1), id(1, 2), id(2, 3)]);
    }
}

#[tokio::test]
async fn damage_before_the_last_write_is_refused_and_left_as_it_is() {
    let (_dir, path, mut log) = log_of_three().await;
    let before = fs::read(&path).unwrap().len();
    log.blocking_append([entry(1, 3)]).await.unwrap();
    let whole = fs::read(&path).unwrap();
    for position in 0..before {
        let mut damaged = whole.clone();
        damaged[position] ^= 0x10;
        fs::write(&path, &damaged).unwrap();
        assert!(Log::open(&path).is_err(), "byte {position}");
        assert_eq!(fs::read(&path).unwrap(), damaged);
    }
}

#[tokio::test]
async fn a_restart_rebuilds_the_topology_from_the_snapshot_and_the_log() {
    let dir = TempDir::new().unwrap();
    let open = || Consensus::open(dir.path(), Vec::new(), Security::default(), 1000);
    let consensus = open().await.unwrap();
    assert!(open().await.is_err(), "the directory is locked");
    let (raft, patience) = (&consensus.raft, Some(Duration::from_secs(30)));
    raft.initialize(BTreeMap::from([(consensus.id, BasicNode::default())])).await.unwrap();
    raft.wait(patience).state(ServerState::Leader, "election").await.unwrap();

    let configure = Change::Configure { cluster_id: ClusterId::random(), policy: Policy::default() };
    consensus.propose(&configure).await.unwrap().unwrap();
    raft.trigger().snapshot().await.unwrap();
    let snapshot =
        raft.wait(patience).metrics(|metrics| metrics.snapshot.is_some(), "snapshot").await.unwrap().snapshot;
    raft.trigger().purge_log(snapshot.unwrap().index).await.unwrap();
    raft.wait(patience).purged(snapshot, "purge").await.unwrap();
    let update = Change::UpdatePolicy(PolicyUpdate { replicas: Some(2), ..PolicyUpdate::default() });
    consensus.propose(&update).await.unwrap().unwrap();
    let (id, topology) = (consensus.id, consensus.topology());
    consensus.shut_down().await;
    drop(consensus);

    let reopened = open().await.unwrap();
    reopened.watch_topology().wait_for(|now| now.version == topology.version).await.unwrap();
    assert_eq!((reopened.id, reopened.topology()), (id, topology));
}
