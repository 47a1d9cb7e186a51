//! Reading records as they were at one instant, a few at a time, while writes go on.
//!
//! A reader walks the table in hash order. A write ahead of it first hands over the old record, and
//! marks the name so that the walk passes it by.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::Fields;
use super::record::Record;
use crate::table::{Table, position};
use crate::zset::from_stamp;
use crate::{Outline, Piece, Pieces, ValueRef, hash_bytes};

const FINISHED: u64 = u64::MAX;

#[derive(Default)]
struct Progress {
    cursor: u64,
    /// The names ahead of the cursor that have been written to.
    changed: Table<Record>,
    /// What those names held, until it is emitted.
    saved: Vec<Record>,
}

/// Only one thread uses a capture at a time; the lock lets the collection be dropped on another.
fn lock(progress: &Mutex<Progress>) -> MutexGuard<'_, Progress> {
    progress.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The captures of one collection that may still be running.
#[derive(Default)]
pub(super) struct Captures(Vec<Weak<Mutex<Progress>>>);

impl Captures {
    pub fn start(&mut self, outline: Outline) -> Reader {
        let progress = Arc::default();
        self.0.retain(|capture| capture.strong_count() > 0);
        self.0.push(Arc::downgrade(&progress));
        Reader { outline, progress }
    }

    #[inline]
    pub fn before_change(&mut self, hash: u64, name: &[u8], old: Option<Fields<'_>>) {
        if !self.0.is_empty() {
            self.copy_out(hash, name, old);
        }
    }

    #[cold]
    fn copy_out(&mut self, hash: u64, name: &[u8], old: Option<Fields<'_>>) {
        self.0.retain(|capture| {
            let Some(progress) = capture.upgrade() else { return false };
            let mut progress = lock(&progress);
            let is_ahead = position(hash) >= progress.cursor;
            if is_ahead && progress.changed.get(hash, |record| record.name() == name).is_none() {
                progress.changed.insert(hash, Record::new(Fields::named(name)));
                progress.saved.extend(old.map(Record::new));
            }
            true
        });
    }
}

pub(super) struct Reader {
    outline: Outline,
    progress: Arc<Mutex<Progress>>,
}

impl Reader {
    fn piece<'a>(&self, Fields { name, value, stamp }: Fields<'a>) -> Piece<'a> {
        match self.outline {
            Outline::Set { .. } => Piece::Member(name),
            Outline::Hash { .. } => Piece::Field { name, value, deadline: stamp },
            Outline::SortedSet { .. } => Piece::Scored { member: name, score: stamp.map_or(0.0, from_stamp) },
        }
    }
}

impl Pieces for Reader {
    fn outline(&self) -> Outline {
        self.outline
    }

    fn step(&mut self, live: ValueRef<'_>, mut budget: usize, emit: &mut dyn FnMut(Piece<'_>)) -> bool {
        let records = live.records().expect("a large collection never becomes packed again");
        let Progress { cursor, changed, saved } = &mut *lock(&self.progress);
        // Saved records have a budget of their own, so that the walk advances however fast they come.
        for record in saved.drain(saved.len().saturating_sub(budget.max(1).saturating_mul(4))..) {
            emit(self.piece(record.fields()));
        }
        while *cursor != FINISHED {
            let next = records.scan(*cursor, |fields| {
                let is_it = |record: &Record| record.name() == fields.name;
                if changed.is_empty() || changed.remove(hash_bytes(fields.name), is_it).is_none() {
                    emit(self.piece(fields));
                }
                budget = budget.saturating_sub(1);
            });
            *cursor = if next == 0 { FINISHED } else { next };
            if budget == 0 {
                break;
            }
        }
        *cursor == FINISHED && saved.is_empty()
    }
}
