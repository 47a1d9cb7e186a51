//! Deletions that no command asked for: expiry and eviction.

use picket_keyspace::{Evictor, Free, Key, KeyList};

use super::{Db, Event, Mode};

/// What one step of active expiry did.
#[derive(Clone, Copy, Debug, Default)]
pub struct ExpiryProgress {
    pub examined: usize,
    pub expired: usize,
    /// A hash gives up only so many fields in one step, so another round may find more at once.
    pub expired_fields: u64,
    /// Whether the step finished a round of all databases.
    pub is_round_over: bool,
}

impl Db {
    /// Keys and fields whose deadline is before this time count as gone.
    #[inline]
    pub fn expiry_clock_ms(&self) -> u64 {
        if self.mode == Mode::Applying { 0 } else { self.now_ms() }
    }

    /// Whether a command that is given this expiry should delete the key at once.
    #[inline]
    pub fn is_past(&self, expires_at: u64) -> bool {
        self.may_delete_expired() && expires_at <= self.now_ms()
    }

    #[inline]
    pub fn may_delete_expired(&self) -> bool {
        self.mode == Mode::Master
    }

    #[inline]
    fn has_expired(&self, key: Key<'_>) -> bool {
        self.keyspace.has_expiring_keys(self.selected)
            && self.keyspace.get(self.selected, key).is_some_and(|entry| !self.is_visible(entry))
    }

    /// Deletes a key that has expired, if this node may. Returns whether it has expired.
    #[inline]
    pub fn expire_for_read(&mut self, key: Key<'_>) -> bool {
        let has_expired = self.has_expired(key);
        if has_expired && self.may_delete_expired() {
            self.delete_expired(key);
        }
        has_expired
    }

    #[inline]
    pub(super) fn expire_for_write(&mut self, key: Key<'_>) {
        if self.has_expired(key) {
            self.delete_expired(key);
        }
    }

    /// Deletes a key as expired. The deletion replicates by itself, apart from the running command.
    #[cold]
    pub fn delete_expired(&mut self, key: Key<'_>) {
        self.stats.expired_keys +=
            u64::from(self.discard(key, Event::EXPIRED, self.settings.lazy_free.expire));
    }

    fn discard(&mut self, key: Key<'_>, event: Event, is_lazy: bool) -> bool {
        let existed = self.keyspace.remove(self.selected, key, Free::lazily_if(is_lazy));
        if existed {
            self.changes += 1;
            self.notify(key, event);
            self.propagate_discard(key, is_lazy);
        }
        existed
    }

    /// Runs writes that are no part of the running command, such as dropping a hash's expired fields.
    /// What `work` gives [`Db::replicate_as`] goes to the effects at once, and it uses no key.
    pub fn housekeeping<R>(&mut self, work: impl FnOnce(&mut Self) -> R) -> R {
        let (running, no_touch) = (std::mem::take(&mut self.running), self.keyspace.set_no_touch(true));
        let result = work(self);
        self.record_effects(None);
        self.running = running;
        self.keyspace.set_no_touch(no_touch);
        result
    }

    /// Deletes the next few keys and fields that have expired. `due` is scratch space.
    pub fn expire_step(&mut self, due: &mut KeyList) -> ExpiryProgress {
        let (index, now_ms) = (self.expiry_sweep.db(), self.now_ms());
        let fields_before = self.stats.expired_fields;
        due.clear();
        let examined = self.keyspace.find_due(&mut self.expiry_sweep, now_ms, due);
        self.in_db(index, |db| due.iter().for_each(|key| db.expire_due(key)));
        let expired = due.iter().filter(|key| !self.is_hidden(key.slot())).count();
        ExpiryProgress {
            examined,
            expired,
            expired_fields: self.stats.expired_fields - fields_before,
            is_round_over: self.expiry_sweep.is_at_start(),
        }
    }

    fn expire_due(&mut self, key: Key<'_>) {
        if self.is_hidden(key.slot()) {
            self.keyspace.reschedule(self.selected, key);
        } else if self.has_expired(key) {
            self.delete_expired(key);
        } else {
            crate::hash::expire_fields(self, key);
            self.keyspace.reschedule(self.selected, key);
        }
    }

    /// Evicts one key, and returns whether any qualified. `victim` is scratch space.
    pub fn evict(&mut self, evictor: &mut Evictor, samples: usize, victim: &mut KeyList) -> bool {
        const MAX_HIDDEN_PICKS: usize = 100;
        let chosen = (0..MAX_HIDDEN_PICKS).find_map(|_| {
            victim.clear();
            let index = evictor.choose(&mut self.keyspace, samples, &mut self.rng, victim);
            (!victim.get(0).is_some_and(|key| self.is_hidden(key.slot()))).then_some(index)
        });
        let Some((index, key)) = chosen.flatten().zip(victim.get(0)) else { return false };
        self.in_db(index, |db| db.discard(key, Event::EVICTED, db.settings.lazy_free.eviction));
        self.stats.evicted_keys += 1;
        true
    }
}
