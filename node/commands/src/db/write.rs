//! Changing keys.

use bytes::Bytes;
use picket_keyspace::{Expiry, Free, Key, Keyspace, MIN_BLOB_LEN, SlotSet, Typed, Value, WrongType};

use super::{Change, Db, Event};
use crate::Error;

/// Whether an edit changed the value, with its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome<R> {
    Changed(R),
    Unchanged(R),
}

impl<R> Outcome<R> {
    #[inline]
    pub fn changed_if(changed: bool, result: R) -> Self {
        if changed { Self::Changed(result) } else { Self::Unchanged(result) }
    }
}

impl From<WrongType> for Error {
    fn from(_: WrongType) -> Self {
        Self::WRONG_TYPE
    }
}

impl Db {
    #[inline]
    fn record(&mut self, key: Key<'_>, event: Event) {
        self.changes += 1;
        let is_first = !std::mem::replace(&mut self.running.changed, true);
        self.running.slot = Some(key.slot()).filter(|slot| is_first || self.running.slot == Some(*slot));
        self.notify(key, event);
    }

    #[inline]
    fn record_stored(&mut self, key: Key<'_>, event: Event, replaced: bool) {
        if !replaced {
            self.notify(key, Event::NEW);
        }
        self.record(key, event);
    }

    /// Edits a key's value, if it has one. An edit that fails must have changed nothing. A collection
    /// that is left empty is removed.
    #[inline]
    pub fn update<T: Typed, R>(
        &mut self,
        key: Key<'_>,
        event: Event,
        edit: impl FnOnce(&mut T) -> Result<Outcome<R>, Error>,
    ) -> Result<Option<R>, Error> {
        self.expire_for_write(key);
        let Some((outcome, is_vacant)) = self.keyspace.update(self.selected, key, edit)? else {
            return Ok(None);
        };
        let result = match outcome? {
            Outcome::Changed(result) => {
                self.record(key, event);
                result
            }
            Outcome::Unchanged(result) => result,
        };
        if is_vacant {
            self.keyspace.remove(self.selected, key, Free::Lazily);
            self.notify(key, Event::DEL);
        }
        Ok(Some(result))
    }

    /// Like [`Db::update`], but a missing key starts from an empty value, which is stored if it changes.
    #[inline]
    pub fn upsert<T: Typed + Default, R>(
        &mut self,
        key: Key<'_>,
        event: Event,
        edit: impl FnOnce(&mut T) -> Result<Outcome<R>, Error>,
    ) -> Result<R, Error> {
        let mut edit = Some(edit);
        let mut edit_once = |value: &mut T| edit.take().expect("a key exists or it does not")(value);
        if let Some(result) = self.update(key, event, &mut edit_once)? {
            return Ok(result);
        }
        let mut value = T::default();
        match edit_once(&mut value)? {
            Outcome::Changed(result) => {
                self.set(key, value.into_value(), Expiry::Never, event);
                Ok(result)
            }
            Outcome::Unchanged(result) => Ok(result),
        }
    }

    /// Stores a string in the place of whatever the key held.
    #[inline]
    pub fn set_string(&mut self, key: Key<'_>, value: &[u8], expiry: Expiry, event: Event) {
        self.expire_for_write(key);
        let replaced = match self.in_request_buffer(value) {
            Some(blob) => self.keyspace.insert_blob(self.selected, key, blob, expiry),
            None => self.keyspace.insert_string(self.selected, key, value, expiry),
        };
        self.record_stored(key, event, replaced);
    }

    /// Names the buffer that a large request was read into, so that a string can stay where it is.
    #[inline]
    pub fn set_request_buffer(&mut self, buffer: Option<Bytes>) {
        self.request_buffer = buffer;
    }

    /// A string keeps its whole buffer alive, so it must fill nearly all of it.
    #[inline]
    fn in_request_buffer(&self, value: &[u8]) -> Option<Bytes> {
        let buffer = self.request_buffer.as_ref().filter(|_| value.len() >= MIN_BLOB_LEN)?;
        let is_inside = buffer.as_ptr_range().contains(&value.as_ptr());
        (is_inside && buffer.len() - value.len() <= value.len() / 32).then(|| buffer.slice_ref(value))
    }

    /// Stores a value in the place of whatever the key held. An empty collection deletes the key.
    pub fn set(&mut self, key: Key<'_>, value: Value, expiry: Expiry, event: Event) {
        if value.as_ref().is_vacant() {
            self.remove(key, Event::DEL);
            return;
        }
        self.expire_for_write(key);
        let replaced = self.keyspace.insert(self.selected, key, value, expiry);
        self.record_stored(key, event, replaced);
    }

    /// Returns whether the key existed.
    pub fn remove(&mut self, key: Key<'_>, event: Event) -> bool {
        self.remove_freeing(key, event, Free::lazily_if(self.settings.lazy_free.server_del))
    }

    pub fn remove_freeing(&mut self, key: Key<'_>, event: Event, free: Free) -> bool {
        self.expire_for_write(key);
        let existed = self.keyspace.remove(self.selected, key, free);
        if existed {
            self.record(key, event);
        }
        existed
    }

    /// Returns whether the key exists.
    pub fn set_expiry(&mut self, key: Key<'_>, expires_at: Option<u64>, event: Event) -> bool {
        self.expire_for_write(key);
        let exists = self.keyspace.set_expiry(self.selected, key, expires_at);
        if exists {
            self.record(key, event);
        }
        exists
    }

    /// Moves a value to a key in database `to_db`, replacing what was there. The events are the source's
    /// and the target's. Returns whether the source existed.
    pub fn rename(&mut self, from: Key<'_>, to_db: usize, to: Key<'_>, events: [Event; 2]) -> bool {
        self.expire_for_write(from);
        self.in_db(to_db, |db| db.expire_for_write(to));
        let existed = self.keyspace.rename((self.selected, from), (to_db, to));
        if existed {
            self.in_db(to_db, |db| db.notify(to, Event::NEW));
            self.record(from, events[0]);
            self.in_db(to_db, |db| db.notify(to, events[1]));
        }
        existed
    }

    /// Empties one database or, with `None`, all.
    pub fn flush(&mut self, index: Option<usize>, free: Free) {
        let indexes = index.map_or(0..self.db_count(), |index| index..index + 1);
        self.changes += indexes.map(|index| self.keyspace.flush(index, free) as u64).sum::<u64>();
        self.full_flushes += u64::from(index.is_none());
        self.record_databases(Change::Flush(index));
    }

    pub fn swap(&mut self, first: usize, second: usize) {
        self.keyspace.swap(first, second);
        self.changes += 1;
        self.record_databases(Change::Swap(first, second));
    }

    /// Marks the running command as one to save and replicate, for a change to something other than keys.
    pub fn note_change(&mut self) {
        self.changes += 1;
        self.running.changed = true;
    }

    fn record_databases(&mut self, change: Change<'static>) {
        self.running.changed = true;
        self.running.slot = None;
        self.journal_databases(change);
    }

    /// Takes over the data of a keyspace made by [`Keyspace::empty_like`], and frees the old data on
    /// another thread. Running snapshots finish with the old data. It is journaled, but has no effects.
    pub fn replace_keyspace(&mut self, loaded: Keyspace) {
        self.keyspace.replace_with(loaded, Free::Lazily);
        self.journal_databases(Change::Flush(None));
    }

    /// Moves some slots of every database out of `loaded`, in place of the keys that they held here.
    /// It has no effects and is not journaled. Returns how many keys were dropped.
    pub fn replace_slots(&mut self, slots: &SlotSet, loaded: &mut Keyspace) -> usize {
        let arriving = loaded.total_len();
        let dropped = self.keyspace.replace_slots(slots, loaded, Free::Lazily);
        self.changes += (dropped + arriving - loaded.total_len()) as u64;
        dropped
    }

    /// Like [`Db::replace_slots`], with nothing in their place.
    pub fn drop_slots(&mut self, slots: &SlotSet) -> usize {
        self.replace_slots(slots, &mut self.keyspace.empty_like())
    }
}
