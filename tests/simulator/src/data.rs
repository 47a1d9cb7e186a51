//! The simulated keyspace: a few keys, each in a slot of its own.

use picket_proto::slot::{SLOT_COUNT, Slot};

pub const KEYS: usize = 6;

/// Names one write. The [oracle](crate::oracle) knows which value each write replaced.
pub type Version = u32;

pub type Data = [Version; KEYS];

/// Spreads the keys evenly over the slots.
pub fn slot_of(key: usize) -> Slot {
    (key * SLOT_COUNT / KEYS + 100) as Slot
}

/// One write in the replication stream.
pub const RECORD_BYTES: usize = 5;

pub fn encode(key: usize, version: Version) -> [u8; RECORD_BYTES] {
    let [a, b, c, d] = version.to_le_bytes();
    [key as u8, a, b, c, d]
}

pub fn apply(data: &mut Data, records: &[u8]) {
    for [key, version @ ..] in records.as_chunks::<RECORD_BYTES>().0 {
        data[usize::from(*key)] = Version::from_le_bytes(*version);
    }
}
