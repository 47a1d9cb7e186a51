//! Slots whose keys are arriving from another node, and are not yet this one's.
//!
//! Such keys are not listed, counted, expired or evicted here: their owner may still change them.

use picket_keyspace::{Entry, SlotSet};
use picket_proto::slot::{Slot, key_slot};

use super::Db;

impl Db {
    pub fn hide_slots(&mut self, slots: Option<SlotSet>) {
        self.hidden_slots = slots;
    }

    #[inline]
    pub fn is_hidden(&self, slot: Slot) -> bool {
        self.hidden_slots.as_ref().is_some_and(|slots| slots.contains(slot))
    }

    #[inline]
    pub fn hides(&self, entry: &Entry) -> bool {
        self.hidden_slots.is_some() && self.is_hidden(key_slot(entry.key()))
    }

    /// How many keys the selected database has outside hidden slots.
    pub fn shown_len(&self) -> usize {
        let hidden = self.hidden_slots.iter().flat_map(SlotSet::iter);
        self.keyspace.len(self.selected)
            - hidden.map(|slot| self.keyspace.slot_len(self.selected, slot)).sum::<usize>()
    }
}
