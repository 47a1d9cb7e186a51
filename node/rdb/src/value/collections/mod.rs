//! Lists, sets, hashes and sorted sets. All their encodings are read; only the plain ones are written.

mod read;
mod write;

pub(super) use read::read;
pub(crate) use write::Shape;
pub(super) use write::{write_hash, write_set, write_sorted_set};

/// Valkey's mark for a field that does not expire.
const NO_DEADLINE: i64 = -1;
