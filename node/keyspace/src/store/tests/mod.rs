mod eviction;
mod model;
mod upkeep;

use super::*;

/// A keyspace of one database, with a key for each number and the expiry that `expiry` gives it.
fn numbered(layout: Layout, count: u64, expiry: impl Fn(u64) -> Option<u64>) -> Keyspace {
    let mut keyspace = Keyspace::new(layout, 1);
    for number in 0..count {
        keyspace.insert_string(0, Key::new(&number.to_be_bytes(), layout), b"value", expiry(number));
    }
    keyspace
}

fn number_of(key: &[u8]) -> u64 {
    u64::from_be_bytes(key.try_into().unwrap())
}
