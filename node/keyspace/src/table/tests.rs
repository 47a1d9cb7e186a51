use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::*;

/// Boxed, so that a leak or a double free shows under a checker.
#[derive(Clone)]
struct Number(Box<u64>);

impl Item for Number {
    /// Every fifth number collides with others, to build long chains.
    fn hash(&self) -> u64 {
        let spread = if self.0.is_multiple_of(5) { *self.0 % 15 } else { *self.0 };
        spread.wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }
}

fn number(value: u64) -> Number {
    Number(Box::new(value))
}

#[derive(Clone, Debug)]
enum Step {
    Insert(std::ops::Range<u64>),
    Remove(std::ops::Range<u64>),
    Scan(usize),
}

fn steps() -> impl Strategy<Value = Vec<Step>> {
    let run = || (0..400u64, 1..150u64).prop_map(|(start, len)| start..start + len);
    let step = prop_oneof![
        run().prop_map(Step::Insert),
        run().prop_map(Step::Remove),
        (1..8usize).prop_map(Step::Scan)
    ];
    prop::collection::vec(step, 1..40)
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(64))]

    #[test]
    fn behaves_like_a_set_and_scans_survive_resizes(steps in steps()) {
        let mut table = Table::default();
        let mut model = BTreeSet::new();
        let (mut cursor, mut unseen, mut seen) = (0, BTreeSet::new(), BTreeSet::new());
        for step in steps {
            match step {
                Step::Insert(run) => for value in run {
                    let hash = number(value).hash();
                    let absent = table.get(hash, |item: &Number| *item.0 == value).is_none();
                    prop_assert_eq!(absent, model.insert(value));
                    if absent {
                        table.insert(hash, number(value));
                    }
                },
                Step::Remove(run) => for value in run {
                    let removed = table.remove(number(value).hash(), |item| *item.0 == value);
                    prop_assert_eq!(removed.map(|item| *item.0), model.take(&value));
                    unseen.remove(&value);
                },
                Step::Scan(buckets) => for _ in 0..buckets {
                    if cursor == 0 {
                        (unseen, seen) = (model.clone(), BTreeSet::new());
                    }
                    table.defrag(cursor, &mut |_| true);
                    cursor = table.scan_mut(cursor, |item| {
                        unseen.remove(&*item.0);
                        assert!(seen.insert(*item.0), "visited twice");
                    });
                    let is_ahead = |value: &u64| cursor != 0 && position(number(*value).hash()) >= cursor;
                    prop_assert!(unseen.iter().all(is_ahead));
                },
            }
            prop_assert_eq!(table.len(), model.len());
            prop_assert_eq!(&table.clone().iter().map(|item| *item.0).collect::<BTreeSet<_>>(), &model);
            let (low, high) = table.runs();
            let links = |bucket: &Bucket<Number>| std::iter::successors(bucket.next(), |b| b.next()).count();
            prop_assert_eq!(table.linked, low.iter().chain(high).map(links).sum::<usize>());
        }
    }
}

struct Plain(u64);

impl Item for Plain {
    fn hash(&self) -> u64 {
        crate::hash_bytes(&self.0.to_le_bytes())
    }
}

fn filled(count: u64) -> Table<Plain> {
    let mut table = Table::default();
    (0..count).for_each(|value| table.insert(Plain(value).hash(), Plain(value)));
    table
}

#[test]
fn a_bucket_of_pointers_is_one_cache_line() {
    assert_eq!(size_of::<Bucket<Number>>(), 64);
}

#[test]
fn memory_follows_the_item_count_up_and_down() {
    let mut table = filled(20_000);
    assert!(table.heap_bytes() < 16 * 20_000, "{}", table.heap_bytes());
    for value in 200..20_000 {
        table.remove(Plain(value).hash(), |item| item.0 == value);
    }
    assert!(table.heap_bytes() < 64 * 200, "{}", table.heap_bytes());
}

#[test]
fn deleting_in_scan_order_builds_no_long_chains() {
    let (mut table, mut cursor, mut longest) = (filled(30_000), 0, 0);
    while !table.is_empty() {
        let mut chain = Vec::new();
        cursor = table.scan(cursor, |item| chain.push(item.0));
        longest = longest.max(chain.len());
        for value in chain {
            table.remove(Plain(value).hash(), |item| item.0 == value);
        }
    }
    assert!(longest < 150, "{longest}");
}

#[test]
fn random_picks_are_even() {
    let (table, mut rng) = (filled(100), SmallRng::seed_from_u64(1));
    let mut counts = BTreeMap::new();
    for _ in 0..30_000 {
        *counts.entry(table.random(&mut rng).unwrap().0).or_insert(0) += 1;
    }
    assert_eq!(counts.len(), 100);
    assert!(counts.values().all(|count| (150..450).contains(count)), "{counts:?}");
}

#[test]
fn a_cursor_beyond_hash_space_ends_the_scan() {
    assert_eq!(filled(100).scan(u64::MAX, |_| panic!("nothing lies there")), 0);
}
