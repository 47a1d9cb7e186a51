//! The large form of hashes, sets and sorted sets: a table of named records, some of them also in order.
//!
//! A record may carry a stamp, which is a hash field's deadline or a sorted-set member's score. Records
//! with one are ranked by stamp and then by name.

mod capture;
mod collection;
mod members;
mod record;
#[cfg(test)]
mod tests;
mod tree;

use std::ops::Range;

use rand::Rng;

use capture::Captures;
pub(crate) use collection::{Collection, delegate_to_collection};
pub use members::Members;
use record::{Link, Record};
use tree::RankTree;

use crate::table::{self, Table};
use crate::{Capture, Outline, hash_bytes};

/// The content of a record.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fields<'a> {
    pub name: &'a [u8],
    pub value: &'a [u8],
    pub stamp: Option<u64>,
}

impl<'a> Fields<'a> {
    pub fn named(name: &'a [u8]) -> Self {
        Self { name, value: &[], stamp: None }
    }
}

impl table::Item for Record {
    #[inline]
    fn hash(&self) -> u64 {
        hash_bytes(self.name())
    }

    #[inline]
    fn prefetch(&self) {
        table::prefetch(self.address());
    }
}

#[derive(Default)]
pub(crate) struct Records {
    table: Table<Record>,
    ledger: Ledger,
    captures: Captures,
}

/// What is derived from the table's records.
///
/// Invariant: a record is entered when it joins the table, and withdrawn before it changes or leaves.
#[derive(Default)]
struct Ledger {
    order: RankTree<Link>,
    bytes: usize,
}

#[allow(unsafe_code)]
impl Ledger {
    #[inline]
    fn enter(&mut self, record: &Record) {
        self.bytes += record.size();
        if let Some(stamp) = record.fields().stamp {
            // SAFETY: by the invariant the link is withdrawn in time, and the tree then keeps no copy.
            self.order.insert((stamp, unsafe { record.link() }));
        }
    }

    #[inline]
    fn withdraw(&mut self, record: &Record) {
        self.bytes -= record.size();
        if let Some(stamp) = record.fields().stamp {
            // SAFETY: the link is gone before the borrow of the record ends.
            self.order.remove((stamp, unsafe { record.link() }));
        }
    }
}

impl Records {
    #[inline]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn heap_bytes(&self) -> usize {
        size_of::<Self>() + self.table.heap_bytes() + self.ledger.bytes + self.ledger.order.heap_bytes()
    }

    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Fields<'_>> {
        self.table.get(hash_bytes(name), |record| record.name() == name).map(Record::fields)
    }

    /// Adds or overwrites a record. If there was one, gives the stamp that it had.
    #[inline]
    pub fn put(&mut self, fields: Fields<'_>) -> Option<Option<u64>> {
        let hash = hash_bytes(fields.name);
        let Some(record) = self.table.get_mut(hash, |record| record.name() == fields.name) else {
            self.captures.before_change(hash, fields.name, None);
            let record = Record::new(fields);
            self.ledger.enter(&record);
            self.table.insert(hash, record);
            return None;
        };
        let old = record.fields();
        let old_stamp = old.stamp;
        if old != fields {
            self.captures.before_change(hash, fields.name, Some(old));
            self.ledger.withdraw(record);
            record.assign(fields);
            self.ledger.enter(record);
        }
        Some(old_stamp)
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        let hash = hash_bytes(name);
        let Some(record) = self.table.remove(hash, |record| record.name() == name) else { return false };
        self.ledger.withdraw(&record);
        self.captures.before_change(hash, name, Some(record.fields()));
        true
    }

    pub fn iter(&self) -> impl Iterator<Item = Fields<'_>> {
        self.table.iter().map(Record::fields)
    }

    pub fn random(&self, rng: &mut impl Rng) -> Option<Fields<'_>> {
        self.table.random(rng).map(Record::fields)
    }

    /// See [`Table::scan`].
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Fields<'a>)) -> u64 {
        self.table.scan(cursor, |record| visit(record.fields()))
    }

    #[inline]
    pub fn least_stamp(&self) -> Option<u64> {
        self.ledger.order.first().map(|(stamp, _)| *stamp)
    }

    /// The stamps and names at these ranks.
    pub fn ranked(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = (u64, &[u8])> {
        self.ledger.order.range(ranks).map(|(stamp, link)| (*stamp, link.fields().name))
    }

    /// How many leading stamps satisfy `is_before`.
    pub fn count_by_stamp(&self, is_before: impl Fn(u64) -> bool) -> usize {
        self.ledger.order.partition_point(|(stamp, _)| is_before(*stamp))
    }

    /// How many leading names, in rank order, satisfy `is_before`.
    pub fn count_by_name(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        self.ledger.order.partition_point(|(_, link)| is_before(link.fields().name))
    }

    pub fn rank(&self, stamp: u64, name: &[u8]) -> usize {
        self.ledger
            .order
            .partition_point(|(other, link)| *other < stamp || (*other == stamp && link.fields().name < name))
    }

    /// Fixes the present content, which `outline` describes.
    pub fn capture(&mut self, outline: Outline) -> Capture {
        Capture::Pieces(Box::new(self.captures.start(outline)))
    }

    /// See [`crate::ValueType::defrag`].
    pub fn defrag(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        self.table.defrag(cursor, should_move);
        self.table.scan_mut(cursor, |record| {
            if should_move(record.address()) {
                self.ledger.withdraw(record);
                *record = Record::new(record.fields());
                self.ledger.enter(record);
            }
        })
    }
}

impl Clone for Records {
    fn clone(&self) -> Self {
        let mut copy = Self { table: Table::with_capacity(self.len()), ..Self::default() };
        self.iter().for_each(|fields| _ = copy.put(fields));
        copy
    }
}
