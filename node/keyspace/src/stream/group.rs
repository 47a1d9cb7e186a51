//! Consumer groups: who was handed which entry, and has not acknowledged it yet.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::StreamId;

/// A delivery that awaits its acknowledgement.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pending {
    pub consumer: Arc<[u8]>,
    pub delivered_ms: u64,
    pub deliveries: u64,
}

impl Pending {
    pub fn idle_ms(&self, now_ms: u64) -> u64 {
        now_ms.saturating_sub(self.delivered_ms)
    }

    /// One more delivery, up to the greatest count that a command can carry to a replica.
    pub fn count_after(deliveries: u64) -> u64 {
        deliveries.min(i64::MAX as u64 - 1) + 1
    }
}

#[derive(Clone, Debug)]
pub struct Consumer {
    /// When it last tried to read or claim.
    pub seen_ms: u64,
    /// When it last got something.
    pub active_ms: Option<u64>,
    name: Arc<[u8]>,
    pending: BTreeSet<StreamId>,
}

impl Consumer {
    pub fn name(&self) -> &[u8] {
        &self.name
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending_ids(&self, ids: RangeInclusive<StreamId>) -> impl Iterator<Item = StreamId> {
        (!ids.is_empty()).then(|| self.pending.range(ids)).into_iter().flatten().copied()
    }
}

/// Every pending entry is listed under exactly one consumer, the one that it names.
#[derive(Clone, Debug, Default)]
pub struct Group {
    pub last_delivered: StreamId,
    /// How many entries had ever been added up to `last_delivered`, where that is known.
    pub entries_read: Option<u64>,
    pending: BTreeMap<StreamId, Pending>,
    consumers: BTreeMap<Arc<[u8]>, Consumer>,
}

impl Group {
    pub fn new(last_delivered: StreamId, entries_read: Option<u64>) -> Self {
        Self { last_delivered, entries_read, ..Self::default() }
    }

    /// In order of name.
    pub fn consumers(&self) -> impl ExactSizeIterator<Item = &Consumer> + Clone {
        self.consumers.values()
    }

    pub fn consumer(&self, name: &[u8]) -> Option<&Consumer> {
        self.consumers.get(name)
    }

    pub fn consumer_mut(&mut self, name: &[u8]) -> Option<&mut Consumer> {
        self.consumers.get_mut(name)
    }

    /// Returns false, changing nothing, if the name is taken.
    pub fn create_consumer(&mut self, name: &[u8], seen_ms: u64, active_ms: Option<u64>) -> bool {
        if self.consumers.contains_key(name) {
            return false;
        }
        let name = Arc::<[u8]>::from(name);
        self.consumers.insert(name.clone(), Consumer { seen_ms, active_ms, name, pending: BTreeSet::new() });
        true
    }

    /// Drops a consumer and its pending entries, and returns how many those were.
    pub fn remove_consumer(&mut self, name: &[u8]) -> Option<usize> {
        let consumer = self.consumers.remove(name)?;
        for id in &consumer.pending {
            self.pending.remove(id);
        }
        Some(consumer.pending.len())
    }

    pub fn pending_len(&self) -> usize {
        self.pending.len()
    }

    pub fn pending(
        &self,
        ids: RangeInclusive<StreamId>,
    ) -> impl DoubleEndedIterator<Item = (StreamId, &Pending)> {
        let found = (!ids.is_empty()).then(|| self.pending.range(ids));
        found.into_iter().flatten().map(|(id, pending)| (*id, pending))
    }

    pub fn pending_of(
        &self,
        consumer: &[u8],
        ids: RangeInclusive<StreamId>,
    ) -> impl Iterator<Item = (StreamId, &Pending)> {
        let owned = self.consumer(consumer).map(|consumer| consumer.pending_ids(ids));
        owned.into_iter().flatten().filter_map(|id| Some((id, self.pending.get(&id)?)))
    }

    pub fn pending_entry(&self, id: StreamId) -> Option<&Pending> {
        self.pending.get(&id)
    }

    /// Makes `id` pending for `consumer`, taking it from whoever had it. Returns false, changing
    /// nothing, if there is no such consumer.
    pub fn assign(&mut self, id: StreamId, consumer: &[u8], delivered_ms: u64, deliveries: u64) -> bool {
        let Some(owner) = self.consumers.get_mut(consumer) else { return false };
        let changes_hands = owner.pending.insert(id);
        let pending = Pending { consumer: owner.name.clone(), delivered_ms, deliveries };
        if let Some(before) = self.pending.insert(id, pending)
            && changes_hands
        {
            self.release(id, &before);
        }
        true
    }

    /// Returns whether `id` was pending.
    pub fn acknowledge(&mut self, id: StreamId) -> bool {
        self.pending.remove(&id).inspect(|pending| self.release(id, pending)).is_some()
    }

    fn release(&mut self, id: StreamId, pending: &Pending) {
        if let Some(owner) = self.consumers.get_mut(&pending.consumer) {
            owner.pending.remove(&id);
        }
    }

    pub(super) fn memory_usage(&self) -> usize {
        let consumers: usize =
            self.consumers().map(|consumer| size_of::<Consumer>() + consumer.name.len()).sum();
        size_of::<Self>()
            + consumers
            + self.pending.len() * (size_of::<Pending>() + 2 * size_of::<StreamId>())
    }
}
