use std::collections::BTreeMap;

use proptest::prelude::*;

use crate::packed::strategies::element;
use crate::{Capture, Hash, Limits, List, Outline, Piece, Pieces, Set, SortedSet, ValueRef, ValueType};

type Content = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

/// A capture, and what it has yet to emit.
struct Running(Box<dyn Pieces>, Content);

impl Running {
    /// Whether there is more to come.
    fn step(&mut self, hash: &Hash, budget: usize) -> bool {
        let done = self.0.step(ValueRef::Hash(hash), budget, &mut |piece| {
            let Piece::Field { name, value, deadline } = piece else { panic!("{piece:?} from a hash") };
            assert_eq!(self.1.remove(name), Some((value.to_vec(), deadline)));
        });
        assert!(!done || self.1.is_empty(), "never emitted: {:?}", self.1);
        !done
    }
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(32))]

    #[test]
    fn overlapping_captures_each_see_their_own_instant(
        steps in prop::collection::vec((0..40, 0..300u32, element(), prop::option::of(0..5u64)), 0..800),
    ) {
        let limits = Limits { hash_max_listpack_entries: 0, ..Limits::default() };
        let (mut hash, mut model, mut running) = (Hash::default(), Content::new(), Vec::<Running>::new());
        let (turning_point, mut defrag_cursor) = (steps.len() / 2, 0);
        for (index, (action, name, value, deadline)) in steps.into_iter().enumerate() {
            let name = name.to_string().into_bytes();
            match action {
                0 => {
                    if let Capture::Pieces(pieces) = hash.capture() {
                        let outline = Outline::Hash { len: model.len(), next_deadline: hash.next_deadline() };
                        prop_assert_eq!(pieces.outline(), outline);
                        running.push(Running(pieces, model.clone()));
                    }
                }
                1..4 => running.retain_mut(|capture| capture.step(&hash, 3)),
                4 => defrag_cursor = hash.defrag(defrag_cursor, &mut |_| true),
                // The table grows at first and shrinks later.
                _ if (action < 8) == (index < turning_point) => {
                    prop_assert_eq!(hash.remove(&name), model.remove(&name).is_some());
                }
                _ => {
                    hash.insert(&name, &value, deadline, &limits);
                    model.insert(name, (value, deadline));
                }
            }
        }
        for mut capture in running {
            while capture.step(&hash, 50) {}
        }
    }
}

#[test]
fn a_collection_takes_two_words_of_its_entry() {
    assert_eq!([size_of::<List>(), size_of::<Hash>(), size_of::<Set>(), size_of::<SortedSet>()], [16; 4]);
}
