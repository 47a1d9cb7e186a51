use rand::SeedableRng;
use rand::rngs::SmallRng;

use super::*;
use crate::KeyList;

const KEYS: u64 = 2000;

/// Evicts up to `count` keys, and gives their numbers.
fn evict(keyspace: &mut Keyspace, mut evictor: Evictor, count: usize) -> Vec<u64> {
    let mut rng = SmallRng::seed_from_u64(7);
    let evict_one = || {
        let mut victims = KeyList::default();
        let db = evictor.choose(keyspace, 5, &mut rng, &mut victims)?;
        assert!(keyspace.remove(db, victims.get(0)?, Free::Now));
        Some(number_of(victims.get(0)?.bytes()))
    };
    std::iter::from_fn(evict_one).take(count).collect()
}

fn touch(keyspace: &Keyspace, number: u64) {
    keyspace.touch(keyspace.get(0, Key::new(&number.to_be_bytes(), keyspace.layout())).unwrap());
}

fn share_below(evicted: &[u64], bound: u64) -> f64 {
    evicted.iter().filter(|number| **number < bound).count() as f64 / evicted.len() as f64
}

#[test]
fn the_least_recently_used_keys_go_first() {
    for layout in [Layout::Single, Layout::PerSlot] {
        let mut keyspace = numbered(layout, KEYS, |_| None);
        for number in 0..KEYS {
            keyspace.set_clock(keyspace.now_ms() + 100);
            touch(&keyspace, number);
        }
        let evicted = evict(&mut keyspace, Evictor::new(EvictionOrder::Coldest, false), 500);
        assert!(share_below(&evicted, KEYS / 2) > 0.95);
    }
}

#[test]
fn the_least_often_used_keys_go_first() {
    let mut keyspace = numbered(Layout::Single, KEYS, |_| None);
    keyspace.set_tracking(Tracking::Frequency { log_factor: 10, decay_minutes: 1 });
    for number in 0..KEYS {
        keyspace.set_usage(0, Key::new(&number.to_be_bytes(), Layout::Single), Usage::Frequency(5));
    }
    (KEYS / 2..KEYS).for_each(|number| touch(&keyspace, number));
    let evicted = evict(&mut keyspace, Evictor::new(EvictionOrder::Coldest, false), 500);
    assert!(share_below(&evicted, KEYS / 2) > 0.95);
}

#[test]
fn the_soonest_to_expire_go_first() {
    let mut keyspace = numbered(Layout::Single, KEYS, Some);
    let evicted = evict(&mut keyspace, Evictor::new(EvictionOrder::SoonestToExpire, true), 500);
    assert!(share_below(&evicted, KEYS / 2) > 0.95);
}

#[test]
fn volatile_policies_find_rare_expiring_keys_and_take_no_others() {
    for order in [EvictionOrder::Coldest, EvictionOrder::SoonestToExpire, EvictionOrder::Random] {
        let mut keyspace = numbered(Layout::Single, KEYS, |number| (number < 3).then_some(u64::MAX));
        let mut evicted = evict(&mut keyspace, Evictor::new(order, true), usize::MAX);
        evicted.sort_unstable();
        assert_eq!(evicted, [0, 1, 2]);
    }
}

#[test]
fn a_frequency_grows_logarithmically_and_decays() {
    let mut keyspace = numbered(Layout::Single, 0, |_| None);
    keyspace.set_tracking(Tracking::Frequency { log_factor: 10, decay_minutes: 2 });
    let key = Key::new(&[0; 8], Layout::Single);
    keyspace.insert_string(0, key, b"", Expiry::Never);
    (0..1000).for_each(|_| touch(&keyspace, 0));
    let Usage::Frequency(frequency @ 14..=26) = keyspace.usage(keyspace.get(0, key).unwrap()) else {
        panic!("a thousand hits should count as about 19");
    };
    keyspace.set_clock(keyspace.now_ms() + 6 * 60_000);
    assert_eq!(keyspace.usage(keyspace.get(0, key).unwrap()), Usage::Frequency(frequency - 3));
}

#[test]
fn a_clock_that_steps_back_makes_no_key_look_old() {
    let mut keyspace = numbered(Layout::Single, 1, |_| None);
    keyspace.set_clock(keyspace.now_ms() - 5000);
    assert_eq!(keyspace.usage(keyspace.entries(0).next().unwrap()), Usage::IdleSeconds(0));
}
