//! Keys, and the seeded hash that places them.

use std::hash::{BuildHasher, Hasher};
use std::sync::LazyLock;

use foldhash::quality::RandomState;
use picket_proto::slot::{SLOT_COUNT, key_slot};

/// One seed for the whole process, so that a hash computed on an I/O thread holds on the executor.
static SEED: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// The hash of a key, field or member. It differs from one run of the process to the next.
#[inline]
pub fn hash_bytes(bytes: &[u8]) -> u64 {
    let mut hasher = SEED.build_hasher();
    hasher.write(bytes);
    hasher.finish()
}

/// How a database spreads its keys over tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// One table. Every key counts as being in slot 0.
    Single,
    /// One table for each cluster slot.
    PerSlot,
}

impl Layout {
    pub const fn slot_count(self) -> usize {
        match self {
            Self::Single => 1,
            Self::PerSlot => SLOT_COUNT,
        }
    }
}

/// A key's name, with what is needed to find it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a> {
    hash: u64,
    slot: u16,
    bytes: &'a [u8],
}

impl<'a> Key<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], layout: Layout) -> Self {
        let slot = match layout {
            Layout::Single => 0,
            Layout::PerSlot => key_slot(bytes),
        };
        Self { bytes, slot, hash: hash_bytes(bytes) }
    }

    /// Puts together again what [`Key::new`] computed for the same bytes.
    #[inline]
    pub const fn from_parts(bytes: &'a [u8], slot: u16, hash: u64) -> Self {
        Self { bytes, slot, hash }
    }

    #[inline]
    pub const fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    #[inline]
    pub const fn slot(self) -> u16 {
        self.slot
    }

    #[inline]
    pub const fn hash(self) -> u64 {
        self.hash
    }
}

/// Keys copied out of the keyspace, in one reusable buffer.
#[derive(Default)]
pub struct KeyList {
    bytes: Vec<u8>,
    /// Each key's end in `bytes`, slot and hash.
    keys: Vec<(usize, u16, u64)>,
}

impl KeyList {
    pub fn push(&mut self, key: Key<'_>) {
        self.bytes.extend_from_slice(key.bytes);
        self.keys.push((self.bytes.len(), key.slot, key.hash));
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    pub fn get(&self, index: usize) -> Option<Key<'_>> {
        let &(end, slot, hash) = self.keys.get(index)?;
        let start = index.checked_sub(1).map_or(0, |previous| self.keys[previous].0);
        Some(Key::from_parts(&self.bytes[start..end], slot, hash))
    }

    pub fn iter(&self) -> impl Iterator<Item = Key<'_>> {
        (0..self.len()).filter_map(|index| self.get(index))
    }

    /// Empties the list, and gives back the memory of an unusually long one.
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.keys.clear();
        self.bytes.shrink_to(64 * 1024);
        self.keys.shrink_to(4096);
    }
}
