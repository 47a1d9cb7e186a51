//! The string type.

use super::{Describe, ValueType};

/// A string that is long, or is edited in place. A short one lies inside its key's entry; readers see
/// either as `[u8]`.
pub type Str = Vec<u8>;

/// The longest string that Redis calls `embstr`.
const MAX_EMBSTR_LEN: usize = 44;
const PAGE_BYTES: usize = 4096;

impl ValueType for Str {
    fn type_name(&self) -> &'static str {
        self[..].type_name()
    }

    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_vacant(&self) -> bool {
        false
    }

    fn heap_bytes(&self) -> usize {
        self.capacity()
    }

    fn free_effort(&self) -> usize {
        self[..].free_effort()
    }

    fn defrag(&mut self, _cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        if self.capacity() > 0 && should_move(self.as_ptr()) {
            *self = self.clone();
        }
        0
    }
}

impl Describe for [u8] {
    fn type_name(&self) -> &'static str {
        "string"
    }

    fn encoding(&self) -> &'static str {
        if self.len() > MAX_EMBSTR_LEN {
            return "raw";
        }
        let integer = str::from_utf8(self).ok().and_then(|text| text.parse::<i64>().ok());
        let is_canonical =
            integer.is_some_and(|number| itoa::Buffer::new().format(number).as_bytes() == self);
        if is_canonical { "int" } else { "embstr" }
    }

    fn is_vacant(&self) -> bool {
        false
    }

    fn heap_bytes(&self) -> usize {
        self.len()
    }

    /// Returning 32 pages to the system costs about as much as a free that misses the cache.
    fn free_effort(&self) -> usize {
        1 + self.len() / (32 * PAGE_BYTES)
    }

    fn next_deadline(&self) -> Option<u64> {
        None
    }
}
