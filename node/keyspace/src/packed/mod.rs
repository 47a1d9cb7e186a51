//! The encodings of small collections: one exactly sized allocation, searched from end to end.

mod buffer;
mod element;
mod limits;
mod sequence;

pub(crate) use buffer::{Buffer, Storage};
pub use element::Element;
pub(crate) use element::{Item, read_integer, width_of};
pub use limits::Limits;
pub(crate) use sequence::Pair;

/// Iterates over whichever of two encodings a collection has.
pub(crate) enum Either<A, B> {
    Small(A),
    Large(B),
}

impl<A: Iterator, B: Iterator<Item = A::Item>> Iterator for Either<A, B> {
    type Item = A::Item;

    #[inline]
    fn next(&mut self) -> Option<A::Item> {
        match self {
            Self::Small(items) => items.next(),
            Self::Large(items) => items.next(),
        }
    }
}

impl<A: DoubleEndedIterator, B: DoubleEndedIterator<Item = A::Item>> DoubleEndedIterator for Either<A, B> {
    #[inline]
    fn next_back(&mut self) -> Option<A::Item> {
        match self {
            Self::Small(items) => items.next_back(),
            Self::Large(items) => items.next_back(),
        }
    }
}

#[cfg(test)]
pub(crate) mod strategies {
    use proptest::prelude::*;

    /// Byte strings that reach every form of [`super::Item`], and often repeat.
    pub fn element() -> impl Strategy<Value = Vec<u8>> {
        prop_oneof![
            8 => (0..40u8).prop_map(|n| n.to_string().into_bytes()),
            8 => "[a-e]{0,2}".prop_map(String::into_bytes),
            2 => (any::<i64>(), 0..64u32).prop_map(|(n, shift)| (n >> shift).to_string().into_bytes()),
            1 => prop::sample::select(vec!["-0", "007", "+1", "9223372036854775808"]).prop_map(Vec::from),
            1 => prop::sample::select(vec![63, 64, 126, 127, 255, 256, 4095, 4096, 17_000])
                .prop_map(|len| vec![b'x'; len]),
        ]
    }
}
