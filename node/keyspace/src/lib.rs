//! Picket's keyspace and its value types.

mod entry;
mod hash;
mod key;
mod list;
mod packed;
mod records;
mod set;
mod slot_set;
mod store;
pub mod stream;
pub mod table;
mod usage;
mod value;
mod zset;

pub use entry::Entry;
pub use hash::{Field, Hash};
pub use key::{Key, KeyList, Layout, hash_bytes};
pub use list::{End, List};
pub use packed::{Element, Limits};
pub use records::Members;
pub use set::Set;
pub use slot_set::SlotSet;
pub use store::{
    Census, Defragmenter, EvictionOrder, Evictor, Expiry, Free, Garbage, Keyspace, MIN_BLOB_LEN, Record,
    Snapshot, SnapshotSink, Sweep, TooManySnapshots, WrongType,
};
pub use table::PREFETCH_WINDOW;
pub use usage::{Tracking, Usage};
pub use value::{
    Capture, Extension, ExtensionKind, Outline, Piece, Pieces, Str, Typed, Value, ValueMut, ValueRef,
    ValueType,
};
pub use zset::{Scored, SortedSet};
