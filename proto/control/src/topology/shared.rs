//! State that must be the same on every node. The sentinels keep it without reading it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::Rejection;

/// Every sentinel, node and proxy holds all of it, and is sent all of it on connecting.
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SharedState {
    /// ACL rules by user name, with passwords as hashes.
    pub users: BTreeMap<String, Blob>,
    /// Values by directive name.
    pub settings: BTreeMap<String, Blob>,
    /// Source code by library name.
    pub libraries: BTreeMap<String, Blob>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Section {
    Users,
    Settings,
    Libraries,
}

impl SharedState {
    pub fn section(&self, section: Section) -> &BTreeMap<String, Blob> {
        match section {
            Section::Users => &self.users,
            Section::Settings => &self.settings,
            Section::Libraries => &self.libraries,
        }
    }

    pub(super) fn update(
        &mut self,
        section: Section,
        clear: bool,
        entries: Vec<(String, Option<Blob>)>,
    ) -> Result<(), Rejection> {
        let mut next = self.clone();
        let map = match section {
            Section::Users => &mut next.users,
            Section::Settings => &mut next.settings,
            Section::Libraries => &mut next.libraries,
        };
        if clear {
            map.clear();
        }
        for (name, value) in entries {
            match value {
                Some(value) => map.insert(name, value),
                None => map.remove(&name),
            };
        }
        let all = next.users.iter().chain(&next.settings).chain(&next.libraries);
        if all.map(|(name, value)| name.len() + value.len()).sum::<usize>() > MAX_BYTES {
            return Err(Rejection::Invalid("users, settings and libraries are limited to 16 MiB".into()));
        }
        *self = next;
        Ok(())
    }
}

/// Bytes that are cheap to clone and stay out of logs.
#[derive(Clone, PartialEq, Eq)]
pub struct Blob(Arc<[u8]>);

impl Blob {
    pub fn new(bytes: impl AsRef<[u8]>) -> Self {
        Self(bytes.as_ref().into())
    }
}

impl std::ops::Deref for Blob {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Debug for Blob {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "<{} bytes>", self.len())
    }
}

impl Serialize for Blob {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&hex::encode(&self.0))
    }
}

impl<'de> Deserialize<'de> for Blob {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        hex::decode(String::deserialize(deserializer)?).map(Self::new).map_err(de::Error::custom)
    }
}
