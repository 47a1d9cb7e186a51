//! Which reads may have seen a write that is not yet committed.

use picket_proto::slot::SLOT_COUNT;

/// The offset after the last write to each slot. A read has to wait for that offset alone, so
/// reads of quiet slots never wait.
#[derive(Debug)]
pub struct Frontier {
    by_slot: Box<[u64]>,
    everywhere: u64,
}

impl Default for Frontier {
    fn default() -> Self {
        Self { by_slot: vec![0; SLOT_COUNT].into(), everywhere: 0 }
    }
}

impl Frontier {
    /// Starts afresh for a new master, whose replicas may lack any part of what it holds.
    pub fn reset(&mut self, offset: u64) {
        self.by_slot.fill(0);
        self.everywhere = offset;
    }

    /// Records a write that ends at `offset`; without a slot, it may have touched any.
    pub fn wrote(&mut self, slot: Option<u16>, offset: u64) {
        *slot.map_or(&mut self.everywhere, |slot| &mut self.by_slot[usize::from(slot)]) = offset;
    }

    /// The offset that must commit before a read of `slot` is answered.
    pub fn seen_by_read(&self, slot: u16) -> u64 {
        self.by_slot[usize::from(slot)].max(self.everywhere)
    }
}
