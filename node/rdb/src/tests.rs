//! Values of every type through payloads and files, whole and damaged.

use picket_keyspace::stream::{ChunkLimits, Group, Stream, StreamId};
use picket_keyspace::{End, Hash, Limits, List, Set, SortedSet, Usage, Value};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;

use crate::checksum::Checksum;
use crate::payload::{Payload, dump};
use crate::reader::Reader;
use crate::*;

/// One small value of each type. Small ones iterate in a fixed order, so equal ones dump alike.
fn samples() -> Vec<Value> {
    let limits = Limits::default();
    let (mut list, mut set, mut sorted) = (List::default(), Set::default(), SortedSet::default());
    let (mut hash, mut expiring, mut stream) = (Hash::default(), Hash::default(), Stream::default());
    for (index, word) in (1..).zip([&b"7"[..], b"", b"-70000", &[b'x'; 40]]) {
        list.push(End::Back, word, &limits);
        set.insert(word, &limits);
        sorted.insert(word, 1.0 / (index - 1) as f64, &limits);
        hash.insert(word, word, None, &limits);
        expiring.insert(word, word, (index > 1).then_some(index * 1000), &limits);
        let fields = [(&b"name"[..], word), (word, word)];
        let id = StreamId::new(index, u64::MAX / index);
        stream.append(id, fields[..1 + index as usize / 3].iter().copied(), ChunkLimits::default());
    }
    let mut group = Group::new(stream.last_id, None);
    group.create_consumer(b"reader", 5, None);
    group.assign(stream.last_id, b"reader", 6, 2);
    stream.create_group(b"group", group);
    let collections = [Value::List(list), Value::Set(set), Value::SortedSet(sorted), Value::Stream(stream)];
    collections
        .into_iter()
        .chain([Value::Hash(hash), Value::Hash(expiring), Value::String(vec![b'a'; 99])])
        .collect()
}

fn restore(payload: &[u8]) -> Result<Value, Cause> {
    Payload::verify(payload).ok_or(Cause::NotRdb)?.value(&Rules::default(), 1 << 20)
}

fn with_checksum(covered: &[u8]) -> Vec<u8> {
    [covered, &Checksum::of(covered).to_le_bytes()].concat()
}

fn file_of_samples() -> Vec<u8> {
    let mut encoder = Encoder::new(Version::REDIS_12);
    encoder.header(&Metadata { functions: vec![b"code".into()], ..Metadata::default() });
    for (db, value) in samples().iter().enumerate() {
        encoder.size_hint(db, 1, 1);
        let key = KeyHeader { db, name: b"key", expires_at: Some(9), usage: Some(Usage::Frequency(3)) };
        encoder.key(key, value.as_ref());
    }
    let (bytes, mut trailer) = (Packer::new(true).pack(encoder.take()), Trailer::new(true));
    trailer.cover(&bytes);
    [bytes, trailer.bytes()].concat()
}

fn count_keys(file: &[u8]) -> Result<usize, Error> {
    let (mut reader, mut keys) = (Reader::new(Input::from_bytes(file), Rules::default())?, 0);
    while let Some(item) = reader.read()? {
        keys +=
            usize::from(matches!(item, Item::Key(StoredKey { db, expires_at: Some(9), .. }) if db == keys));
    }
    Ok(keys)
}

#[test]
fn the_checksum_is_the_one_that_redis_uses() {
    assert_eq!(Checksum::of(b"123456789"), 0xE9C6_D914_C4B8_D9CA);
}

#[test]
fn every_type_round_trips_in_both_dialects() {
    for value in samples() {
        for dialect in [Dialect::Redis, Dialect::Valkey] {
            let payload = dump(value.as_ref(), dialect, true);
            let restored = restore(&payload).unwrap();
            assert_eq!(dump(restored.as_ref(), dialect, true), payload);
            assert_eq!(restored.as_ref().next_deadline(), value.as_ref().next_deadline());
        }
    }
}

#[test]
fn a_file_cut_anywhere_is_an_error() {
    let file = file_of_samples();
    assert_eq!(count_keys(&file).unwrap(), samples().len());
    for cut in 0..file.len() {
        assert!(matches!(count_keys(&file[..cut]), Err(Error { cause: Cause::Truncated, .. })), "{cut}");
    }
}

#[test]
fn lying_counts_and_repeated_members_are_refused() {
    let huge = b"\x81\x7f\xff\xff\xff\xff\xff\xff\xff";
    for tag in 0..=u8::MAX {
        assert!(restore(&with_checksum(&[&[tag][..], huge, b"\x01a\x0c\0"].concat())).is_err(), "{tag}");
    }
    assert!(restore(&with_checksum(b"\x02\x02\x01a\x01b\x0b\0")).is_ok());
    assert!(restore(&with_checksum(b"\x02\x02\x01a\x01a\x0b\0")).is_err());
    assert!(restore(&with_checksum(b"\x02\x00\x0b\0")).is_err());
}

proptest! {
    #[test]
    fn a_changed_byte_in_a_file_is_noticed(at: Index, flip in 1..=u8::MAX) {
        let mut file = file_of_samples();
        // Versions before 5 have no checksum, so the header is left alone.
        *at.get_mut(&mut file[9..]) ^= flip;
        prop_assert!(count_keys(&file).is_err());
    }

    #[test]
    fn a_forged_payload_is_refused_or_yields_a_sound_value(changes in vec(any::<(Index, u8)>(), 1..4)) {
        for value in samples() {
            let mut payload = dump(value.as_ref(), Dialect::Redis, false);
            payload.truncate(payload.len() - 8);
            changes.iter().for_each(|(at, byte)| *at.get_mut(&mut payload) = *byte);
            if let Ok(forged) = restore(&with_checksum(&payload)) {
                prop_assert!(restore(&dump(forged.as_ref(), Dialect::Redis, true)).is_ok());
            }
        }
    }
}
