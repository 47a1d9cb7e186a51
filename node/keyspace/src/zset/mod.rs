//! Sorted sets: packed pairs in order while small, then records stamped with their scores.

mod score;
#[cfg(test)]
mod tests;

use std::ops::Range;

use rand::Rng;

pub(crate) use score::from_stamp;
use score::{pack, to_stamp, unpack};

use crate::packed::{Buffer, Either, Element, Item, Limits, Pair, Storage};
use crate::records::{Collection, Fields, Members, delegate_to_collection};
use crate::{Capture, Outline, ValueType};

/// A sorted set. No score is NaN, and a negative zero is stored as zero.
#[derive(Clone, Default)]
pub struct SortedSet(pub(crate) Collection);

/// A member and its score.
pub type Scored<'a> = (Element<'a>, f64);

fn from_pair(pair: Pair<'_>) -> Scored<'_> {
    (pair.name.into(), unpack(pair.value))
}

fn from_record(fields: Fields<'_>) -> Scored<'_> {
    (fields.name.into(), fields.stamp.map_or(0.0, from_stamp))
}

fn to_record(member: &[u8], score: f64) -> Fields<'_> {
    Fields { stamp: Some(to_stamp(score)), ..Fields::named(member) }
}

fn insert_packed(buffer: &mut Buffer, member: &[u8], score: f64) {
    let follows = |pair: &Pair<'_>| {
        let other = unpack(pair.value);
        other > score || (other == score && *Element::from(pair.name) > *member)
    };
    let span = buffer.pairs().find(follows).map_or(buffer.end(), |pair| pair.span.start..pair.span.start);
    buffer.replace(span, &[Item::new(member), pack(score, &mut [0; 8])], buffer.count() + 1);
}

impl SortedSet {
    #[inline]
    pub fn score(&self, member: &[u8]) -> Option<f64> {
        match &self.0 {
            Collection::Packed(buffer) => buffer.find_pair(member).map(|pair| unpack(pair.value)),
            Collection::Large(records) => records.get(member)?.stamp.map(from_stamp),
        }
    }

    /// Adds a member or moves it, and gives the score that it had.
    #[inline]
    pub fn insert(&mut self, member: &[u8], score: f64, limits: &Limits) -> Option<f64> {
        debug_assert!(!score.is_nan());
        if let Collection::Packed(buffer) = &mut self.0 {
            if let Some((old, span)) = buffer.find_pair(member).map(|pair| (unpack(pair.value), pair.span)) {
                if old != score {
                    buffer.replace(span, &[], buffer.count() - 1);
                    insert_packed(buffer, member, score);
                }
                return Some(old);
            }
            if buffer.count() < limits.zset_max_listpack_entries
                && member.len() <= limits.zset_max_listpack_value
                && buffer.has_room_for(member.len())
            {
                insert_packed(buffer, member, score);
                return None;
            }
        }
        let records = self.0.enlarge(|buffer, records| {
            buffer
                .pairs()
                .map(from_pair)
                .for_each(|(member, score)| _ = records.put(to_record(&member, score)));
        });
        records.put(to_record(member, score))?.map(from_stamp)
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Collection::Packed(buffer) => buffer.remove_pair(member),
            Collection::Large(records) => records.remove(member),
        }
    }

    /// A member's place, counted from the lowest score, and its score.
    pub fn rank(&self, member: &[u8]) -> Option<(usize, f64)> {
        match &self.0 {
            Collection::Packed(buffer) => {
                let name = Item::new(member);
                let (rank, pair) = buffer.pairs().enumerate().find(|(_, pair)| pair.name == name)?;
                Some((rank, unpack(pair.value)))
            }
            Collection::Large(records) => {
                let stamp = records.get(member)?.stamp?;
                Some((records.rank(stamp, member), from_stamp(stamp)))
            }
        }
    }

    /// The rank of the first member whose score fails `is_before`.
    pub fn count_by_score(&self, is_before: impl Fn(f64) -> bool) -> usize {
        match &self.0 {
            Collection::Packed(buffer) => {
                buffer.pairs().take_while(|pair| is_before(unpack(pair.value))).count()
            }
            Collection::Large(records) => records.count_by_stamp(|stamp| is_before(from_stamp(stamp))),
        }
    }

    /// The rank of the first member that fails `is_before`. It has a meaning only if all scores are equal.
    pub fn count_by_member(&self, is_before: impl Fn(&[u8]) -> bool) -> usize {
        match &self.0 {
            Collection::Packed(_) => self.iter().take_while(|(member, _)| is_before(member)).count(),
            Collection::Large(records) => records.count_by_name(is_before),
        }
    }

    /// The members at those of `ranks` that exist.
    pub fn range(&self, ranks: Range<usize>) -> impl DoubleEndedIterator<Item = Scored<'_>> {
        match &self.0 {
            // Packed pairs read only forwards.
            Collection::Packed(buffer) => {
                let pairs = buffer.pairs().take(ranks.end).skip(ranks.start).map(from_pair);
                Either::Small(pairs.collect::<smallvec::SmallVec<[_; 4]>>().into_iter())
            }
            Collection::Large(records) => {
                Either::Large(records.ranked(ranks).map(|(stamp, name)| (name.into(), from_stamp(stamp))))
            }
        }
    }

    /// Removes the members at those of `ranks` that exist.
    pub fn remove_range(&mut self, ranks: Range<usize>) {
        let ranks = ranks.start..ranks.end.min(self.len());
        match &mut self.0 {
            Collection::Packed(buffer) => {
                let spans = buffer.pairs().take(ranks.end).skip(ranks.start).map(|pair| pair.span);
                if let Some(span) = spans.reduce(|first, last| first.start..last.end) {
                    buffer.replace(span, &[], buffer.count() - ranks.len());
                }
            }
            Collection::Large(records) => {
                let mut member = smallvec::SmallVec::<[u8; 64]>::new();
                for rank in ranks.rev() {
                    member.clear();
                    records.ranked(rank..rank + 1).for_each(|(_, name)| member.extend_from_slice(name));
                    records.remove(&member);
                }
            }
        }
    }
}

impl Members for SortedSet {
    type Member<'a> = Scored<'a>;

    #[inline]
    fn name<'a>((member, _): Self::Member<'a>) -> Element<'a>
    where
        Self: 'a,
    {
        member
    }

    #[inline]
    fn len(&self) -> usize {
        self.0.len()
    }

    /// From the lowest score up.
    fn iter(&self) -> impl Iterator<Item = Scored<'_>> {
        match &self.0 {
            Collection::Packed(buffer) => Either::Small(buffer.pairs().map(from_pair)),
            Collection::Large(_) => Either::Large(self.range(0..self.len())),
        }
    }

    fn random(&self, rng: &mut impl Rng) -> Option<Scored<'_>> {
        match &self.0 {
            Collection::Packed(buffer) => buffer.pairs().nth(buffer.random_index(rng)?).map(from_pair),
            Collection::Large(records) => records.random(rng).map(from_record),
        }
    }

    fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Scored<'a>)) -> u64 {
        match &self.0 {
            Collection::Packed(_) => self.iter().for_each(visit),
            Collection::Large(records) => return records.scan(cursor, |fields| visit(from_record(fields))),
        }
        0
    }
}

impl ValueType for SortedSet {
    delegate_to_collection!();

    fn type_name(&self) -> &'static str {
        "zset"
    }

    fn encoding(&self) -> &'static str {
        self.0.records().map_or("listpack", |_| "skiplist")
    }

    fn capture(&mut self) -> Capture {
        self.0.capture(Outline::SortedSet { len: self.len() })
    }
}
