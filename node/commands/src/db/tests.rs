use picket_keyspace::{Expiry, List, Str};

use super::*;
use crate::OwnedArgs;

/// A database whose keys `a` and `b` have just expired, recording everything from here on.
fn with_expired_keys(mode: Mode) -> Db {
    let mut db = Db::new(Layout::Single, 1);
    for name in [b"a", b"b"] {
        db.set_string(db.key(name), b"old", Expiry::At(99), Event::SILENT);
    }
    finish(&mut db, "MSET");
    db.set_clock(100);
    db.set_mode(mode);
    db.set_replicating(true);
    db.set_journaling(true);
    db
}

fn finish(db: &mut Db, line: &str) -> bool {
    db.finish_command(OwnedArgs::from_iter(line.split(' ')).args(Layout::Single))
}

fn effects(db: &Db) -> Vec<String> {
    let words = |effect: Effect<'_>| {
        let text = String::from_utf8_lossy(effect.command);
        text.lines().skip(2).step_by(2).collect::<Vec<_>>().join(" ")
    };
    db.effects().iter().map(words).collect()
}

fn events(db: &mut Db) -> Vec<&'static str> {
    let mut journal = Journal::default();
    db.take_journal(&mut journal);
    journal
        .iter()
        .map(|change| if let Change::Key { event, .. } = change { event.name } else { "" })
        .collect()
}

#[test]
fn only_a_master_deletes_what_a_read_finds_expired() {
    let cases = [
        (Mode::Master, false, 1),
        (Mode::Replica, false, 2),
        (Mode::Paused, false, 2),
        (Mode::Applying, true, 2),
    ];
    for (mode, is_seen, keys_left) in cases {
        let mut db = with_expired_keys(mode);
        let key = db.key(b"a");
        assert_eq!(db.get::<Str>(key).unwrap().is_some(), is_seen, "{mode:?}");
        assert!(!finish(&mut db, "GET a"));
        assert_eq!((db.keyspace().len(0), db.effects().len()), (keys_left, 2 - keys_left), "{mode:?}");
    }
}

#[test]
fn deletions_alone_are_no_transaction() {
    let mut db = with_expired_keys(Mode::Master);
    assert!(!db.contains(db.key(b"a")) && !db.contains(db.key(b"b")));
    assert_eq!(effects(&db), ["UNLINK a", "UNLINK b"]);
    assert!(!db.effects().is_compound());
}

#[test]
fn a_replacement_follows_the_expiry_that_its_write_met() {
    let mut db = with_expired_keys(Mode::Master);
    db.replicate_as(&[b"SET", b"a", b"new"]);
    db.set_string(db.key(b"a"), b"new", Expiry::Keep, Event::new(EventClass::String, "set"));
    assert!(finish(&mut db, "GETSET a new"));
    assert_eq!(effects(&db), ["UNLINK a", "SET a new"]);
    assert!(db.effects().is_compound());
    assert_eq!(events(&mut db), ["expired", "new", "set"]);
}

#[test]
fn an_edit_that_fails_or_changes_nothing_leaves_no_trace() {
    let mut db = with_expired_keys(Mode::Applying);
    let (text, missing) = (db.key(b"a"), db.key(b"missing"));
    assert_eq!(
        db.update(text, Event::SILENT, |_: &mut List| Ok(Outcome::Changed(()))),
        Err(Error::WRONG_TYPE)
    );
    assert_eq!(db.upsert(missing, Event::SILENT, |_: &mut Str| Ok(Outcome::Unchanged(1))), Ok(1));
    assert_eq!(db.upsert::<Str, ()>(missing, Event::SILENT, |_| Err(Error::SYNTAX)), Err(Error::SYNTAX));
    assert!(!finish(&mut db, "EDIT") && db.effects().is_empty() && !db.has_journal());
    assert_eq!(db.keyspace().len(0), 2);
}
