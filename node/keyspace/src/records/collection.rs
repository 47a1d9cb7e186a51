use super::Records;
use crate::packed::{Buffer, Storage};
use crate::{Capture, Outline};

/// The two forms of a hash, set or sorted set. One that has become large stays so.
#[derive(Clone)]
pub(crate) enum Collection {
    Packed(Buffer),
    Large(Box<Records>),
}

impl Default for Collection {
    fn default() -> Self {
        Self::Packed(Buffer::default())
    }
}

impl Collection {
    #[inline]
    pub fn len(&self) -> usize {
        match self {
            Self::Packed(buffer) => buffer.count(),
            Self::Large(records) => records.len(),
        }
    }

    #[inline]
    pub fn records(&self) -> Option<&Records> {
        match self {
            Self::Packed(_) => None,
            Self::Large(records) => Some(records),
        }
    }

    /// The large form, first made with `convert` if need be.
    #[inline]
    pub fn enlarge(&mut self, convert: impl FnOnce(&Buffer, &mut Records)) -> &mut Records {
        if let Self::Packed(buffer) = self {
            let mut records = Box::default();
            convert(buffer, &mut records);
            *self = Self::Large(records);
        }
        let Self::Large(records) = self else { unreachable!("just converted") };
        records
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Packed(buffer) => buffer.heap_bytes(),
            Self::Large(records) => records.heap_bytes(),
        }
    }

    pub fn free_effort(&self) -> usize {
        self.records().map_or(1, Records::len)
    }

    pub fn capture(&mut self, outline: Outline) -> Capture {
        /// A snapshot reads this much on the spot in some tens of microseconds.
        const SMALL_BYTES: usize = if cfg!(test) { 0 } else { 64 * 1024 };
        match self {
            Self::Large(records) if records.heap_bytes() > SMALL_BYTES => records.capture(outline),
            _ => Capture::Whole,
        }
    }

    pub fn defrag(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        match self {
            Self::Packed(buffer) => buffer.defrag(should_move),
            Self::Large(records) => return records.defrag(cursor, should_move),
        }
        0
    }
}

/// The [`crate::ValueType`] methods that a wrapper of a [`Collection`] passes straight on.
macro_rules! delegate_to_collection {
    () => {
        fn is_vacant(&self) -> bool {
            self.0.len() == 0
        }

        fn heap_bytes(&self) -> usize {
            self.0.heap_bytes()
        }

        fn free_effort(&self) -> usize {
            self.0.free_effort()
        }

        fn defrag(&mut self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
            self.0.defrag(cursor, should_move)
        }
    };
}
pub(crate) use delegate_to_collection;
