//! Point-in-time snapshots without `fork`.
//!
//! A snapshot walks each database in scan order, a step at a time. A write to a key that lies ahead of
//! the walk first emits the key as it was, and marks its entry; a new key there is born marked. The
//! walk passes over marked entries and unmarks them, so a finished snapshot leaves no trace. Each of
//! the snapshots that overlap has a lane: one bit of every entry's marks.

use std::any::Any;
use std::collections::VecDeque;
use std::marker::PhantomData;
use std::sync::Arc;

use bytes::Bytes;

use super::database::{Database, Shard};
use super::garbage::Disposal;
use super::{Free, Keyspace};
use crate::entry::Shared;
use crate::table::position;
use crate::usage::UsageClock;
use crate::{Capture, Entry, Key, Outline, Piece, Pieces, SlotSet, Usage, Value, ValueMut, ValueRef};

const LANES: usize = u8::BITS as usize;
/// Emitting this many bytes of a value counts as much as emitting an element.
const BYTES_PER_ELEMENT: usize = 256;

/// A key as a snapshot saw it. It may have expired already.
#[derive(Clone, Copy, Debug)]
pub struct Record<'a> {
    pub db: usize,
    pub slot: u16,
    pub key: &'a [u8],
    pub expires_at: Option<u64>,
    pub usage: Usage,
}

/// Receives each key of a snapshot once, in no promised order, from steps and from writes.
///
/// One collection at a time is open between `begin` and `end`. Other keys can arrive meanwhile, through
/// `whole`, `shared` and `blob`.
pub trait SnapshotSink: Any + Send {
    fn whole(&mut self, record: Record<'_>, value: ValueRef<'_>);

    /// A large value, as a copy that another thread can read at leisure.
    fn shared(&mut self, record: Record<'_>, value: Value);

    /// A large string, which can be kept without a copy.
    fn blob(&mut self, record: Record<'_>, blob: &Bytes) {
        self.whole(record, ValueRef::String(blob));
    }

    fn begin(&mut self, record: Record<'_>, outline: Outline);
    fn piece(&mut self, piece: Piece<'_>);
    fn end(&mut self);
}

/// A running snapshot. Give it to [`Keyspace::end_snapshot`], whether it is complete or not.
#[must_use]
pub struct Snapshot<S> {
    lane: usize,
    sink: PhantomData<fn() -> S>,
}

#[derive(Debug, thiserror::Error)]
#[error("too many snapshots are running")]
pub struct TooManySnapshots;

/// How far a snapshot has come through one database. It stays with the data when databases are swapped.
pub(super) struct Walk {
    lane: usize,
    /// The database's index when the snapshot started.
    db: usize,
    slots: SlotSet,
    slot: u16,
    position: u64,
}

impl Walk {
    /// Where the walk will start or go on in a slot, unless it has no more to do there.
    fn position_in(&self, slot: u16) -> Option<u64> {
        (slot >= self.slot && self.slots.contains(slot)).then_some(if slot == self.slot {
            self.position
        } else {
            0
        })
    }
}

/// A slot's keys that were flushed before some snapshots had finished with them.
struct Orphan {
    shard: Shard,
    slot: u16,
    /// For each lane, the database's index and the position reached.
    walks: [Option<(usize, u64)>; LANES],
}

/// A large collection that is captured and waits for its turn to be emitted.
struct Deferred {
    record: Record<'static>,
    key: Box<[u8]>,
    pieces: Box<dyn Pieces>,
    value: Arc<Shared>,
    is_open: bool,
}

struct Lane {
    /// `None` once the snapshot is cancelled. The walk goes on, to take its marks away.
    sink: Option<Box<dyn SnapshotSink>>,
    deferred: VecDeque<Deferred>,
}

impl Lane {
    /// Returns the work done, in elements.
    fn emit(&mut self, clock: &UsageClock, db: usize, slot: u16, entry: &mut Entry) -> usize {
        let Some(sink) = &mut self.sink else { return 1 };
        let record = Record { db, slot, key: &[], expires_at: entry.expires_at(), usage: clock.usage(entry) };
        match entry.value_mut().map_or(Capture::Whole, ValueMut::capture) {
            Capture::Whole => {
                let record = Record { key: entry.key(), ..record };
                match entry.blob() {
                    Some(blob) => sink.blob(record, blob),
                    None => sink.whole(record, entry.value()),
                }
                return entry.value().free_effort() + entry.memory_usage() / BYTES_PER_ELEMENT;
            }
            Capture::Copy(copy) => sink.shared(Record { key: entry.key(), ..record }, copy),
            Capture::Pieces(pieces) => {
                let value = entry.share().expect("a captured value is not a short string");
                self.deferred.push_back(Deferred {
                    record,
                    key: entry.key().into(),
                    pieces,
                    value,
                    is_open: false,
                });
            }
        }
        BYTES_PER_ELEMENT
    }

    /// Goes on with the first deferred collection, and returns whether there was one.
    fn emit_pieces(&mut self, budget: &mut usize, disposal: &Disposal) -> bool {
        let (Some(sink), Some(first)) = (&mut self.sink, self.deferred.front_mut()) else { return false };
        if !std::mem::replace(&mut first.is_open, true) {
            sink.begin(Record { key: &first.key, ..first.record }, first.pieces.outline());
        }
        let allowance = *budget;
        let is_complete = first.pieces.step(first.value.value(), allowance, &mut |piece| {
            *budget = budget.saturating_sub(1);
            sink.piece(piece);
        });
        if is_complete {
            sink.end();
            self.deferred.pop_front().into_iter().for_each(|deferred| deferred.release(disposal));
        } else {
            *budget = 0;
        }
        true
    }
}

impl Deferred {
    /// If the key has gone meanwhile, this is the last hold on a large value.
    fn release(self, disposal: &Disposal) {
        drop(self.pieces);
        if let Some(value) = Arc::into_inner(self.value) {
            let bytes = value.value().heap_bytes();
            disposal.collect(value, 1, bytes);
        }
    }
}

#[derive(Default)]
pub(super) struct Snapshots {
    lanes: [Option<Lane>; LANES],
    orphans: Vec<Orphan>,
}

impl Snapshots {
    pub fn is_idle(&self) -> bool {
        self.lanes.iter().all(Option::is_none)
    }

    /// Takes a slot out of `walks`, and takes the keys out of `shard` if one of them still needs those.
    pub fn inherit(&mut self, walks: &mut [Walk], slot: u16, shard: &mut Shard) {
        let mut unfinished = [None; LANES];
        for walk in walks {
            unfinished[walk.lane] = walk.position_in(slot).map(|position| (walk.db, position));
            walk.slots.remove(slot);
        }
        if !shard.table.is_empty() && unfinished.iter().any(Option::is_some) {
            self.orphans.push(Orphan { shard: std::mem::take(shard), slot, walks: unfinished });
        }
    }
}

/// One step of one snapshot.
struct Stride<'a> {
    index: usize,
    lane: &'a mut Lane,
    clock: &'a UsageClock,
    budget: usize,
}

impl Stride<'_> {
    /// Walks a slot while the budget lasts, and returns the position reached: 0 at its end.
    fn walk_shard(&mut self, shard: &mut Shard, db: usize, slot: u16, mut position: u64) -> u64 {
        let mark = 1 << self.index;
        loop {
            let mut work = 1;
            position = shard.table.scan_mut(position, |entry| match entry.marks() {
                marks if marks & mark != 0 => entry.set_marks(marks & !mark),
                _ => work += self.lane.emit(self.clock, db, slot, entry),
            });
            self.budget = self.budget.saturating_sub(work);
            if position == 0 || self.budget == 0 {
                return position;
            }
        }
    }

    /// Returns whether there was an orphan left for this snapshot.
    fn walk_orphans(&mut self, orphans: &mut Vec<Orphan>, disposal: &Disposal) -> bool {
        let (mut found, mut finished) = (false, Vec::new());
        for at in (0..orphans.len()).rev() {
            let orphan = &mut orphans[at];
            let Some((db, position)) = orphan.walks[self.index] else { continue };
            found = true;
            let position = self.walk_shard(&mut orphan.shard, db, orphan.slot, position);
            orphan.walks[self.index] = (position != 0).then_some((db, position));
            if orphan.walks.iter().all(Option::is_none) {
                finished.push(orphans.swap_remove(at).shard);
            }
            if self.budget == 0 {
                break;
            }
        }
        disposal.shards(finished, Free::Lazily);
        found
    }

    /// Returns whether this snapshot had anything left to do in the database.
    fn walk_database(&mut self, database: &mut Database) -> bool {
        let Some(at) = database.walks.iter().position(|walk| walk.lane == self.index) else { return false };
        while self.budget > 0 {
            let Some(slot) = database.next_occupied(database.walks[at].slot.into()) else {
                database.walks.swap_remove(at);
                break;
            };
            let walk = &mut database.walks[at];
            let shard = &mut database.shards[usize::from(slot)];
            walk.position =
                walk.position_in(slot).map_or(0, |from| self.walk_shard(shard, walk.db, slot, from));
            walk.slot = slot + u16::from(walk.position == 0);
        }
        true
    }
}

impl Keyspace {
    /// Starts a snapshot of this instant: of some slots in every database, or of everything.
    pub fn start_snapshot<S: SnapshotSink>(
        &mut self,
        slots: Option<&SlotSet>,
        sink: S,
    ) -> Result<Snapshot<S>, TooManySnapshots> {
        let lane = self.snapshots.lanes.iter().position(Option::is_none).ok_or(TooManySnapshots)?;
        self.snapshots.lanes[lane] = Some(Lane { sink: Some(Box::new(sink)), deferred: VecDeque::new() });
        for (db, database) in self.databases.iter_mut().enumerate().filter(|(_, database)| database.len > 0) {
            let slots = slots.cloned().unwrap_or_else(SlotSet::all);
            database.walks.push(Walk { lane, db, slots, slot: 0, position: 0 });
        }
        Ok(Snapshot { lane, sink: PhantomData })
    }

    /// Emits about `budget` keys or elements, and returns whether the snapshot is complete.
    pub fn snapshot_step<S>(&mut self, snapshot: &Snapshot<S>, budget: usize) -> bool {
        self.step_lane(snapshot.lane, budget)
    }

    pub fn snapshot_sink<S: SnapshotSink>(&mut self, snapshot: &Snapshot<S>) -> &mut S {
        let sink = self.snapshots.lanes[snapshot.lane].as_mut().and_then(|lane| lane.sink.as_deref_mut());
        sink.and_then(|sink| (sink as &mut dyn Any).downcast_mut()).expect("the snapshot is this keyspace's")
    }

    /// Ends a snapshot, complete or not, and gives back its sink.
    pub fn end_snapshot<S: SnapshotSink>(&mut self, snapshot: Snapshot<S>) -> S {
        let lane = self.snapshots.lanes[snapshot.lane].as_mut().expect("the snapshot is this keyspace's");
        lane.deferred.drain(..).for_each(|deferred| deferred.release(&self.disposal));
        let sink = lane.sink.take().and_then(|sink| (sink as Box<dyn Any>).downcast().ok());
        self.clear_cancelled_snapshots(1);
        *sink.expect("the snapshot is this keyspace's")
    }

    /// Takes away some of the marks that cancelled snapshots left. Returns whether more remain.
    pub(super) fn clear_cancelled_snapshots(&mut self, budget: usize) -> bool {
        let mut remains = false;
        for index in 0..LANES {
            if self.snapshots.lanes[index].as_ref().is_some_and(|lane| lane.sink.is_none()) {
                if self.step_lane(index, budget) {
                    self.snapshots.lanes[index] = None;
                } else {
                    remains = true;
                }
            }
        }
        remains
    }

    fn step_lane(&mut self, index: usize, budget: usize) -> bool {
        let lane = self.snapshots.lanes[index].as_mut().expect("the snapshot is this keyspace's");
        let mut stride = Stride { index, lane, clock: &self.clock, budget: budget.max(1) };
        while stride.budget > 0 {
            // What holds extra memory goes first.
            let found_work = stride.lane.emit_pieces(&mut stride.budget, &self.disposal)
                || stride.walk_orphans(&mut self.snapshots.orphans, &self.disposal)
                || self.databases.iter_mut().any(|database| stride.walk_database(database));
            if !found_work {
                return true;
            }
        }
        false
    }

    /// Emits a key to the snapshots that still need it as it is. Returns the marks that an entry under
    /// this key must have from now on.
    #[inline]
    pub(super) fn before_write(&mut self, db: usize, key: Key<'_>) -> u8 {
        if self.databases[db].walks.is_empty() { 0 } else { self.copy_out(db, key) }
    }

    #[cold]
    fn copy_out(&mut self, db: usize, key: Key<'_>) -> u8 {
        let database = &mut self.databases[db];
        let mut marks = 0;
        for at in 0..database.walks.len() {
            let walk = &database.walks[at];
            if walk.position_in(key.slot()).is_none_or(|reached| position(key.hash()) < reached) {
                continue;
            }
            let (db, mark, lane) = (walk.db, 1 << walk.lane, &mut self.snapshots.lanes[walk.lane]);
            marks |= mark;
            if let Some(entry) = database.get_mut(key).filter(|entry| entry.marks() & mark == 0) {
                lane.as_mut().expect("a walk has a lane").emit(&self.clock, db, key.slot(), entry);
                entry.set_marks(entry.marks() | mark);
            }
        }
        marks
    }
}
