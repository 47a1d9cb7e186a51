//! The identity file: who this node is, and the last topology that it saw.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Context, ensure};
use picket_control::{Incarnation, NodeId, Topology, files};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    node_id: NodeId,
    incarnation: Incarnation,
    /// Its cluster id binds the node to that cluster.
    topology: Arc<Topology>,
}

pub struct Identity {
    pub id: NodeId,
    pub incarnation: Incarnation,
    /// Locked while saving.
    path: Mutex<PathBuf>,
    _lock: File,
}

impl Identity {
    /// Reads or creates the file, and counts this start in it.
    pub fn start(path: &Path) -> anyhow::Result<(Self, Arc<Topology>)> {
        let start = || {
            let lock = files::lock(path)?;
            let saved = files::read_if_present(path)?.map(|json| decode(&json)).transpose()?;
            let (id, last_run, topology) = match saved {
                Some(saved) => (saved.node_id, saved.incarnation, saved.topology),
                None => (NodeId::random(), 0, Arc::default()),
            };
            // The clock keeps the number rising even if the directory came back from a backup.
            let now_ms = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64;
            let incarnation = now_ms.max(last_run.saturating_add(1));
            let identity =
                Self { id, incarnation, path: Mutex::new(std::path::absolute(path)?), _lock: lock };
            identity.save(&topology)?;
            anyhow::Ok((identity, topology))
        };
        start().with_context(|| format!("cannot use {}", path.display()))
    }

    pub fn save(&self, topology: &Arc<Topology>) -> std::io::Result<()> {
        let (node_id, incarnation, topology) = (self.id, self.incarnation, Arc::clone(topology));
        let path = self.path.lock().unwrap_or_else(PoisonError::into_inner);
        files::replace(
            &path,
            &serde_json::to_vec(&Contents { version: VERSION, node_id, incarnation, topology })?,
        )
    }
}

fn decode(json: &[u8]) -> anyhow::Result<Contents> {
    #[derive(Deserialize)]
    struct Versioned {
        version: u32,
    }
    let Versioned { version } = serde_json::from_slice(json).context("it is not a Picket identity file")?;
    ensure!(version == VERSION, "it has format version {version}, and this program reads {VERSION}");
    serde_json::from_slice(json).context("it is damaged")
}
