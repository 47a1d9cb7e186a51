use proptest::prelude::*;

use super::*;
use crate::packed::strategies::element;

fn score() -> impl Strategy<Value = f64> {
    prop_oneof![
        (-3..3).prop_map(f64::from),
        (-9999..9999).prop_map(|cents| f64::from(cents) / 100.0),
        prop::num::f64::ANY.prop_filter("a score is a number", |score| !score.is_nan()),
    ]
}

fn owned<'a>(members: impl Iterator<Item = Scored<'a>>) -> Vec<(f64, Vec<u8>)> {
    members.map(|(member, score)| (score, member.to_vec())).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_sorted_vector(
        max_entries in prop::sample::select(vec![0, 8, 512]),
        steps in prop::collection::vec((0..10, element(), score(), 0..30usize, 0..5usize), 0..150),
    ) {
        let limits =
            Limits { zset_max_listpack_entries: max_entries, zset_max_listpack_value: 5000, ..Limits::default() };
        let (mut set, mut model) = (SortedSet::default(), Vec::<(f64, Vec<u8>)>::new());
        for (action, member, score, start, len) in steps {
            let rank = model.iter().position(|(_, other)| *other == member);
            prop_assert_eq!(set.rank(&member), rank.map(|rank| (rank, model[rank].0)));
            prop_assert_eq!(set.score(&member), rank.map(|rank| model[rank].0));
            let existing = start.min(model.len())..model.len().min(start + len);
            let mut range = owned(set.range(start..start + len).rev());
            range.reverse();
            prop_assert_eq!(range, &model[existing.clone()]);
            match action {
                0 => {
                    set.remove_range(start..start + len);
                    model.drain(existing);
                }
                1 | 2 => prop_assert_eq!(set.remove(&member), rank.map(|rank| model.remove(rank)).is_some()),
                _ => {
                    prop_assert_eq!(set.insert(&member, score, &limits), rank.map(|rank| model.remove(rank).0));
                    let entry = (score, member);
                    model.insert(model.partition_point(|other| *other < entry), entry);
                }
            }
            prop_assert_eq!(set.count_by_score(|other| other < score), model.partition_point(|other| other.0 < score));
        }
        prop_assert_eq!(owned(set.iter()), model);
    }
}
