//! The keyspace: numbered databases of entries, with their deadlines and running snapshots.
//!
//! It stores and finds. Whether an expired key still counts, and who hears of a write, is for the
//! layer above to say.

mod database;
mod deadlines;
mod eviction;
mod garbage;
mod snapshot;
#[cfg(test)]
mod tests;
mod upkeep;

use bytes::Bytes;
use rand::Rng;

use database::{Database, Shard, holds_extension};
use deadlines::Deadlines;
pub use eviction::{EvictionOrder, Evictor};
use garbage::Disposal;
pub use garbage::{Free, Garbage};
use snapshot::Snapshots;
pub use snapshot::{Record, Snapshot, SnapshotSink, TooManySnapshots};
pub use upkeep::{Defragmenter, Sweep};

use crate::table::{Table, prefetch};
use crate::usage::UsageClock;
use crate::{Entry, Key, Layout, SlotSet, Tracking, Typed, Usage, Value};

/// From this length on, sharing a string with requests and replies costs less than copying it.
pub const MIN_BLOB_LEN: usize = 16 << 10;

/// The key holds a value of another type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WrongType;

/// What a write does to a key's expiry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expiry {
    Never,
    Keep,
    /// Unix milliseconds.
    At(u64),
}

impl Expiry {
    #[inline]
    fn resolve(self, current: Option<u64>) -> Option<u64> {
        match self {
            Self::Never => None,
            Self::Keep => current,
            Self::At(time) => Some(time),
        }
    }
}

impl From<Option<u64>> for Expiry {
    fn from(expires_at: Option<u64>) -> Self {
        expires_at.map_or(Self::Never, Self::At)
    }
}

/// The figures of one database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Census {
    pub keys: usize,
    pub expiring: usize,
    /// Hashes in which some field has an expiry.
    pub with_expiring_fields: usize,
    pub mean_expires_at: Option<u64>,
}

/// Methods take the index of a database, which must be below [`Keyspace::db_count`].
pub struct Keyspace {
    layout: Layout,
    databases: Vec<Database>,
    clock: UsageClock,
    snapshots: Snapshots,
    disposal: Disposal,
}

impl Keyspace {
    pub fn new(layout: Layout, db_count: usize) -> Self {
        let since_epoch = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
        let mut clock = UsageClock::default();
        clock.now_ms = since_epoch.as_millis() as u64;
        let databases = (0..db_count).map(|_| Database::default()).collect();
        Self { layout, databases, clock, snapshots: Snapshots::default(), disposal: Disposal::default() }
    }

    /// An empty keyspace with the same shape and usage tracking, to load data into.
    pub fn empty_like(&self) -> Self {
        let mut empty = Self::new(self.layout, self.db_count());
        empty.set_tracking(self.tracking());
        empty
    }

    #[inline]
    pub fn layout(&self) -> Layout {
        self.layout
    }

    pub fn db_count(&self) -> usize {
        self.databases.len()
    }

    #[inline]
    pub fn len(&self, db: usize) -> usize {
        self.databases[db].len
    }

    pub fn total_len(&self) -> usize {
        self.databases.iter().map(|database| database.len).sum()
    }

    pub fn slot_len(&self, db: usize, slot: u16) -> usize {
        self.databases[db].shard(slot).map_or(0, |shard| shard.table.len())
    }

    pub fn census(&self, db: usize) -> Census {
        let Database { len, tally, .. } = &self.databases[db];
        Census {
            keys: *len,
            expiring: tally.expiring,
            with_expiring_fields: tally.with_expiring_parts,
            mean_expires_at: tally.expiry_sum.checked_div(tally.expiring as u128).map(|mean| mean as u64),
        }
    }

    #[inline]
    pub fn has_expiring_keys(&self, db: usize) -> bool {
        self.databases[db].tally.expiring != 0
    }

    pub fn has_expiring_fields(&self) -> bool {
        self.databases.iter().any(|database| database.tally.with_expiring_parts != 0)
    }

    /// The memory of a database's tables, and that of its expiry schedules. It reads every slot.
    pub fn overhead(&self, db: usize) -> (usize, usize) {
        self.databases[db].overhead()
    }

    /// Memory that whole-database tables hold only until they have been resized. A slot's table is too
    /// small to matter.
    pub fn transient_bytes(&self) -> usize {
        let of = |database: &Database| match &database.shards[..] {
            [only] => only.table.transient_bytes(),
            _ => 0,
        };
        self.databases.iter().map(of).sum()
    }

    #[inline]
    pub fn get(&self, db: usize, key: Key<'_>) -> Option<&Entry> {
        self.databases[db].get(key)
    }

    /// Brings up to [`PREFETCH_WINDOW`](crate::PREFETCH_WINDOW) keys into the cache. Each step of the search is taken for all of
    /// them before the next, so that the waits for memory overlap.
    #[inline]
    pub fn prefetch<'k>(&self, db: usize, keys: impl Iterator<Item = Key<'k>> + Clone) {
        let database = &self.databases[db];
        keys.clone().filter_map(|key| database.shard(key.slot())).for_each(|shard| prefetch(shard));
        let searches = keys.filter_map(|key| Some((&database.shard(key.slot())?.table, key.hash())));
        Table::prefetch_items(searches);
    }

    /// The entry that a key's hash points to, without comparing names. Good only for prefetching.
    #[inline]
    pub fn probable_entry(&self, db: usize, key: Key<'_>) -> Option<&Entry> {
        self.databases[db].shard(key.slot())?.table.get(key.hash(), |_| true)
    }

    pub fn entries(&self, db: usize) -> impl Iterator<Item = &Entry> {
        self.databases[db].shards.iter().flat_map(|shard| shard.table.iter())
    }

    /// The keys that hold an extension's value, found without reading the others.
    pub fn extension_keys(&self, db: usize) -> impl Iterator<Item = &[u8]> {
        self.databases[db].extension_keys()
    }

    pub fn slot_entries(&self, db: usize, slot: u16) -> impl Iterator<Item = &Entry> {
        self.databases[db].shard(slot).into_iter().flat_map(|shard| shard.table.iter())
    }

    /// Visits a few entries with their slots, and returns the next cursor: 0 starts a scan and 0 ends
    /// it. A key that is present throughout is visited exactly once. Cursors stay below 2^46.
    pub fn scan<'a>(&'a self, db: usize, cursor: u64, visit: impl FnMut(u16, &'a Entry)) -> u64 {
        self.databases[db].scan(cursor, visit)
    }

    pub fn random(&self, db: usize, rng: &mut impl Rng) -> Option<&Entry> {
        self.databases[db].random(rng).map(|(_, entry)| entry)
    }

    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.clock.now_ms
    }

    #[inline]
    pub fn set_clock(&mut self, now_ms: u64) {
        self.clock.now_ms = now_ms;
    }

    pub fn tracking(&self) -> Tracking {
        self.clock.tracking
    }

    pub fn set_tracking(&mut self, tracking: Tracking) {
        self.clock.tracking = tracking;
    }

    /// While set, using a key does not count as usage. Returns the previous setting.
    #[inline]
    pub fn set_no_touch(&mut self, no_touch: bool) -> bool {
        std::mem::replace(&mut self.clock.is_muted, no_touch)
    }

    /// Records a read. Writes record themselves.
    #[inline]
    pub fn touch(&self, entry: &Entry) {
        self.clock.touch(entry);
    }

    pub fn usage(&self, entry: &Entry) -> Usage {
        self.clock.usage(entry)
    }

    pub fn set_usage(&mut self, db: usize, key: Key<'_>, usage: Usage) {
        if let Some(entry) = self.get(db, key) {
            self.clock.set_usage(entry, usage);
        }
    }

    /// Sizes an empty, single table for `keys` keys. The number may come from a file, so it is capped.
    pub fn reserve(&mut self, db: usize, keys: usize) {
        const MAX_RESERVED_KEYS: usize = 1 << 22;
        let database = &mut self.databases[db];
        if self.layout == Layout::Single && database.len == 0 {
            database.allocate(self.layout);
            database.shards[0].table = Table::with_capacity(keys.min(MAX_RESERVED_KEYS));
        }
    }

    /// Stores a value, and returns whether it replaced one.
    pub fn insert(&mut self, db: usize, key: Key<'_>, value: Value, expiry: impl Into<Expiry>) -> bool {
        let value = match value {
            Value::String(text) if text.len() >= MIN_BLOB_LEN => {
                return self.insert_blob(db, key, text.into(), expiry.into());
            }
            value => value,
        };
        self.store(
            db,
            key,
            expiry.into(),
            |_, _| false,
            |expires_at| Entry::new(key.bytes(), value, expires_at),
        )
    }

    /// Stores a string, and returns whether it replaced a value.
    #[inline]
    pub fn insert_string(
        &mut self,
        db: usize,
        key: Key<'_>,
        value: &[u8],
        expiry: impl Into<Expiry>,
    ) -> bool {
        if value.len() >= MIN_BLOB_LEN {
            return self.insert_blob(db, key, Bytes::copy_from_slice(value), expiry.into());
        }
        let overwrite = |entry: &mut Entry, expires_at| entry.overwrite(value, expires_at);
        self.store(db, key, expiry.into(), overwrite, |expires_at| {
            Entry::string(key.bytes(), value, expires_at)
        })
    }

    /// Stores a string without copying it, and returns whether it replaced a value.
    pub fn insert_blob(&mut self, db: usize, key: Key<'_>, blob: Bytes, expiry: Expiry) -> bool {
        self.store(db, key, expiry, |_, _| false, |expires_at| Entry::of_blob(key.bytes(), blob, expires_at))
    }

    #[inline]
    fn store(
        &mut self,
        db: usize,
        key: Key<'_>,
        expiry: Expiry,
        overwrite: impl FnOnce(&mut Entry, Option<u64>) -> bool,
        build: impl FnOnce(Option<u64>) -> Entry,
    ) -> bool {
        let marks = self.before_write(db, key);
        let database = &mut self.databases[db];
        let Some(entry) = database.get_mut(key) else {
            let mut entry = build(expiry.resolve(None));
            entry.set_marks(marks);
            self.clock.stamp_new(&entry);
            database.add(self.layout, key, entry);
            return false;
        };
        let (before, expires_at) = (Deadlines::of(entry), expiry.resolve(entry.expires_at()));
        let replaced = (!overwrite(entry, expires_at)).then(|| entry.succeed_with(build(expires_at)));
        self.clock.touch(entry);
        let after = Deadlines::of(entry);
        if let Some(replaced) = replaced {
            if holds_extension(entry) != holds_extension(&replaced) {
                database.list_as_extension(key, !holds_extension(&replaced));
            }
            self.disposal.entry(replaced, self.disposal.of_replaced);
        }
        database.reschedule(key, before, after);
        true
    }

    /// Edits a key's value, if there is one. Returns the result, and whether the value is left vacant.
    #[inline]
    pub fn update<T: Typed, R>(
        &mut self,
        db: usize,
        key: Key<'_>,
        edit: impl FnOnce(&mut T) -> R,
    ) -> Result<Option<(R, bool)>, WrongType> {
        let edited = self.edit_entry(db, key, |entry| {
            let result = edit(entry.typed_mut().ok_or(WrongType)?);
            Ok((result, entry.value().is_vacant()))
        });
        edited.transpose()
    }

    /// Returns whether the key exists.
    pub fn set_expiry(&mut self, db: usize, key: Key<'_>, expires_at: Option<u64>) -> bool {
        self.edit_entry(db, key, |entry| entry.set_expiry(expires_at)).is_some()
    }

    #[inline]
    fn edit_entry<R>(&mut self, db: usize, key: Key<'_>, edit: impl FnOnce(&mut Entry) -> R) -> Option<R> {
        self.before_write(db, key);
        let database = &mut self.databases[db];
        let entry = database.get_mut(key)?;
        let before = Deadlines::of(entry);
        let result = edit(entry);
        self.clock.touch(entry);
        let after = Deadlines::of(entry);
        database.reschedule(key, before, after);
        Some(result)
    }

    /// Returns whether the key existed.
    pub fn remove(&mut self, db: usize, key: Key<'_>, free: Free) -> bool {
        self.before_write(db, key);
        self.databases[db].take(key).map(|entry| self.disposal.entry(entry, free)).is_some()
    }

    /// Gives a value, with its expiry and usage, another key or database, replacing what was there.
    /// Returns whether the source existed.
    pub fn rename(&mut self, (from_db, from): (usize, Key<'_>), (to_db, to): (usize, Key<'_>)) -> bool {
        self.before_write(from_db, from);
        let Some(mut entry) = self.databases[from_db].take(from) else { return false };
        entry.set_marks(self.before_write(to_db, to));
        self.remove(to_db, to, self.disposal.of_replaced);
        if from.bytes() != to.bytes() {
            entry.reallocate(Some(to.bytes()), entry.expires_at());
        }
        self.databases[to_db].add(self.layout, to, entry);
        true
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.databases.swap(first, second);
        // Upkeep may be half-way through either.
        [first, second].into_iter().for_each(|db| self.databases[db].is_untidy = true);
    }

    /// Empties a database, and returns how many keys it held.
    pub fn flush(&mut self, db: usize, free: Free) -> usize {
        let mut old = std::mem::take(&mut self.databases[db]);
        let len = old.len;
        if !old.walks.is_empty() {
            for (slot, shard) in (0..).zip(&mut old.shards) {
                self.snapshots.inherit(&mut old.walks, slot, shard);
            }
        }
        self.disposal.shards(old.shards, free);
        len
    }

    /// Takes over the data of a keyspace made by [`Keyspace::empty_like`]. Running snapshots go on
    /// with the old data.
    pub fn replace_with(&mut self, mut loaded: Self, free: Free) {
        self.assert_adoptable(&loaded);
        for db in 0..self.db_count() {
            self.flush(db, free);
        }
        std::mem::swap(&mut self.databases, &mut loaded.databases);
    }

    /// Replaces some slots, in every database, with those of a keyspace made by [`Keyspace::empty_like`].
    /// Returns how many keys that dropped.
    pub fn replace_slots(&mut self, slots: &SlotSet, loaded: &mut Self, free: Free) -> usize {
        self.assert_adoptable(loaded);
        let (mut dropped, mut dropped_keys) = (Vec::new(), 0);
        for (database, source) in self.databases.iter_mut().zip(&mut loaded.databases) {
            if database.len == 0 && source.len == 0 {
                continue;
            }
            database.allocate(self.layout);
            for slot in slots.iter().take_while(|slot| usize::from(*slot) < self.layout.slot_count()) {
                let new = if source.len == 0 {
                    Shard::default()
                } else {
                    source.replace_shard(slot, Shard::default())
                };
                let mut old = database.replace_shard(slot, new);
                dropped_keys += old.table.len();
                self.snapshots.inherit(&mut database.walks, slot, &mut old);
                dropped.push(old);
            }
        }
        self.disposal.shards(dropped, free);
        dropped_keys
    }

    fn assert_adoptable(&self, other: &Self) {
        assert!(
            self.layout == other.layout && self.db_count() == other.db_count() && other.snapshots.is_idle()
        );
    }

    /// Names where large values go to be freed. Without a collector they are freed on the spot.
    pub fn set_collector(&mut self, collector: impl Fn(Garbage) + Send + 'static) {
        self.disposal.collector = Some(Box::new(collector));
    }

    /// Says how a value is freed when another takes its key.
    pub fn set_free_of_replaced(&mut self, free: Free) {
        self.disposal.of_replaced = free;
    }
}
