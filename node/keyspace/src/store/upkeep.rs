//! Work done between commands, in bounded steps: finding expired keys, resizing, defragmenting.

use super::Keyspace;
use super::database::Database;
use super::deadlines::Deadlines;
use crate::table::Item;
use crate::{Entry, Key, KeyList};

/// A place in a round over all databases.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sweep {
    db: usize,
    cursor: u64,
}

impl Sweep {
    /// The database that the next step works on.
    pub fn db(self) -> usize {
        self.db
    }

    /// Whether the last step finished a round.
    pub fn is_at_start(self) -> bool {
        self == Self::default()
    }

    fn move_to(&mut self, cursor: u64, db_count: usize) {
        *self = Self { db: if cursor == 0 { (self.db + 1) % db_count } else { self.db }, cursor };
    }
}

impl Database {
    /// Reads through one range of keys that may hold a deadline before `horizon`, like a step of a scan.
    pub(super) fn scan_deadlines(
        &mut self,
        cursor: u64,
        horizon: u64,
        mut visit: impl FnMut(u16, &Entry, Deadlines) -> bool,
    ) -> u64 {
        let Some((first, position)) = self.resume(cursor).filter(|_| !self.tally.is_empty()) else {
            return 0;
        };
        let mut shards = (first..).zip(&mut self.shards[usize::from(first)..]);
        let Some((slot, shard)) = shards.find(|(_, shard)| shard.schedule.may_be_due(horizon)) else {
            return 0;
        };
        let from = if slot == first { position } else { 0 };
        let position = shard.schedule.step(&shard.table, from, horizon, |entry, due| visit(slot, entry, due));
        self.advance(slot, position)
    }
}

/// How far defragmentation has come.
#[derive(Default)]
pub struct Defragmenter {
    sweep: Sweep,
    /// Values too large for one step: database, slot, key and the value's own cursor.
    unfinished: Vec<(usize, u16, Box<[u8]>, u64)>,
}

impl Keyspace {
    /// Adds to `due` the next few keys of database `sweep.db()` that have expired, or whose value has an
    /// expired part, and returns how many keys it read. The schedule forgets those keys: call
    /// [`Keyspace::reschedule`] for any that is not then removed.
    pub fn find_due(&mut self, sweep: &mut Sweep, now_ms: u64, due: &mut KeyList) -> usize {
        let mut examined = 0;
        let cursor =
            self.databases[sweep.db].scan_deadlines(sweep.cursor, now_ms, |slot, entry, deadlines| {
                examined += 1;
                let is_due = deadlines.earliest() < now_ms;
                if is_due {
                    due.push(Key::from_parts(entry.key(), slot, entry.hash()));
                }
                !is_due
            });
        sweep.move_to(cursor, self.db_count());
        examined
    }

    pub fn reschedule(&mut self, db: usize, key: Key<'_>) {
        let database = &mut self.databases[db];
        if let Some(deadlines) = database.get(key).map(Deadlines::of) {
            database.shards[usize::from(key.slot())].schedule.lower(key.hash(), deadlines.earliest());
        }
    }

    /// Carries on resizes that writes have left halfway, and clears up after cancelled snapshots.
    /// Returns whether there is more to do at once.
    pub fn tidy(&mut self, sweep: &mut Sweep) -> bool {
        const SLOTS_PER_STEP: usize = 256;
        const RESIZE_STEPS: usize = 32;
        const MARKS_PER_STEP: usize = 1024;
        let Database { shards, is_untidy, .. } = &mut self.databases[sweep.db];
        let shards = if sweep.cursor != 0 || std::mem::take(is_untidy) { &mut shards[..] } else { &mut [] };
        let end = shards.len().min(sweep.cursor as usize + SLOTS_PER_STEP);
        let window = shards.get_mut(sweep.cursor as usize..end).unwrap_or_default();
        let resizing = window.iter_mut().find(|shard| shard.table.needs_resizing());
        let is_resizing =
            resizing.map(|shard| (0..RESIZE_STEPS).for_each(|_| shard.table.resize_step())).is_some();
        *is_untidy |= is_resizing;
        if !is_resizing {
            let cursor = if end == shards.len() { 0 } else { end as u64 };
            sweep.move_to(cursor, self.db_count());
        }
        self.clear_cancelled_snapshots(MARKS_PER_STEP) || is_resizing
    }

    /// Reallocates, out of a few keys' allocations, those whose address `should_move` picks. Returns
    /// whether that finished a round.
    pub fn defrag(
        &mut self,
        state: &mut Defragmenter,
        should_move: &mut dyn FnMut(*const u8) -> bool,
    ) -> bool {
        if let Some((db, slot, name, cursor)) = state.unfinished.last_mut() {
            let entry = self.databases[*db].get_mut(Key::from_parts(name, *slot, crate::hash_bytes(name)));
            *cursor = entry.and_then(Entry::value_mut).map_or(0, |value| value.defrag(*cursor, should_move));
            if *cursor == 0 {
                state.unfinished.pop();
            }
        } else {
            let db = state.sweep.db;
            let database = &mut self.databases[db];
            let cursor = database.resume(state.sweep.cursor).map_or(0, |(slot, position)| {
                let table = &mut database.shards[usize::from(slot)].table;
                table.defrag(position, should_move);
                let position = table.scan_mut(position, |entry| {
                    if should_move(entry.address()) {
                        entry.reallocate(None, entry.expires_at());
                    }
                    match entry.value_mut().map_or(0, |value| value.defrag(0, should_move)) {
                        0 => {}
                        cursor => state.unfinished.push((db, slot, entry.key().into(), cursor)),
                    }
                });
                database.advance(slot, position)
            });
            state.sweep.move_to(cursor, self.db_count());
        }
        state.unfinished.is_empty() && state.sweep.is_at_start()
    }
}
