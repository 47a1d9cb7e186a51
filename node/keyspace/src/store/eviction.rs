//! Choosing keys to evict.
//!
//! Samples come from a scan that goes round and round, so every key is looked at equally often, and the
//! best candidates so far wait in a small pool.

use rand::Rng;

use super::Keyspace;
use crate::table::Item;
use crate::usage::UsageClock;
use crate::{Entry, Key, KeyList, hash_bytes};

const POOL_LEN: usize = 32;

/// Which keys go first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionOrder {
    /// Least recently or least often used, by what the keyspace tracks.
    Coldest,
    SoonestToExpire,
    Random,
}

#[derive(Default)]
struct Candidate {
    score: u64,
    db: usize,
    slot: u16,
    key: Vec<u8>,
}

/// Make a new one when the policy changes.
pub struct Evictor {
    order: EvictionOrder,
    only_expiring: bool,
    /// In rising order of score.
    pool: Vec<Candidate>,
    /// The scan's cursor in each database.
    cursors: Vec<u64>,
    /// Shuffles the random order anew for each choice.
    salt: u64,
}

impl Evictor {
    pub fn new(order: EvictionOrder, only_expiring: bool) -> Self {
        Self { order, only_expiring, pool: Vec::with_capacity(POOL_LEN), cursors: Vec::new(), salt: 1 }
    }

    /// Adds the next key to evict to `victims`, and returns its database. `None` means that no key
    /// qualifies.
    pub fn choose(
        &mut self,
        keyspace: &mut Keyspace,
        samples: usize,
        rng: &mut impl Rng,
        victims: &mut KeyList,
    ) -> Option<usize> {
        if self.order == EvictionOrder::Random {
            if !self.only_expiring {
                return choose_at_random(keyspace, rng, victims);
            }
            self.pool.clear();
            self.salt = rng.random();
        }
        self.cursors.resize(keyspace.db_count(), 0);
        loop {
            let sampled: usize = (0..keyspace.db_count()).map(|db| self.sample(keyspace, db, samples)).sum();
            if sampled == 0 {
                return None;
            }
            while let Some(Candidate { score, db, slot, key }) = self.pool.pop() {
                let key = Key::from_parts(&key, slot, hash_bytes(&key));
                // The key may have been used, or have lost its expiry, since it was sampled.
                let still_qualifies = |entry: &Entry| {
                    (!self.only_expiring || entry.expires_at().is_some())
                        && self.score(&keyspace.clock, entry) >= score
                };
                if keyspace.get(db, key).is_some_and(still_qualifies) {
                    victims.push(key);
                    return Some(db);
                }
            }
        }
    }

    fn score(&self, clock: &UsageClock, entry: &Entry) -> u64 {
        match self.order {
            EvictionOrder::Coldest => clock.coldness(entry),
            EvictionOrder::SoonestToExpire => !entry.expires_at().unwrap_or(u64::MAX),
            EvictionOrder::Random => entry.hash().wrapping_mul(self.salt),
        }
    }

    fn sample(&mut self, keyspace: &mut Keyspace, db: usize, samples: usize) -> usize {
        let (database, clock) = (&mut keyspace.databases[db], &keyspace.clock);
        let eligible = if self.only_expiring { database.tally.expiring } else { database.len };
        // Where most keys qualify, a plain scan finds them in smaller steps than the schedule does.
        let is_sparse = eligible < database.len / 4;
        let (mut cursor, mut sampled) = (self.cursors[db], 0);
        while sampled < samples.max(1).min(eligible) {
            let mut offer = |slot, entry: &Entry| {
                if !self.only_expiring || entry.expires_at().is_some() {
                    sampled += 1;
                    self.offer(self.score(clock, entry), db, slot, entry.key());
                }
            };
            cursor = if is_sparse {
                database.scan_deadlines(cursor, u64::MAX, |slot, entry, _| {
                    offer(slot, entry);
                    true
                })
            } else {
                database.scan(cursor, offer)
            };
        }
        self.cursors[db] = cursor;
        sampled
    }

    fn offer(&mut self, score: u64, db: usize, slot: u16, key: &[u8]) {
        let mut candidate = match self.pool.first() {
            Some(worst) if self.pool.len() == POOL_LEN && score <= worst.score => return,
            _ if self.pool.len() == POOL_LEN => self.pool.remove(0),
            _ => Candidate::default(),
        };
        (candidate.score, candidate.db, candidate.slot) = (score, db, slot);
        key.clone_into(&mut candidate.key);
        self.pool.insert(self.pool.partition_point(|other| other.score < score), candidate);
    }
}

fn choose_at_random(keyspace: &Keyspace, rng: &mut impl Rng, victims: &mut KeyList) -> Option<usize> {
    let mut rank = rng.random_range(0..keyspace.total_len().max(1));
    let holds_rank = |db: &usize| rank.checked_sub(keyspace.len(*db)).map(|rest| rank = rest).is_none();
    let db = (0..keyspace.db_count()).find(holds_rank)?;
    let (slot, entry) = keyspace.databases[db].random(rng)?;
    victims.push(Key::from_parts(entry.key(), slot, entry.hash()));
    Some(db)
}
