use rand::Rng;

use super::Records;
use crate::{Element, ValueRef};

/// What hashes, sets and sorted sets have in common.
pub trait Members {
    type Member<'a>: Copy
    where
        Self: 'a;

    fn name<'a>(member: Self::Member<'a>) -> Element<'a>
    where
        Self: 'a;

    fn len(&self) -> usize;

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn iter(&self) -> impl Iterator<Item = Self::Member<'_>>;

    /// A member picked uniformly.
    fn random(&self, rng: &mut impl Rng) -> Option<Self::Member<'_>>;

    /// Visits a few members and returns the next cursor: 0 starts a scan and 0 ends it. A member that is
    /// present throughout is visited. A packed collection is visited whole.
    fn scan<'a>(&'a self, cursor: u64, visit: impl FnMut(Self::Member<'a>)) -> u64;
}

impl<'a> ValueRef<'a> {
    #[inline]
    pub(super) fn records(self) -> Option<&'a Records> {
        match self {
            Self::Hash(hash) => hash.0.records(),
            Self::Set(set) => set.0.records(),
            Self::SortedSet(set) => set.0.records(),
            _ => None,
        }
    }

    /// Starts loading the part of a large collection's table where a member with this hash belongs.
    #[inline]
    pub fn prefetch_member_bucket(self, hash: u64) {
        self.records().inspect(|records| records.table.prefetch_bucket(hash));
    }

    /// Starts loading the member itself, once [`Self::prefetch_member_bucket`] has had time to work.
    #[inline]
    pub fn prefetch_member(self, hash: u64) {
        self.records().inspect(|records| records.table.prefetch_item(hash));
    }
}
