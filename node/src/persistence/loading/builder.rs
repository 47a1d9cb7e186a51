//! From the items of an RDB to a keyspace.

use std::sync::atomic::Ordering::Relaxed;

use picket_keyspace::{Key, Keyspace};
use picket_proto::words::quote;
use picket_rdb::aof::Batch;
use picket_rdb::{Cause, Item, Metadata, ReplicationPosition, StoredKey, StoredValue, Version, Visitor};

use super::Progress;
use crate::persistence::{aof, save};
use crate::server::{Server, spawn_background};

/// Tables are sized ahead for at most one key per this many bytes of the file, whatever its hints say.
const BYTES_PER_RESERVED_KEY: u64 = 8;

/// The content of an RDB, not yet the node's. Expired keys are kept: the node deletes them in the usual
/// way, so that its replicas and AOF hear of it.
pub struct Loaded {
    keyspace: Option<Keyspace>,
    metadata: Metadata,
}

impl Loaded {
    pub fn position(&self) -> Option<ReplicationPosition> {
        self.metadata.position()
    }

    /// Puts it in place of the node's data and functions, and has the node's files follow.
    pub fn install(self, server: &mut Server) -> Result<(), Cause> {
        self.replace_data(server)?;
        aof::restart(server);
        save::mark_unsaved(server);
        Ok(())
    }

    pub(super) fn replace_data(mut self, server: &mut Server) -> Result<(), Cause> {
        let refused = |error| Cause::Refused(format!("a function library does not load: {error}"));
        crate::scripting::replace_libraries(server, &self.metadata.functions).map_err(refused)?;
        for module in &self.metadata.skipped_modules {
            tracing::warn!("The settings of the module {module} are left out");
        }
        if let Some(keyspace) = self.keyspace.take() {
            server.persistence.loading.last_loaded_keys = keyspace.total_len();
            server.db.replace_keyspace(keyspace);
        }
        Ok(())
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        if let Some(keyspace) = self.keyspace.take() {
            // Without a thread it is freed here, which is only slower.
            let _ = spawn_background("free", move || drop(keyspace));
        }
    }
}

pub struct Builder<'a> {
    keyspace: Keyspace,
    metadata: Metadata,
    reservable_keys: usize,
    progress: &'a Progress,
}

impl<'a> Builder<'a> {
    pub(super) fn new(keyspace: Keyspace, size: Option<u64>, progress: &'a Progress) -> Self {
        let reservable_keys = (size.unwrap_or(0) / BYTES_PER_RESERVED_KEY) as usize;
        Self { keyspace, metadata: Metadata::default(), reservable_keys, progress }
    }

    pub fn take(&mut self) -> Loaded {
        let empty = self.keyspace.empty_like();
        Loaded {
            keyspace: Some(std::mem::replace(&mut self.keyspace, empty)),
            metadata: std::mem::take(&mut self.metadata),
        }
    }

    #[inline]
    fn insert(
        &mut self,
        StoredKey { db, name, value, expires_at, usage }: StoredKey<'_>,
    ) -> Result<(), Cause> {
        let count = self.keyspace.db_count();
        if db >= count {
            return Err(Cause::Refused(format!(
                "a key is in database {db}, but this node has {count} databases"
            )));
        }
        let key = Key::new(name, self.keyspace.layout());
        let replaced = match value {
            StoredValue::String(text) => self.keyspace.insert_string(db, key, text, expires_at),
            StoredValue::Other(value) if value.as_ref().is_vacant() => false,
            StoredValue::Other(value) => self.keyspace.insert(db, key, value, expires_at),
        };
        if replaced {
            return Err(Cause::Refused(format!(
                "the key {} occurs twice",
                quote(&name[..name.len().min(100)])
            )));
        }
        usage.into_iter().for_each(|usage| self.keyspace.set_usage(db, key, usage));
        Ok(())
    }
}

impl Visitor for Builder<'_> {
    fn item(&mut self, item: Item<'_>) -> Result<(), Cause> {
        match item {
            _ if self.progress.is_cancelled.load(Relaxed) => {
                Err(Cause::Refused("the load was cancelled".into()))
            }
            Item::Key(key) => self.insert(key),
            Item::SizeHint { db, slot: None, keys } if db < self.keyspace.db_count() => {
                let keys = keys.min(self.reservable_keys);
                self.reservable_keys -= keys;
                self.keyspace.reserve(db, keys);
                Ok(())
            }
            Item::SizeHint { .. } => Ok(()),
        }
    }

    fn rdb_end(&mut self, _: Version, metadata: Metadata) -> Result<(), Cause> {
        self.metadata = metadata;
        Ok(())
    }

    fn commands(&mut self, _: Batch) -> Result<(), picket_rdb::Error> {
        Err(Cause::NotRdb.at(0))
    }
}
