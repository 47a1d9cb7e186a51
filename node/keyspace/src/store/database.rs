//! One numbered database: a table for each slot, and the totals over them.

use std::collections::BTreeSet;

use rand::Rng;

use super::deadlines::{Deadlines, Schedule, Tally};
use super::snapshot::Walk;
use crate::table::Table;
use crate::{Entry, Key, Layout, ValueRef};

/// Keys are also counted for runs of this many slots, to skip empty runs and to pick keys evenly.
const SLOTS_PER_GROUP: usize = 128;

/// The keys of one slot. It fits a cache line.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct Shard {
    pub table: Table<Entry>,
    pub schedule: Schedule,
    extensions: Option<Box<ExtensionKeys>>,
}

/// The keys that hold an extension's value, so that its queries need not read through all the others.
#[derive(Default)]
struct ExtensionKeys(BTreeSet<Box<[u8]>>);

#[inline]
pub(super) fn holds_extension(entry: &Entry) -> bool {
    matches!(entry.value(), ValueRef::Extension(_))
}

#[derive(Default)]
pub(super) struct Database {
    /// Empty until the first write.
    pub shards: Vec<Shard>,
    group_lens: Vec<usize>,
    pub len: usize,
    pub tally: Tally,
    /// The snapshots that have yet to finish with this database.
    pub walks: Vec<Walk>,
    /// A table may have been left amid a resize, or due for one, since upkeep last began to look.
    pub is_untidy: bool,
}

impl Database {
    #[inline]
    pub fn shard(&self, slot: u16) -> Option<&Shard> {
        self.shards.get(usize::from(slot))
    }

    #[inline]
    pub fn get(&self, key: Key<'_>) -> Option<&Entry> {
        self.shard(key.slot())?.table.get(key.hash(), |entry| entry.key() == key.bytes())
    }

    #[inline]
    pub fn get_mut(&mut self, key: Key<'_>) -> Option<&mut Entry> {
        let shard = self.shards.get_mut(usize::from(key.slot()))?;
        shard.table.get_mut(key.hash(), |entry| entry.key() == key.bytes())
    }

    #[inline]
    pub fn allocate(&mut self, layout: Layout) {
        if self.shards.is_empty() {
            self.shards = (0..layout.slot_count()).map(|_| Shard::default()).collect();
            self.group_lens = vec![0; layout.slot_count().div_ceil(SLOTS_PER_GROUP)];
        }
    }

    /// Adds an entry whose key is absent.
    pub fn add(&mut self, layout: Layout, key: Key<'_>, entry: Entry) {
        self.allocate(layout);
        let (slot, deadlines) = (usize::from(key.slot()), Deadlines::of(&entry));
        if holds_extension(&entry) {
            self.list_as_extension(key, true);
        }
        let table = &mut self.shards[slot].table;
        table.insert(key.hash(), entry);
        self.is_untidy |= table.needs_resizing();
        self.group_lens[slot / SLOTS_PER_GROUP] += 1;
        self.len += 1;
        self.reschedule(key, Deadlines::NONE, deadlines);
    }

    pub fn take(&mut self, key: Key<'_>) -> Option<Entry> {
        let slot = usize::from(key.slot());
        let table = &mut self.shards.get_mut(slot)?.table;
        let entry = table.remove(key.hash(), |entry| entry.key() == key.bytes())?;
        self.is_untidy |= table.needs_resizing();
        self.group_lens[slot / SLOTS_PER_GROUP] -= 1;
        self.len -= 1;
        self.reschedule(key, Deadlines::of(&entry), Deadlines::NONE);
        if holds_extension(&entry) {
            self.list_as_extension(key, false);
        }
        Some(entry)
    }

    #[cold]
    pub fn list_as_extension(&mut self, key: Key<'_>, is_listed: bool) {
        let keys = &mut self.shards[usize::from(key.slot())].extensions.get_or_insert_default().0;
        if is_listed {
            keys.insert(key.bytes().into());
        } else {
            keys.remove(key.bytes());
        }
    }

    pub fn extension_keys(&self) -> impl Iterator<Item = &[u8]> {
        self.shards.iter().flat_map(|shard| &shard.extensions).flat_map(|keys| &keys.0).map(|key| &**key)
    }

    /// Accounts for a write that may have changed when a key, or a part of it, expires.
    #[inline]
    pub fn reschedule(&mut self, key: Key<'_>, before: Deadlines, after: Deadlines) {
        if before != after {
            let shard = &mut self.shards[usize::from(key.slot())];
            shard.schedule.update(key.hash(), before, after);
            self.tally.replace(before.into(), after.into());
        }
    }

    /// Puts `shard` in the place of a slot's keys, and returns those.
    pub fn replace_shard(&mut self, slot: u16, shard: Shard) -> Shard {
        let slot = usize::from(slot);
        let (len, tally) = (shard.table.len(), shard.schedule.tally());
        self.is_untidy |= shard.table.needs_resizing();
        let old = std::mem::replace(&mut self.shards[slot], shard);
        for total in [&mut self.len, &mut self.group_lens[slot / SLOTS_PER_GROUP]] {
            *total = *total + len - old.table.len();
        }
        self.tally.replace(old.schedule.tally(), tally);
        old
    }

    /// The first slot from `slot` on that holds a key.
    pub fn next_occupied(&self, mut slot: usize) -> Option<u16> {
        while let Some(shard) = self.shards.get(slot) {
            if !shard.table.is_empty() {
                return Some(slot as u16);
            }
            let group = slot / SLOTS_PER_GROUP;
            slot = if self.group_lens[group] == 0 { (group + 1) * SLOTS_PER_GROUP } else { slot + 1 };
        }
        None
    }

    /// A key picked uniformly, with its slot.
    pub fn random(&self, rng: &mut impl Rng) -> Option<(u16, &Entry)> {
        let mut rank = rng.random_range(0..self.len.max(1));
        let mut holds_rank = |len: usize| rank.checked_sub(len).map(|rest| rank = rest).is_none();
        let first = self.group_lens.iter().position(|len| holds_rank(*len))? * SLOTS_PER_GROUP;
        let slot = first + self.shards[first..].iter().position(|shard| holds_rank(shard.table.len()))?;
        Some((slot as u16, self.shards[slot].table.random(rng)?))
    }

    /// Visits one bucket. A cursor is a slot above a position in that slot's table.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(u16, &'a Entry)) -> u64 {
        let Some((slot, position)) = self.resume(cursor) else { return 0 };
        self.advance(slot, self.shards[usize::from(slot)].table.scan(position, |entry| visit(slot, entry)))
    }

    /// The slot and position at which a scan goes on.
    pub fn resume(&self, cursor: u64) -> Option<(u16, u64)> {
        let slot = self.next_occupied((cursor >> 32) as usize)?;
        Some((slot, if u64::from(slot) == cursor >> 32 { cursor & u64::from(u32::MAX) } else { 0 }))
    }

    /// The cursor that follows when a slot's table has returned `position`.
    pub fn advance(&self, slot: u16, position: u64) -> u64 {
        match position {
            0 => self.next_occupied(usize::from(slot) + 1).map_or(0, |slot| u64::from(slot) << 32),
            _ => u64::from(slot) << 32 | position,
        }
    }

    /// The memory of the tables, and that of the expiry schedules.
    pub fn overhead(&self) -> (usize, usize) {
        let fixed = size_of_val(&self.shards[..]) + size_of_val(&self.group_lens[..]);
        self.shards.iter().fold((fixed, 0), |(tables, schedules), shard| {
            (tables + shard.table.heap_bytes(), schedules + shard.schedule.heap_bytes())
        })
    }
}
