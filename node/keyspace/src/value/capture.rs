//! How a value gets into a snapshot without stalling the thread that serves commands.

use super::{Value, ValueRef};

/// A value's content at one instant.
pub enum Capture {
    /// The value is small: the snapshot reads it on the spot.
    Whole,
    /// A copy that was cheap because it shares its chunks with the original.
    Copy(Value),
    /// The value will be read a few elements at a time, while writes to it go on.
    Pieces(Box<dyn Pieces>),
}

/// The elements that a large collection had when it was captured. Dropping it ends the capture.
pub trait Pieces: Send {
    fn outline(&self) -> Outline;

    /// Emits about `budget` more elements, and returns whether all are out. `live` is the captured
    /// value as it is now: the keyspace keeps it alive, even when its key is renamed or deleted.
    fn step(&mut self, live: ValueRef<'_>, budget: usize, emit: &mut dyn FnMut(Piece<'_>)) -> bool;
}

/// What is known of a collection ahead of its pieces. Exactly `len` of them follow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outline {
    Set {
        len: usize,
    },
    /// No field expires before `next_deadline`; with `None`, none expires.
    Hash {
        len: usize,
        next_deadline: Option<u64>,
    },
    SortedSet {
        len: usize,
    },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Piece<'a> {
    Member(&'a [u8]),
    Field { name: &'a [u8], value: &'a [u8], deadline: Option<u64> },
    Scored { member: &'a [u8], score: f64 },
}
