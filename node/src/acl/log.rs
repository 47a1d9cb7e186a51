//! The record of refusals behind `ACL LOG`.

use std::collections::VecDeque;

/// A refusal like one of the latest few, and this soon after it, only adds to its count.
const MERGE_WITHIN_MS: u64 = 60_000;
const MERGE_AMONG: usize = 10;

const MAX_TEXT_BYTES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

/// Where the refused command came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    TopLevel,
    Transaction,
    Script,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: Reason,
    pub origin: Origin,
    /// The command, key or channel.
    pub object: Vec<u8>,
    pub username: Vec<u8>,
}

impl Refusal {
    pub fn new(reason: Reason, origin: Origin, object: &[u8], username: &[u8]) -> Self {
        let [object, username] =
            [object, username].map(|text| text[..text.len().min(MAX_TEXT_BYTES)].to_vec());
        Refusal { reason, origin, object, username }
    }
}

pub struct Entry {
    pub id: u64,
    pub refusal: Refusal,
    pub count: u64,
    /// The latest client's line from `CLIENT LIST`.
    pub client: String,
    pub created_ms: u64,
    pub updated_ms: u64,
}

#[derive(Default)]
pub struct Log {
    /// Newest first.
    pub entries: VecDeque<Entry>,
    /// How many refusals there have been, by [`Reason`].
    pub totals: [u64; 4],
    next_id: u64,
}

impl Log {
    pub fn record(&mut self, refusal: Refusal, client: String, now_ms: u64, max_entries: usize) {
        self.totals[refusal.reason as usize] += 1;
        let is_like =
            |old: &Entry| old.refusal == refusal && now_ms.abs_diff(old.updated_ms) <= MERGE_WITHIN_MS;
        let like = self.entries.iter().take(MERGE_AMONG).position(is_like);
        let entry = match like.and_then(|index| self.entries.remove(index)) {
            Some(old) => Entry { count: old.count + 1, client, updated_ms: now_ms, ..old },
            None => {
                self.next_id += 1;
                Entry {
                    id: self.next_id - 1,
                    refusal,
                    count: 1,
                    client,
                    created_ms: now_ms,
                    updated_ms: now_ms,
                }
            }
        };
        self.entries.push_front(entry);
        self.entries.truncate(max_entries);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn like_refusals_merge_until_a_minute_passes() {
        let mut log = Log::default();
        for (key, now_ms) in [("a", 0), ("b", 1), ("a", 60_000), ("b", 60_002), ("c", 60_003)] {
            log.record(
                Refusal::new(Reason::Key, Origin::TopLevel, key.as_bytes(), b"u"),
                String::new(),
                now_ms,
                3,
            );
        }
        let entries =
            Vec::from_iter(log.entries.iter().map(|entry| (entry.id, entry.count, entry.created_ms)));
        assert_eq!(entries, [(3, 1, 60_003), (2, 1, 60_002), (0, 2, 0)]);
        assert_eq!(log.totals, [0, 0, 5, 0]);
    }
}
