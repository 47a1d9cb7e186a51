//! What this sentinel logs in to monitored servers with.
//!
//! They stay out of the Raft log, which nodes, proxies and the admin command all read.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Context;
use picket_control::files;
use serde::{Deserialize, Serialize};

use crate::lock;

const FILE: &str = "sentinel.credentials";
const VERSION: u32 = 1;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Credentials {
    pub user: Option<String>,
    pub password: Option<String>,
}

/// What `SENTINEL SET` gave. It holds until the configuration is changed.
#[derive(Clone, Serialize, Deserialize)]
struct Override {
    configured: Credentials,
    given: Credentials,
}

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    masters: BTreeMap<String, Override>,
}

pub struct Keyring {
    path: PathBuf,
    configured: BTreeMap<String, Credentials>,
    overrides: Mutex<BTreeMap<String, Override>>,
}

impl Keyring {
    pub fn open(dir: &Path, configured: BTreeMap<String, Credentials>) -> anyhow::Result<Self> {
        let path = dir.join(FILE);
        let read = || -> anyhow::Result<_> {
            let Some(json) = files::read_if_present(&path)? else { return Ok(BTreeMap::new()) };
            let contents: Contents = serde_json::from_slice(&json)?;
            anyhow::ensure!(contents.version == VERSION, "it was written by a newer version");
            Ok(contents.masters)
        };
        let mut overrides = read().with_context(|| format!("cannot use {}", path.display()))?;
        overrides.retain(|name, kept| configured.get(name).cloned().unwrap_or_default() == kept.configured);
        Ok(Self { path, configured, overrides: Mutex::new(overrides) })
    }

    pub fn get(&self, name: &str) -> Credentials {
        let overrides = lock(&self.overrides);
        overrides.get(name).map(|kept| &kept.given).or(self.configured.get(name)).cloned().unwrap_or_default()
    }

    pub fn set(&self, name: &str, given: Credentials) -> io::Result<()> {
        let configured = self.configured.get(name).cloned().unwrap_or_default();
        self.edit(|masters| drop(masters.insert(name.to_owned(), Override { configured, given })))
    }

    /// Another server that is later monitored under this name must not be sent the password.
    pub fn forget(&self, name: &str) -> io::Result<()> {
        let is_kept = lock(&self.overrides).contains_key(name);
        if is_kept { self.edit(|masters| drop(masters.remove(name))) } else { Ok(()) }
    }

    fn edit(&self, change: impl FnOnce(&mut BTreeMap<String, Override>)) -> io::Result<()> {
        let mut overrides = lock(&self.overrides);
        let mut contents = Contents { version: VERSION, masters: overrides.clone() };
        change(&mut contents.masters);
        files::replace(&self.path, &serde_json::to_vec(&contents)?)?;
        *overrides = contents.masters;
        Ok(())
    }
}
