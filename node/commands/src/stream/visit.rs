//! What one command of a consumer does to its group.
//!
//! `XREADGROUP`, `XCLAIM` and `XAUTOCLAIM` depend on the clock, so they first decide from a read-only
//! view. [`Visit::commit`] then makes the changes, and tells replicas of just those.

use picket_keyspace::Key;
use picket_keyspace::stream::{Group, IdText, Stream, StreamId};
use smallvec::SmallVec;

use super::id::Ids;
use super::{BOOKKEEPING, NEW_CONSUMER};
use crate::Outcome::{Changed, Unchanged};
use crate::{Db, Error};

#[derive(Clone, Copy)]
pub struct Delivery {
    pub id: StreamId,
    pub at_ms: u64,
    /// How often the entry has been delivered, with this time.
    pub count: u64,
}

pub struct Visit<'a> {
    key: Key<'a>,
    group: &'a [u8],
    consumer: &'a [u8],
    /// Entries that are now pending for the consumer.
    pub deliveries: SmallVec<[Delivery; 4]>,
    /// Pending ids to forget because their entries are gone.
    pub dropped: Ids,
    /// The group's new last delivered id and read counter.
    pub advance: Option<(StreamId, Option<u64>)>,
    /// Whether the consumer got something that it did not have.
    pub active: bool,
}

impl<'a> Visit<'a> {
    pub fn new(key: Key<'a>, group: &'a [u8], consumer: &'a [u8]) -> Self {
        Self {
            key,
            group,
            consumer,
            deliveries: SmallVec::new(),
            dropped: Ids::new(),
            advance: None,
            active: false,
        }
    }

    pub fn commit(self, db: &mut Db) -> Result<(), Error> {
        let now_ms = db.now_ms();
        let changes = !self.deliveries.is_empty() || !self.dropped.is_empty() || self.advance.is_some();
        let created = db.update::<Stream, _>(self.key, BOOKKEEPING, |stream| {
            let created = stream.group_mut(self.group).is_some_and(|group| self.apply(group, now_ms));
            // When a consumer was last seen is not worth replicating at every idle poll.
            Ok(if changes || created { Changed(created) } else { Unchanged(false) })
        })?;
        if created == Some(true) {
            db.notify(self.key, NEW_CONSUMER);
            db.replicate_as(&[b"XGROUP", b"CREATECONSUMER", self.key.bytes(), self.group, self.consumer]);
        }
        if db.is_replicating() {
            self.replicate(db);
        }
        Ok(())
    }

    /// Returns whether the consumer is new.
    fn apply(&self, group: &mut Group, now_ms: u64) -> bool {
        let created = group.create_consumer(self.consumer, now_ms, None);
        if let Some(consumer) = group.consumer_mut(self.consumer) {
            consumer.seen_ms = now_ms;
            consumer.active_ms = self.active.then_some(now_ms).or(consumer.active_ms);
        }
        for delivery in &self.deliveries {
            group.assign(delivery.id, self.consumer, delivery.at_ms, delivery.count);
        }
        for id in &self.dropped {
            group.acknowledge(*id);
        }
        if let Some(advance) = self.advance {
            (group.last_delivered, group.entries_read) = advance;
        }
        created
    }

    fn replicate(&self, db: &mut Db) {
        let (key, group) = (self.key.bytes(), self.group);
        let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
        for alike in self.deliveries.chunk_by(|a, b| (a.at_ms, a.count) == (b.at_ms, b.count)) {
            let (at_ms, count) =
                (first.format(alike[0].at_ms).as_bytes(), second.format(alike[0].count).as_bytes());
            let head: [&[u8]; _] = [b"XCLAIM", key, group, self.consumer, b"0"];
            let tail: [&[u8]; _] = [b"TIME", at_ms, b"RETRYCOUNT", count, b"FORCE", b"JUSTID"];
            replicate_with_ids(db, &head, alike.iter().map(|delivery| delivery.id), &tail);
        }
        if !self.dropped.is_empty() {
            replicate_with_ids(db, &[b"XACK", key, group], self.dropped.iter().copied(), &[]);
        }
        if let Some((id, entries_read)) = self.advance {
            let entries_read = first.format(entries_read.map_or(-1, |read| read as i64)).as_bytes();
            db.replicate_as(&[b"XGROUP", b"SETID", key, group, &id.text(), b"ENTRIESREAD", entries_read]);
        }
    }
}

fn replicate_with_ids(db: &mut Db, head: &[&[u8]], ids: impl Iterator<Item = StreamId>, tail: &[&[u8]]) {
    let ids: SmallVec<[IdText; 4]> = ids.map(StreamId::text).collect();
    let mut effect = SmallVec::<[&[u8]; 16]>::from_slice(head);
    effect.extend(ids.iter().map(|id| &**id));
    effect.extend_from_slice(tail);
    db.replicate_as(&effect);
}
