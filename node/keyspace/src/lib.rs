//! Picket's keyspace and its value types.

mod entry;
mod key;
mod slot_set;
mod store;
pub mod table;
mod usage;
mod value;

pub use entry::Entry;
pub use key::{Key, KeyList, Layout, hash_bytes};
pub use slot_set::SlotSet;
pub use store::{
    Census, Defragmenter, EvictionOrder, Evictor, Expiry, Free, Garbage, Keyspace, Record, Snapshot,
    SnapshotSink, Sweep, TooManySnapshots, WrongType,
};
pub use usage::{Tracking, Usage};
pub use value::{
    Capture, Extension, ExtensionKind, Outline, Piece, Pieces, Str, Typed, Value, ValueMut, ValueRef,
    ValueType,
};
