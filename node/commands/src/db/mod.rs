//! The data as commands see it, and the one path by which they change it.
//!
//! A handler says what changed, and with which [`Event`]. Snapshots, the journal that serves `WATCH`,
//! tracking, notifications and blocked clients, and the effects that replicas apply, all follow from that.

mod blocking;
mod effects;
mod event;
mod expiry;
mod hidden;
mod journal;
mod read;
mod settings;
#[cfg(test)]
mod tests;
mod write;

use bytes::Bytes;
use picket_keyspace::{Key, Keyspace, Layout, Limits, SlotSet, Sweep};
use picket_proto::slot::Slot;
use rand::rngs::SmallRng;
use rand::{RngCore, SeedableRng};

pub use blocking::Block;
pub use effects::{Effect, Effects};
pub use event::{Event, EventClass};
pub use expiry::ExpiryProgress;
pub use journal::{Change, Journal};
pub use settings::{LazyFree, Settings};
pub use write::Outcome;

use crate::{Args, Error};

/// How commands treat keys whose time has passed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// They are deleted when found.
    Master,
    /// They are hidden. Only the master deletes them, unless a local write needs the key.
    Replica,
    /// They are hidden, because nothing may change for now.
    Paused,
    /// They still exist: the commands come from a master or a file, which deletes them itself.
    Applying,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub hits: u64,
    pub misses: u64,
    pub expired_keys: u64,
    pub expired_fields: u64,
    pub evicted_keys: u64,
}

/// What the running command has done so far.
#[derive(Default)]
struct Running {
    changed: bool,
    /// The slot of the keys that it changed; `None` if they span slots.
    slot: Option<Slot>,
    /// The commands to replicate in its place.
    replacements: Effects,
}

pub struct Db {
    keyspace: Keyspace,
    selected: usize,
    mode: Mode,
    settings: Settings,
    rng: SmallRng,
    stats: Stats,
    changes: u64,
    full_flushes: u64,
    running: Running,
    is_journaling: bool,
    journal: Journal,
    is_replicating: bool,
    effects: Effects,
    may_read_any_key: bool,
    may_block: bool,
    block: Option<Block>,
    expiry_sweep: Sweep,
    hidden_slots: Option<SlotSet>,
    request_buffer: Option<Bytes>,
}

impl Db {
    pub fn new(layout: Layout, db_count: usize) -> Self {
        Self {
            keyspace: Keyspace::new(layout, db_count.max(1)),
            selected: 0,
            mode: Mode::Master,
            settings: Settings::default(),
            rng: SmallRng::from_os_rng(),
            stats: Stats::default(),
            changes: 0,
            full_flushes: 0,
            running: Running::default(),
            is_journaling: false,
            journal: Journal::default(),
            is_replicating: false,
            effects: Effects::default(),
            may_read_any_key: true,
            may_block: false,
            block: None,
            expiry_sweep: Sweep::default(),
            hidden_slots: None,
            request_buffer: None,
        }
    }

    /// For counting, scanning and prefetching. It shows expired keys too.
    #[inline]
    pub fn keyspace(&self) -> &Keyspace {
        &self.keyspace
    }

    /// For snapshots and upkeep. A write made through it is neither journaled nor replicated.
    #[inline]
    pub fn keyspace_mut(&mut self) -> &mut Keyspace {
        &mut self.keyspace
    }

    #[inline]
    pub fn layout(&self) -> Layout {
        self.keyspace.layout()
    }

    #[inline]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        Key::new(bytes, self.layout())
    }

    pub fn db_count(&self) -> usize {
        self.keyspace.db_count()
    }

    /// Checks a database's index that a client gave.
    pub fn checked_index(&self, index: i64) -> Result<usize, Error> {
        usize::try_from(index).ok().filter(|index| *index < self.db_count()).ok_or(Error::DB_OUT_OF_RANGE)
    }

    #[inline]
    pub fn selected(&self) -> usize {
        self.selected
    }

    /// `index` must be below [`Db::db_count`].
    #[inline]
    pub fn select(&mut self, index: usize) {
        self.selected = index;
    }

    /// Runs `work` with another database selected.
    pub fn in_db<R>(&mut self, index: usize, work: impl FnOnce(&mut Self) -> R) -> R {
        let previous = std::mem::replace(&mut self.selected, index);
        let result = work(self);
        self.selected = previous;
        result
    }

    /// Unix milliseconds. The clock stands still during a command, a transaction or a script.
    #[inline]
    pub fn now_ms(&self) -> u64 {
        self.keyspace.now_ms()
    }

    #[inline]
    pub fn set_clock(&mut self, now_ms: u64) {
        self.keyspace.set_clock(now_ms);
    }

    #[inline]
    pub fn mode(&self) -> Mode {
        self.mode
    }

    #[inline]
    pub fn set_mode(&mut self, mode: Mode) {
        self.mode = mode;
    }

    /// While set, using a key does not count as usage.
    #[inline]
    pub fn set_no_touch(&mut self, no_touch: bool) {
        self.keyspace.set_no_touch(no_touch);
    }

    #[inline]
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    #[inline]
    pub fn limits(&self) -> Limits {
        self.settings.limits
    }

    /// Whether the user may read keys that the command does not name, as `SORT`'s patterns do.
    pub fn may_read_any_key(&self) -> bool {
        self.may_read_any_key
    }

    #[inline]
    pub fn set_may_read_any_key(&mut self, may_read: bool) {
        self.may_read_any_key = may_read;
    }

    pub fn settings_mut(&mut self) -> &mut Settings {
        &mut self.settings
    }

    /// A generator of the caller's own, which it can use while it borrows a value.
    pub fn rng(&mut self) -> SmallRng {
        SmallRng::seed_from_u64(self.rng.next_u64())
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    pub fn stats_mut(&mut self) -> &mut Stats {
        &mut self.stats
    }

    /// How many changes commands have made. It never goes down.
    #[inline]
    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// How often all databases were flushed at once.
    pub fn full_flushes(&self) -> u64 {
        self.full_flushes
    }

    /// Call after each command, also one that failed. If it changed data, this adds it, or what it gave
    /// [`Db::replicate_as`], to the effects. Returns whether it changed data.
    #[inline]
    pub fn finish_command(&mut self, args: Args<'_>) -> bool {
        let changed = std::mem::take(&mut self.running.changed);
        if self.is_replicating {
            self.record_effects(changed.then_some(args));
        }
        changed
    }
}
