use std::collections::BTreeMap;

use proptest::option::weighted;
use proptest::prelude::*;

use super::*;
use crate::packed::strategies::element;

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_map(
        max_entries in prop::sample::select(vec![0, 8, 512]),
        max_value in prop::sample::select(vec![64, 20_000]),
        deadlines: bool,
        steps in prop::collection::vec((element(), weighted(0.7, element()), weighted(0.3, 0..9u64)), 0..150),
    ) {
        let limits =
            Limits { hash_max_listpack_entries: max_entries, hash_max_listpack_value: max_value, ..Limits::default() };
        let (mut hash, mut model) = (Hash::default(), BTreeMap::new());
        for (name, value, deadline) in steps {
            let deadline = deadline.filter(|_| deadlines);
            match value {
                Some(value) => {
                    let is_new = hash.insert(&name, &value, deadline, &limits);
                    prop_assert_eq!(is_new, model.insert(name.clone(), (value, deadline)).is_none());
                }
                None if deadline.is_some() => {
                    hash.set_deadline(&name, deadline, &limits);
                    model.entry(name.clone()).and_modify(|field| field.1 = deadline);
                }
                None => prop_assert_eq!(hash.remove(&name), model.remove(&name).is_some()),
            }
            let field = hash.get(&name).map(|field| (field.value.to_vec(), field.deadline));
            prop_assert_eq!(field.as_ref(), model.get(&name));
            prop_assert_eq!(hash.len(), model.len());
            prop_assert_eq!(hash.next_deadline(), model.values().filter_map(|field| field.1).min());
        }
        let mut due: Vec<_> = model.iter().filter_map(|(name, field)| Some((field.1?, name))).collect();
        due.sort();
        prop_assert!(hash.expired(5).eq(due.iter().filter(|(at, _)| *at < 5).map(|(_, name)| name.as_slice())));
        let copy = hash.clone();
        drop(hash);
        let fields = copy.iter().map(|field| (field.name.to_vec(), (field.value.to_vec(), field.deadline)));
        prop_assert_eq!(fields.collect::<BTreeMap<_, _>>(), model);
    }
}
