//! The keyspace against plain maps, with snapshots running through everything that can happen to it.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::*;

const DB_COUNT: usize = 2;
const KEY_COUNT: u16 = 240;
const TAG_COUNT: u16 = 4;

#[derive(Clone, Debug, PartialEq)]
enum Content {
    String(Vec<u8>),
    Set(BTreeSet<Vec<u8>>),
}

type Model = BTreeMap<(usize, Vec<u8>), (Content, Option<u64>)>;

fn content(value: ValueRef<'_>) -> Content {
    match value {
        ValueRef::String(bytes) => Content::String(bytes.to_vec()),
        ValueRef::Set(set) => Content::Set(set.iter().map(|member| member.to_vec()).collect()),
        _ => unreachable!("the test stores no other type"),
    }
}

#[derive(Default)]
struct Collected {
    keys: Model,
    open: Option<((usize, Vec<u8>), Outline)>,
}

impl Collected {
    fn add(&mut self, record: Record<'_>, content: Content) {
        let earlier = self.keys.insert((record.db, record.key.to_vec()), (content, record.expires_at));
        assert_eq!(earlier, None, "emitted twice");
    }

    fn open_set(&mut self) -> &mut BTreeSet<Vec<u8>> {
        let Content::Set(members) = &mut self.keys.get_mut(&self.open.as_ref().unwrap().0).unwrap().0 else {
            unreachable!("only sets come in pieces")
        };
        members
    }
}

impl SnapshotSink for Collected {
    fn whole(&mut self, record: Record<'_>, value: ValueRef<'_>) {
        self.add(record, content(value));
    }

    fn shared(&mut self, record: Record<'_>, value: Value) {
        self.add(record, content(value.as_ref()));
    }

    fn begin(&mut self, record: Record<'_>, outline: Outline) {
        self.add(record, Content::Set(BTreeSet::new()));
        assert_eq!(self.open.replace(((record.db, record.key.to_vec()), outline)), None);
    }

    fn piece(&mut self, piece: Piece<'_>) {
        let Piece::Member(member) = piece else { unreachable!("only sets come in pieces") };
        assert!(self.open_set().insert(member.to_vec()), "emitted twice");
    }

    fn end(&mut self) {
        let len = self.open_set().len();
        assert_eq!(self.open.take().unwrap().1, Outline::Set { len });
    }
}

/// A database, and the number of a key.
type Place = (usize, u16);

#[derive(Clone, Debug)]
enum Step {
    /// Sets a run of keys, which resizes tables.
    Store(Place, u16, Vec<u8>, Option<u64>),
    Remove(Place, u16),
    Append(Place),
    /// Adds or removes each of a run of members.
    Toggle(Place, std::ops::Range<u8>),
    SetExpiry(Place, Option<u64>),
    Rename(Place, Place),
    Expire(u64),
    Evict,
    Swap,
    Flush(usize),
    ReplaceSlot(u16),
    Upkeep,
    Start(Option<u16>),
    Advance(usize, usize),
    Cancel(usize),
}

fn step() -> impl Strategy<Value = Step> {
    // A few keys are hot, so that steps meet.
    let place = || (0..DB_COUNT, prop_oneof![0..4u16, 0..KEY_COUNT]);
    let expiry = || prop::option::of(1..100u64);
    let text = prop_oneof![0..20usize, 300..310usize].prop_map(|len| vec![len as u8; len]);
    prop_oneof![
        6 => (place(), 1..90u16, text, expiry()).prop_map(|(at, run, text, expiry)| Step::Store(at, run, text, expiry)),
        4 => (place(), 1..120u16).prop_map(|(at, run)| Step::Remove(at, run)),
        2 => place().prop_map(Step::Append),
        8 => (place(), 0..40u8, 1..40u8).prop_map(|(at, first, run)| Step::Toggle(at, first..first + run)),
        2 => (place(), expiry()).prop_map(|(at, expiry)| Step::SetExpiry(at, expiry)),
        4 => (place(), place()).prop_map(|(from, to)| Step::Rename(from, to)),
        1 => (1..60u64).prop_map(Step::Expire),
        2 => Just(Step::Evict),
        1 => Just(Step::Swap),
        1 => (0..DB_COUNT).prop_map(Step::Flush),
        1 => (0..TAG_COUNT).prop_map(Step::ReplaceSlot),
        1 => Just(Step::Upkeep),
        4 => prop::option::weighted(0.3, 0..TAG_COUNT).prop_map(Step::Start),
        12 => (0..3usize, 1..40usize).prop_map(|(which, budget)| Step::Advance(which, budget)),
        1 => (0..3usize).prop_map(Step::Cancel),
    ]
}

fn name(number: u16) -> Vec<u8> {
    format!("{{{}}}{number}", number % TAG_COUNT).into_bytes()
}

struct Trial {
    keyspace: Keyspace,
    model: Model,
    /// Each with the data at its start.
    snapshots: Vec<(Snapshot<Collected>, Model)>,
}

impl Trial {
    fn key<'a>(&self, name: &'a [u8]) -> Key<'a> {
        Key::new(name, self.keyspace.layout())
    }

    fn slot_of(&self, number: u16) -> u16 {
        self.key(&name(number)).slot()
    }

    fn remove(&mut self, db: usize, name: &[u8]) {
        let existed = self.keyspace.remove(db, self.key(name), Free::Lazily);
        assert_eq!(existed, self.model.remove(&(db, name.to_vec())).is_some());
    }

    fn toggle(&mut self, db: usize, name: &[u8], members: std::ops::Range<u8>) {
        let limits = Limits { set_max_listpack_entries: 4, ..Limits::default() };
        if !matches!(self.model.get(&(db, name.to_vec())), Some((Content::Set(_), _))) {
            self.keyspace.insert(db, self.key(name), Set::default().into_value(), Expiry::Never);
            self.model.insert((db, name.to_vec()), (Content::Set(BTreeSet::new()), None));
        }
        let key = self.key(name);
        let Some((Content::Set(expected), _)) = self.model.get_mut(&(db, name.to_vec())) else {
            unreachable!()
        };
        for member in members.map(|number| vec![b'm', number]) {
            let toggle = |set: &mut Set| set.remove(&member) || set.insert(&member, &limits);
            let _ = expected.remove(&member) || expected.insert(member.clone());
            assert_eq!(self.keyspace.update(db, key, toggle), Ok(Some((true, expected.is_empty()))));
        }
    }

    fn expire(&mut self, now_ms: u64) {
        let mut sweep = Sweep::default();
        loop {
            let (db, mut due) = (sweep.db(), KeyList::default());
            self.keyspace.find_due(&mut sweep, now_ms, &mut due);
            for key in due.iter() {
                assert!(self.keyspace.get(db, key).unwrap().is_expired(now_ms));
                self.remove(db, key.bytes());
            }
            if sweep.is_at_start() {
                break;
            }
        }
        assert!(self.model.values().all(|(_, expiry)| expiry.is_none_or(|time| time >= now_ms)));
    }

    fn advance(&mut self, which: usize, budget: usize) {
        if self
            .snapshots
            .get(which)
            .is_some_and(|(snapshot, _)| self.keyspace.snapshot_step(snapshot, budget))
        {
            let (snapshot, expected) = self.snapshots.remove(which);
            let collected = self.keyspace.end_snapshot(snapshot);
            assert_eq!((collected.open, collected.keys), (None, expected));
        }
    }

    fn apply(&mut self, step: Step) {
        let layout = self.keyspace.layout();
        match step {
            Step::Store((db, first), run, text, expiry) => {
                for name in (first..first + run).map(name) {
                    let replaced = self.keyspace.insert_string(db, self.key(&name), &text, expiry);
                    assert_eq!(
                        replaced,
                        self.model.insert((db, name), (Content::String(text.clone()), expiry)).is_some()
                    );
                }
            }
            Step::Remove((db, first), run) => {
                (first..first + run).for_each(|number| self.remove(db, &name(number)))
            }
            Step::Append((db, number)) => {
                let result = self.keyspace.update(db, self.key(&name(number)), |text: &mut Str| text.push(1));
                match self.model.get_mut(&(db, name(number))) {
                    Some((Content::String(text), _)) => text.push(1),
                    other => assert_eq!(result, other.map_or(Ok(None), |_| Err(WrongType))),
                }
            }
            Step::Toggle((db, number), members) => self.toggle(db, &name(number), members),
            Step::SetExpiry((db, number), expiry) => {
                self.keyspace.set_expiry(db, self.key(&name(number)), expiry);
                self.model.entry((db, name(number))).and_modify(|(_, current)| *current = expiry);
            }
            Step::Rename((from_db, from), (to_db, to)) => {
                self.keyspace.rename((from_db, self.key(&name(from))), (to_db, self.key(&name(to))));
                let moved = self.model.remove(&(from_db, name(from)));
                self.model.extend(moved.map(|moved| ((to_db, name(to)), moved)));
            }
            Step::Expire(now_ms) => self.expire(now_ms),
            Step::Evict => {
                let (mut evictor, mut victims) =
                    (Evictor::new(EvictionOrder::Coldest, true), KeyList::default());
                match evictor.choose(&mut self.keyspace, 5, &mut SmallRng::seed_from_u64(0), &mut victims) {
                    Some(db) => self.remove(db, victims.get(0).unwrap().bytes()),
                    None => assert!(self.model.values().all(|(_, expiry)| expiry.is_none())),
                }
            }
            Step::Swap => {
                self.keyspace.swap(0, 1);
                self.model = self
                    .model
                    .iter()
                    .map(|((db, key), held)| ((1 - db, key.clone()), held.clone()))
                    .collect();
            }
            Step::Flush(db) => {
                self.keyspace.flush(db, Free::Lazily);
                self.model.retain(|(other, _), _| *other != db);
            }
            Step::ReplaceSlot(number) => {
                let (slot, mut loaded) = (self.slot_of(number), self.keyspace.empty_like());
                loaded.insert_string(1, self.key(&name(number)), b"loaded", Some(50));
                self.keyspace.replace_slots(&SlotSet::from_iter([slot]), &mut loaded, Free::Lazily);
                self.model.retain(|(_, name), _| Key::new(name, layout).slot() != slot);
                self.model.insert((1, name(number)), (Content::String(b"loaded".to_vec()), Some(50)));
            }
            Step::Upkeep => {
                let mut defragmenter = Defragmenter::default();
                while !self.keyspace.defrag(&mut defragmenter, &mut |_| true) {}
                while self.keyspace.tidy(&mut Sweep::default()) {}
            }
            Step::Start(tag) => {
                let slot = tag.map(|tag| self.slot_of(tag));
                let mut expected = self.model.clone();
                expected.retain(|(_, name), _| slot.is_none_or(|slot| Key::new(name, layout).slot() == slot));
                let slots = slot.map(|slot| SlotSet::from_iter([slot]));
                let started = self.keyspace.start_snapshot(slots.as_ref(), Collected::default());
                self.snapshots.extend(started.map(|snapshot| (snapshot, expected)));
            }
            Step::Advance(which, budget) => self.advance(which, budget),
            Step::Cancel(which) if which < self.snapshots.len() => {
                self.keyspace.end_snapshot(self.snapshots.remove(which).0);
            }
            Step::Cancel(_) => {}
        }
    }

    fn check_counts(&self) {
        for db in 0..DB_COUNT {
            let expiries =
                || self.model.iter().filter(|((other, _), _)| *other == db).map(|(_, (_, expiry))| *expiry);
            let expiring = expiries().flatten().count();
            let mean_expires_at = expiries().flatten().sum::<u64>().checked_div(expiring as u64);
            let expected =
                Census { keys: expiries().count(), expiring, with_expiring_fields: 0, mean_expires_at };
            assert_eq!(self.keyspace.census(db), expected);
        }
    }

    /// Finishes every snapshot, and checks that the data is right and that no mark is left.
    fn conclude(mut self) {
        while !self.snapshots.is_empty() {
            self.advance(0, 7);
        }
        self.apply(Step::Upkeep);
        assert!(self.keyspace.snapshots.is_idle());
        for ((db, name), expected) in &self.model {
            let entry = self.keyspace.get(*db, self.key(name)).unwrap();
            assert_eq!((&(content(entry.value()), entry.expires_at()), entry.marks()), (expected, 0));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 100, ..ProptestConfig::default() })]

    #[test]
    fn a_snapshot_equals_the_data_at_its_start(
        layout in prop_oneof![2 => Just(Layout::Single), 1 => Just(Layout::PerSlot)],
        steps in prop::collection::vec(step(), 1..100),
    ) {
        let mut trial = Trial { keyspace: Keyspace::new(layout, DB_COUNT), model: Model::new(), snapshots: Vec::new() };
        for step in steps {
            trial.apply(step);
            trial.check_counts();
        }
        trial.conclude();
    }
}
