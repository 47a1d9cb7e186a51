//! Sets of hash slots.

use std::fmt;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

pub const SLOT_COUNT: u16 = picket_proto::slot::SLOT_COUNT as u16;

/// Slots as ranges that are sorted, apart from each other and within bounds.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<(u16, u16)>")]
pub struct SlotSet(Vec<(u16, u16)>);

impl SlotSet {
    pub fn all() -> Self {
        Self::range(0, SLOT_COUNT - 1)
    }

    pub fn single(slot: u16) -> Self {
        Self::range(slot, slot)
    }

    /// The slots from `first` to `last`, both included.
    pub fn range(first: u16, last: u16) -> Self {
        vec![(first, last)].into()
    }

    /// Part `index` of `parts` even parts of the whole slot space.
    pub fn share(index: usize, parts: usize) -> Self {
        let bound = |index: usize| (usize::from(SLOT_COUNT) * index + parts / 2) / parts;
        let (first, end) = (bound(index), bound(index + 1));
        if first < end { Self::range(first as u16, (end - 1) as u16) } else { Self::default() }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn len(&self) -> usize {
        self.ranges().map(|range| range.len()).sum()
    }

    pub fn first(&self) -> Option<u16> {
        self.0.first().map(|&(first, _)| first)
    }

    pub fn contains(&self, slot: u16) -> bool {
        let index = self.0.partition_point(|&(_, last)| last < slot);
        self.0.get(index).is_some_and(|&(first, _)| first <= slot)
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u16>> + '_ {
        self.0.iter().map(|&(first, last)| first..=last)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> + '_ {
        self.ranges().flatten()
    }

    pub fn union(&self, other: &Self) -> Self {
        [self.0.as_slice(), other.0.as_slice()].concat().into()
    }

    pub fn difference(&self, other: &Self) -> Self {
        self.complement().union(other).complement()
    }

    pub fn intersection(&self, other: &Self) -> Self {
        self.difference(&other.complement())
    }

    pub fn complement(&self) -> Self {
        let mut gaps = Vec::new();
        let mut next = 0;
        for &(first, last) in self.0.iter().chain(&[(SLOT_COUNT, SLOT_COUNT)]) {
            if next < first {
                gaps.push((next, first - 1));
            }
            next = last + 1;
        }
        Self(gaps)
    }
}

impl From<Vec<(u16, u16)>> for SlotSet {
    /// Sorts and merges inclusive ranges, leaving out numbers that are not slots.
    fn from(mut ranges: Vec<(u16, u16)>) -> Self {
        ranges.sort_unstable();
        let mut merged: Vec<(u16, u16)> = Vec::new();
        for (first, last) in ranges {
            let last = last.min(SLOT_COUNT - 1);
            match merged.last_mut() {
                _ if first > last => {}
                Some((_, end)) if first <= *end + 1 => *end = last.max(*end),
                _ => merged.push((first, last)),
            }
        }
        Self(merged)
    }
}

impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        slots.into_iter().map(|slot| (slot, slot)).collect::<Vec<_>>().into()
    }
}

/// As in `CLUSTER NODES`: `0-99 105 200-299`.
impl fmt::Display for SlotSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, &(first, last)) in self.0.iter().enumerate() {
            let gap = if index == 0 { "" } else { " " };
            if first == last { write!(f, "{gap}{first}")? } else { write!(f, "{gap}{first}-{last}")? }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::collection::btree_set;
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn three_shares_are_the_customary_ones() {
        let shares: Vec<_> = (0..3).map(|index| SlotSet::share(index, 3).to_string()).collect();
        assert_eq!(shares, ["0-5460", "5461-10922", "10923-16383"]);
    }

    #[test]
    fn decoding_restores_the_invariant() {
        let slots: SlotSet = serde_json::from_str("[[9,65535],[7,3],[0,1],[2,2],[20000,20001]]").unwrap();
        assert_eq!(slots.to_string(), "0-2 9-16383");
    }

    fn slots() -> impl Strategy<Value = BTreeSet<u16>> {
        btree_set(prop_oneof![0..20u16, SLOT_COUNT - 20..SLOT_COUNT], 0..30)
    }

    proptest! {
        #[test]
        fn behaves_as_a_set(a in slots(), b in slots()) {
            let set = |slots: &BTreeSet<u16>| slots.iter().copied().collect::<SlotSet>();
            prop_assert_eq!(set(&a).union(&set(&b)), set(&(&a | &b)));
            prop_assert_eq!(set(&a).difference(&set(&b)), set(&(&a - &b)));
            prop_assert_eq!(set(&a).intersection(&set(&b)), set(&(&a & &b)));
            prop_assert_eq!(set(&a).len(), a.len());
            for slot in b {
                prop_assert_eq!(set(&a).contains(slot), a.contains(&slot));
            }
        }
    }
}
