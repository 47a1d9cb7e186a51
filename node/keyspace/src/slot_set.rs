//! A set of cluster slots.

const WORDS: usize = crate::Layout::PerSlot.slot_count() / 64;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SlotSet(Box<[u64; WORDS]>);

impl SlotSet {
    pub fn all() -> Self {
        Self(Box::new([u64::MAX; WORDS]))
    }

    #[inline]
    pub fn contains(&self, slot: u16) -> bool {
        self.0.get(usize::from(slot / 64)).is_some_and(|word| word >> (slot % 64) & 1 != 0)
    }

    pub fn iter(&self) -> impl Iterator<Item = u16> {
        let words = (0u16..).zip(self.0.iter()).filter(|(_, word)| **word != 0);
        words.flat_map(|(index, _)| index * 64..(index + 1) * 64).filter(|slot| self.contains(*slot))
    }

    pub(crate) fn remove(&mut self, slot: u16) {
        self.0[usize::from(slot / 64)] &= !(1 << (slot % 64));
    }
}

/// Numbers that are not slots are left out.
impl FromIterator<u16> for SlotSet {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        let mut words = Box::new([0; WORDS]);
        for slot in slots {
            if let Some(word) = words.get_mut(usize::from(slot / 64)) {
                *word |= 1 << (slot % 64);
            }
        }
        Self(words)
    }
}
