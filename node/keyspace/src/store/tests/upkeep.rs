use std::sync::mpsc;

use super::*;
use crate::KeyList;

/// Goes once round the keyspace, removing what is due. Returns how many keys it read and removed.
fn expire_round(keyspace: &mut Keyspace, now_ms: u64) -> (usize, usize) {
    let (mut sweep, mut examined, mut removed) = (Sweep::default(), 0, 0);
    loop {
        let mut due = KeyList::default();
        examined += keyspace.find_due(&mut sweep, now_ms, &mut due);
        removed += due.iter().filter(|key| keyspace.remove(0, *key, Free::Now)).count();
        if sweep.is_at_start() {
            return (examined, removed);
        }
    }
}

#[test]
fn expiry_reads_only_near_the_keys_that_are_due() {
    let mut keyspace = numbered(Layout::Single, 20_000, |number| Some(if number == 77 { 10 } else { 1000 }));
    assert_eq!(expire_round(&mut keyspace, 10), (0, 0));
    assert_eq!(expire_round(&mut keyspace, 11).1, 1);
    assert_eq!(expire_round(&mut keyspace, 12), (0, 0));

    keyspace.set_expiry(0, Key::new(&5u64.to_be_bytes(), Layout::Single), Some(20));
    let (examined, removed) = expire_round(&mut keyspace, 21);
    assert!(removed == 1 && examined < 120, "{examined}");
    assert_eq!(expire_round(&mut keyspace, 1001).1, 19_998);
}

#[test]
fn a_scan_visits_every_slot_once() {
    let keyspace = numbered(Layout::PerSlot, 3000, |_| None);
    let (mut cursor, mut seen) = (0, Vec::new());
    loop {
        cursor = keyspace.scan(0, cursor, |_, entry| seen.push(number_of(entry.key())));
        if cursor == 0 {
            break;
        }
    }
    seen.sort_unstable();
    assert!(seen.into_iter().eq(0..3000));
    assert_eq!(keyspace.scan(0, u64::MAX, |_, _| panic!("nothing lies there")), 0);
}

#[test]
fn only_large_values_go_to_the_collector() {
    let (mut keyspace, (sender, collected)) = (numbered(Layout::Single, 10, |_| None), mpsc::channel());
    keyspace.set_collector(move |garbage| sender.send(garbage.objects()).unwrap());
    let key = Key::new(b"large", Layout::Single);
    for free in [Free::Now, Free::Lazily] {
        keyspace.insert(0, key, Value::String(vec![0; 16 << 20]), Expiry::Never);
        keyspace.remove(0, key, free);
    }
    keyspace.remove(0, Key::new(&[0; 8], Layout::Single), Free::Lazily);
    keyspace.flush(0, Free::Lazily);
    assert_eq!(collected.try_iter().collect::<Vec<_>>(), [1, 9]);
}

#[test]
fn tidying_finishes_every_resize_and_then_reads_no_slot() {
    let mut keyspace = numbered(Layout::PerSlot, 0, |_| None);
    let mut sweep = Sweep::default();
    let mut tidy =
        |keyspace: &mut Keyspace| (1..).find(|_| !keyspace.tidy(&mut sweep) && sweep.is_at_start()).unwrap();
    for tag in 0..4 {
        let name = |number: usize| format!("{{{tag}}}{number}");
        let slot = usize::from(Key::new(name(0).as_bytes(), Layout::PerSlot).slot());
        let is_resizing = |keyspace: &Keyspace| keyspace.databases[0].shards[slot].table.needs_resizing();
        for number in 0.. {
            keyspace.insert_string(0, Key::new(name(number).as_bytes(), Layout::PerSlot), b"", Expiry::Never);
            if number > 5000 && is_resizing(&keyspace) {
                break;
            }
        }
        tidy(&mut keyspace);
        assert!(!is_resizing(&keyspace));
    }
    tidy(&mut keyspace);
    assert_eq!(tidy(&mut keyspace), keyspace.db_count());
}
