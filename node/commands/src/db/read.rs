//! Finding keys.

use picket_keyspace::{Entry, Key, Typed};

use super::{Db, Event};
use crate::Error;

#[inline]
fn view<T: Typed>(entry: Option<&Entry>) -> Result<Option<&T::View>, Error> {
    entry.map(|entry| T::view(entry.value()).ok_or(Error::WRONG_TYPE)).transpose()
}

impl Db {
    /// Reads a value, which counts as a use of the key and as a hit or a miss.
    #[inline]
    pub fn get<T: Typed>(&mut self, key: Key<'_>) -> Result<Option<&T::View>, Error> {
        view::<T>(self.lookup(key))
    }

    /// Like [`Db::get`], for a key of any type.
    #[inline]
    pub fn lookup(&mut self, key: Key<'_>) -> Option<&Entry> {
        self.find::<true>(key)
    }

    /// Like [`Db::lookup`], but not a use of the key: for `TTL`, `TYPE` and their like.
    pub fn inspect(&mut self, key: Key<'_>) -> Option<&Entry> {
        self.find::<false>(key)
    }

    #[inline]
    fn find<const IS_USE: bool>(&mut self, key: Key<'_>) -> Option<&Entry> {
        let is_hidden = self.expire_for_read(key);
        if self.is_journaling && self.peek(key).is_none() {
            self.notify(key, Event::KEY_MISS);
        }
        let entry = self.keyspace.get(self.selected, key).filter(|_| !is_hidden);
        match entry {
            Some(entry) if IS_USE => self.keyspace.touch(entry),
            _ => {}
        }
        *if entry.is_some() { &mut self.stats.hits } else { &mut self.stats.misses } += 1;
        entry
    }

    /// Reads a value on the way to a write, which is neither a hit nor a miss.
    #[inline]
    pub fn get_for_write<T: Typed>(&mut self, key: Key<'_>) -> Result<Option<&T::View>, Error> {
        view::<T>(self.lookup_for_write(key))
    }

    /// Like [`Db::get_for_write`], for a key of any type.
    #[inline]
    pub fn lookup_for_write(&mut self, key: Key<'_>) -> Option<&Entry> {
        self.expire_for_write(key);
        self.keyspace.get(self.selected, key)
    }

    #[inline]
    pub fn contains(&mut self, key: Key<'_>) -> bool {
        self.lookup_for_write(key).is_some()
    }

    /// Finds a key and leaves no trace. To read several at once, [`Db::get`] each and then peek at all.
    #[inline]
    pub fn peek(&self, key: Key<'_>) -> Option<&Entry> {
        self.keyspace.get(self.selected, key).filter(|entry| self.is_visible(entry))
    }

    #[inline]
    pub fn peek_as<T: Typed>(&self, key: Key<'_>) -> Result<Option<&T::View>, Error> {
        view::<T>(self.peek(key))
    }

    /// Whether commands should see an entry that was found through the keyspace.
    #[inline]
    pub fn is_visible(&self, entry: &Entry) -> bool {
        !entry.is_expired(self.expiry_clock_ms())
    }

    /// The entries that hold an extension's value, found without reading the others.
    pub fn extension_keys(&self) -> impl Iterator<Item = &Entry> {
        self.keyspace
            .extension_keys(self.selected)
            .filter_map(|name| self.peek(self.key(name)))
            .filter(|entry| !self.hides(entry))
    }
}
