use std::collections::BTreeSet;

use proptest::prelude::*;

use super::*;
use crate::packed::strategies::element;

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_set(
        max_entries in prop::sample::select(vec![0, 8, 512]),
        integers_first in 0..150usize,
        steps in prop::collection::vec((element(), prop::bool::weighted(0.7)), 0..150),
    ) {
        let limits =
            Limits { set_max_intset_entries: max_entries, set_max_listpack_entries: max_entries, ..Limits::default() };
        let (mut set, mut model) = (Set::default(), BTreeSet::new());
        for (index, (member, add)) in steps.into_iter().enumerate() {
            prop_assert_eq!(set.contains(&member), model.contains(&member));
            if add && (index >= integers_first || matches!(Item::new(&member), Item::Integer(_))) {
                prop_assert_eq!(set.insert(&member, &limits), model.insert(member));
            } else {
                prop_assert_eq!(set.remove(&member), model.remove(&member));
            }
            prop_assert_eq!(set.len(), model.len());
            let picked = set.random(&mut rand::rng());
            prop_assert!(picked.map_or(model.is_empty(), |member| model.contains(&*member)));
        }
        prop_assert_eq!(set.iter().map(|member| member.to_vec()).collect::<BTreeSet<_>>(), model);
    }
}

#[test]
fn encodings_follow_the_thresholds() {
    let limits = Limits { set_max_intset_entries: 2, set_max_listpack_entries: 3, ..Limits::default() };
    let long = "x".repeat(65);
    let cases: [(&[&str], _); 5] = [
        (&["1", "-70000"], "intset"),
        (&["1", "2", "3"], "hashtable"),
        (&["1", "2", "a"], "listpack"),
        (&["1", "2", "a", "b"], "hashtable"),
        (&[&long], "hashtable"),
    ];
    for (members, encoding) in cases {
        let mut set = Set::default();
        members.iter().for_each(|member| assert!(set.insert(member.as_bytes(), &limits)));
        assert_eq!(set.encoding(), encoding, "{members:?}");
    }
}
