//! What the proxy and the nodes agree on, beyond RESP.

use crate::slot::{SLOT_COUNT, Slot};

/// On a proxy's link, this starts the error of a request that did not run and may do so later or elsewhere.
pub const NOT_RUN: &str = "NOTRUN ";

const POSITION_BITS: u32 = 24;
const TERM_BITS: u32 = 14;

/// Where a scan of the whole cluster stands. It fits 53 bits, since some clients keep it in a double.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ScanCursor {
    pub slot: Slot,
    /// The slot is moving key by key, and its owner has been scanned, so its target is next.
    pub at_target: bool,
    term: u16,
    position: u32,
}

impl ScanCursor {
    /// The low bits of a table's 32-bit position that are left out. Rounding down can only repeat keys.
    pub const ROUNDED_BITS: u32 = 32 - POSITION_BITS;

    /// Each process hashes keys its own way, so `position` holds only for the master of that `epoch`.
    pub fn new(slot: Slot, at_target: bool, epoch: u64, position: u32) -> Self {
        Self {
            slot,
            at_target,
            term: low_bits(epoch, TERM_BITS) as u16,
            position: position >> Self::ROUNDED_BITS,
        }
    }

    /// Under another master, the slot starts again.
    pub fn position_under(self, epoch: u64) -> u32 {
        if low_bits(epoch, TERM_BITS) == u64::from(self.term) {
            self.position << Self::ROUNDED_BITS
        } else {
            0
        }
    }

    pub fn to_number(self) -> u64 {
        let place = u64::from(self.slot) << 1 | u64::from(self.at_target);
        (place << TERM_BITS | u64::from(self.term)) << POSITION_BITS | u64::from(self.position)
    }

    /// Any number is some cursor.
    pub fn from_number(number: u64) -> Self {
        let place = number >> (POSITION_BITS + TERM_BITS);
        Self {
            slot: ((place >> 1) % SLOT_COUNT as u64) as Slot,
            at_target: place & 1 == 1,
            term: low_bits(number >> POSITION_BITS, TERM_BITS) as u16,
            position: low_bits(number, POSITION_BITS) as u32,
        }
    }
}

fn low_bits(value: u64, bits: u32) -> u64 {
    value & ((1 << bits) - 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_position_holds_only_under_its_master() {
        let number = ScanCursor::new(16383, true, 7, 0xFFFF_FFFF).to_number();
        let cursor = ScanCursor::from_number(number);
        assert!(number < 1 << 53);
        assert_eq!((cursor.slot, cursor.at_target), (16383, true));
        assert_eq!((cursor.position_under(7), cursor.position_under(8)), (0xFFFF_FF00, 0));
    }
}
