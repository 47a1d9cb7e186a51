//! Finds what has expired without an index entry for each key.
//!
//! A slot's hash space is cut into ranges of a few dozen keys, and each range remembers a time before
//! which nothing in it expires. That costs a fraction of a byte for each key. Writes only ever lower
//! the time; reading through the range puts it right.

use crate::Entry;
use crate::table::{Table, position};

const BUCKETS_PER_RANGE: usize = 8;
/// How many ranges one step may pass over.
const RANGES_PER_STEP: usize = 1024;
const NEVER: u64 = u64::MAX;

/// When a key expires, and when the first part of its value does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Deadlines {
    key: u64,
    part: u64,
}

impl Deadlines {
    pub const NONE: Self = Self { key: NEVER, part: NEVER };

    #[inline]
    pub fn of(entry: &Entry) -> Self {
        let time = |deadline: Option<u64>| deadline.map_or(NEVER, |time| time.min(NEVER - 1));
        Self { key: time(entry.expires_at()), part: time(entry.value().next_deadline()) }
    }

    pub fn earliest(self) -> u64 {
        self.key.min(self.part)
    }
}

/// Totals over keys that have deadlines.
#[derive(Clone, Copy, Default)]
pub(super) struct Tally {
    pub expiring: usize,
    pub with_expiring_parts: usize,
    pub expiry_sum: u128,
}

impl Tally {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.expiring == 0 && self.with_expiring_parts == 0
    }

    pub fn replace(&mut self, old: Self, new: Self) {
        self.expiring = self.expiring + new.expiring - old.expiring;
        self.with_expiring_parts =
            self.with_expiring_parts + new.with_expiring_parts - old.with_expiring_parts;
        self.expiry_sum = self.expiry_sum + new.expiry_sum - old.expiry_sum;
    }
}

impl From<Deadlines> for Tally {
    fn from(deadlines: Deadlines) -> Self {
        Self {
            expiring: usize::from(deadlines.key != NEVER),
            with_expiring_parts: usize::from(deadlines.part != NEVER),
            expiry_sum: if deadlines.key == NEVER { 0 } else { deadlines.key.into() },
        }
    }
}

/// The deadlines of one slot. It allocates only while there are any.
#[derive(Default)]
pub(super) struct Schedule {
    /// No range is due before this. It lies here so that passing over a slot reads nothing else.
    earliest: u64,
    ranges: Option<Box<Ranges>>,
}

struct Ranges {
    tally: Tally,
    /// A power of two of them.
    due: Vec<u64>,
}

impl Ranges {
    fn index_of(&self, position: u64) -> usize {
        ((position * self.due.len() as u64) >> 32) as usize
    }

    fn start_of(&self, index: usize) -> u64 {
        ((index as u64) << 32) / self.due.len() as u64
    }

    /// Splits or joins ranges to suit the size of the table.
    fn fit(&mut self, bucket_count: usize) {
        let (count, wanted) = (self.due.len(), bucket_count.div_ceil(BUCKETS_PER_RANGE).next_power_of_two());
        if wanted > count {
            self.due = self.due.iter().flat_map(|due| std::iter::repeat_n(*due, wanted / count)).collect();
        } else if wanted * 4 <= count {
            self.due = self.due.chunks(count / wanted).filter_map(|run| run.iter().copied().min()).collect();
        }
    }
}

impl Schedule {
    pub fn tally(&self) -> Tally {
        self.ranges.as_ref().map_or_else(Tally::default, |ranges| ranges.tally)
    }

    pub fn heap_bytes(&self) -> usize {
        self.ranges.as_ref().map_or(0, |ranges| size_of::<Ranges>() + size_of_val(&ranges.due[..]))
    }

    pub fn update(&mut self, hash: u64, before: Deadlines, after: Deadlines) {
        let ranges = self.ranges.get_or_insert_with(|| {
            self.earliest = NEVER;
            Box::new(Ranges { tally: Tally::default(), due: vec![NEVER] })
        });
        ranges.tally.replace(before.into(), after.into());
        if ranges.tally.is_empty() {
            self.ranges = None;
        } else if after.earliest() < before.earliest() {
            self.lower(hash, after.earliest());
        }
    }

    pub fn lower(&mut self, hash: u64, deadline: u64) {
        let Some(ranges) = &mut self.ranges else { return };
        let index = ranges.index_of(position(hash));
        ranges.due[index] = ranges.due[index].min(deadline);
        self.earliest = self.earliest.min(deadline);
    }

    #[inline]
    pub fn may_be_due(&self, horizon: u64) -> bool {
        self.ranges.is_some() && self.earliest < horizon
    }

    /// Reads through the first range from `cursor` on that may hold a deadline before `horizon`, and
    /// returns the next cursor, or 0 at the end. The range forgets entries for which `visit` is false.
    pub fn step(
        &mut self,
        table: &Table<Entry>,
        cursor: u64,
        horizon: u64,
        mut visit: impl FnMut(&Entry, Deadlines) -> bool,
    ) -> u64 {
        let Some(ranges) = &mut self.ranges else { return 0 };
        ranges.fit(table.bucket_count());
        let first = ranges.index_of(cursor);
        let mut next = ranges.due.len().min(first + RANGES_PER_STEP);
        if let Some(index) = (first..next).find(|index| ranges.due[*index] < horizon) {
            next = index + 1;
            let (mut position, end, mut due) = (ranges.start_of(index), ranges.start_of(next), NEVER);
            loop {
                position = table.scan(position, |entry| {
                    let deadlines = Deadlines::of(entry);
                    if visit(entry, deadlines) {
                        due = due.min(deadlines.earliest());
                    }
                });
                if position == 0 || position >= end {
                    break;
                }
            }
            ranges.due[index] = due;
        }
        if next < ranges.due.len() {
            return ranges.start_of(next);
        }
        self.earliest = ranges.due.iter().copied().min().unwrap_or(NEVER);
        0
    }
}
