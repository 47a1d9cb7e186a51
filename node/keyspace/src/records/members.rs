use rand::Rng;

use super::Records;
use crate::table::Table;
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

    /// Starts loading members of large collections, each known by its hash.
    #[inline]
    pub fn prefetch_members(members: impl Iterator<Item = (Self, u64)>) {
        Table::prefetch_items(members.filter_map(|(value, hash)| Some((&value.records()?.table, hash))));
    }
}
