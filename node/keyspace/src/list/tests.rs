use proptest::prelude::*;

use super::*;
use crate::packed::strategies::element;

#[derive(Clone, Debug)]
enum Step {
    Push(End, Vec<u8>),
    Insert(usize, Vec<u8>),
    Set(usize, Vec<u8>),
    Truncate(End, usize),
    Remove(Vec<u8>, End, usize),
    Share,
}

fn step() -> impl Strategy<Value = Step> {
    let end = || prop_oneof![Just(End::Front), Just(End::Back)];
    prop_oneof![
        12 => (end(), element()).prop_map(|(end, value)| Step::Push(end, value)),
        3 => (0..40usize, element()).prop_map(|(index, value)| Step::Insert(index, value)),
        3 => (0..40usize, element()).prop_map(|(index, value)| Step::Set(index, value)),
        2 => (end(), 0..9usize).prop_map(|(end, count)| Step::Truncate(end, count)),
        4 => (element(), end(), 1..4usize).prop_map(|(value, end, limit)| Step::Remove(value, end, limit)),
        1 => Just(Step::Share),
    ]
}

fn owned<'a>(elements: impl Iterator<Item = Element<'a>>) -> Vec<Vec<u8>> {
    elements.map(|element| element.to_vec()).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(96))]

    #[test]
    fn behaves_like_a_vector_and_leaves_its_clones_alone(
        size in prop::sample::select(vec![-2, -1, 0, 2, 5, 16]),
        steps in prop::collection::vec((step(), 0..40usize), 0..200),
    ) {
        let limits = Limits { list_max_listpack_size: size, ..Limits::default() };
        let (mut list, mut model, mut clones) = (List::default(), Vec::new(), Vec::new());
        for (step, probe) in steps {
            match step {
                Step::Push(end, value) => {
                    list.push(end, &value, &limits);
                    model.insert(end.pick(0, model.len()), value);
                }
                Step::Insert(index, value) => {
                    list.insert(index, &value, &limits);
                    model.insert(index.min(model.len()), value);
                }
                Step::Set(index, value) => {
                    let existed = list.set(index, &value, &limits);
                    prop_assert_eq!(existed, model.get_mut(index).map(|old| *old = value).is_some());
                }
                Step::Truncate(end, count) => {
                    list.truncate(end, count, &limits);
                    let count = count.min(model.len());
                    model.drain(end.pick(0..count, model.len() - count..model.len()));
                }
                Step::Remove(value, end, limit) => {
                    let before = model.len();
                    for _ in 0..limit {
                        let mut matches = (0..model.len()).filter(|&index| model[index] == value);
                        let found = if end == End::Front { matches.next() } else { matches.next_back() };
                        found.map(|index| model.remove(index));
                    }
                    prop_assert_eq!(list.remove_matching(&value, end, limit, &limits), before - model.len());
                }
                Step::Share => clones.push((list.clone(), model.clone())),
            }
            prop_assert_eq!(list.len(), model.len());
            prop_assert_eq!(owned(list.iter_from(probe)), &model[probe.min(model.len())..]);
        }
        for (list, mut model) in clones.into_iter().chain([(list, model)]) {
            prop_assert_eq!(&owned(list.iter()), &model);
            model.reverse();
            prop_assert_eq!(owned(list.iter_inward(End::Back)), model);
        }
    }
}

#[test]
fn converts_at_the_limit_and_back_at_half_of_it() {
    let limits = Limits { list_max_listpack_size: 4, ..Limits::default() };
    let mut list = List::default();
    (0..4).for_each(|_| list.push(End::Back, b"a", &limits));
    assert_eq!(list.encoding(), "listpack");
    list.push(End::Back, b"a", &limits);
    list.truncate(End::Back, 2, &limits);
    assert_eq!(list.encoding(), "quicklist");
    list.truncate(End::Back, 1, &limits);
    assert_eq!(list.encoding(), "listpack");
}

#[test]
fn a_queue_of_steady_length_does_not_grow() {
    let limits = Limits::default();
    for (entrance, exit) in [(End::Front, End::Back), (End::Back, End::Front)] {
        let mut list = List::default();
        (0..1000).for_each(|_| list.push(entrance, b"0123456789", &limits));
        list.truncate(exit, 500, &limits);
        for _ in 0..20_000 {
            list.push(entrance, b"0123456789", &limits);
            list.truncate(exit, 1, &limits);
        }
        assert!(list.heap_bytes() < 32 * 1024, "{} bytes", list.heap_bytes());
    }
}
