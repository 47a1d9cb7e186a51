use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

type Pairs = Vec<(Vec<u8>, Vec<u8>)>;

#[derive(Clone, Debug)]
enum Op {
    Append(StreamId, Pairs),
    Remove(prop::sample::Index),
    Trim(Threshold, Precision),
    Snapshot,
}

fn id() -> impl Strategy<Value = StreamId> {
    (0..80u64, prop_oneof![0..3u64, Just(u64::MAX)]).prop_map(|(ms, seq)| StreamId::new(ms, seq))
}

fn op() -> impl Strategy<Value = Op> {
    let pairs =
        vec((vec(0..2u8, 0..2), prop_oneof![9 => vec(any::<u8>(), 0..4), 1 => Just(vec![7; 200])]), 1..3);
    let threshold = prop_oneof![(0..40u64).prop_map(Threshold::MaxLen), id().prop_map(Threshold::MinId)];
    let precision =
        prop_oneof![Just(Precision::Exact), (1..20usize).prop_map(|limit| Precision::WholeChunks { limit })];
    prop_oneof![
        12 => (id(), pairs).prop_map(|(id, pairs)| Op::Append(StreamId::new(id.ms % 3, id.seq), pairs)),
        3 => any::<prop::sample::Index>().prop_map(Op::Remove),
        1 => (threshold, precision).prop_map(|(threshold, precision)| Op::Trim(threshold, precision)),
        1 => Just(Op::Snapshot),
    ]
}

fn owned<'a>(entries: impl Iterator<Item = Entry<'a>>) -> Vec<(StreamId, Pairs)> {
    let pairs =
        |entry: Entry<'_>| entry.fields().map(|(name, value)| (name.to_vec(), value.to_vec())).collect();
    entries.map(|entry| (entry.id, pairs(entry))).collect()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(128))]

    #[test]
    fn entries_match_a_sorted_list(ops in vec(op(), 0..120), start in id(), end in id()) {
        let limits = ChunkLimits { max_entries: 5, max_bytes: 300 };
        let mut stream = Stream::default();
        let mut model: Vec<(StreamId, Pairs)> = Vec::new();
        let mut snapshots = Vec::new();
        for op in ops {
            match op {
                Op::Append(step, pairs) => {
                    let id = StreamId::new(stream.last_id.ms + step.ms, step.seq);
                    let fits = model.last().is_none_or(|(top, _)| id > *top);
                    let fields = pairs.iter().map(|(name, value)| (&name[..], &value[..]));
                    prop_assert_eq!(stream.append(id, fields, limits), fits);
                    model.extend(fits.then_some((id, pairs)));
                }
                Op::Remove(_) if model.is_empty() => {}
                Op::Remove(index) => {
                    let (id, _) = model.remove(index.index(model.len()));
                    prop_assert!(stream.remove(id) && !stream.remove(id));
                }
                Op::Trim(threshold, precision) => {
                    let excess = match threshold {
                        Threshold::MaxLen(max) => model.len().saturating_sub(max as usize),
                        Threshold::MinId(min) => model.partition_point(|(id, _)| *id < min),
                    };
                    let dropped = stream.trim(threshold, precision);
                    match precision {
                        Precision::Exact => prop_assert_eq!(dropped, excess),
                        Precision::WholeChunks { limit } => {
                            let allowed = excess.min(limit);
                            prop_assert!(dropped <= allowed && allowed - dropped < limits.max_entries);
                        }
                    }
                    model.drain(..dropped);
                }
                Op::Snapshot => snapshots.push((stream.clone(), model.clone())),
            }
            prop_assert_eq!(stream.len(), model.len());
            prop_assert_eq!(stream.top_id(), model.last().map(|(id, _)| *id));
        }
        snapshots.push((stream, model));
        for (stream, mut model) in snapshots {
            prop_assert_eq!(&owned(stream.range(Stream::ALL_IDS)), &model);
            model.retain(|(id, _)| (start..=end).contains(id));
            prop_assert_eq!(&owned(stream.range(start..=end)), &model);
            model.reverse();
            prop_assert_eq!(&owned(stream.range_rev(start..=end)), &model);
        }
    }

    #[test]
    fn pending_lists_match_a_map(ops in vec((0..5u8, 0..3u8, 0..12u64), 0..100)) {
        let mut group = Group::default();
        let mut owners = BTreeMap::new();
        for (action, consumer, ms) in ops {
            let id = StreamId::new(ms, 0);
            match action {
                0 => drop(group.create_consumer(&[consumer], 0, None)),
                1 => prop_assert_eq!(group.acknowledge(id), owners.remove(&id).is_some()),
                2 if ms == 0 => {
                    let held = owners.extract_if(.., |_, owner| *owner == consumer).count();
                    prop_assert_eq!(group.remove_consumer(&[consumer]).unwrap_or(0), held);
                }
                _ => owners.extend(group.assign(id, &[consumer], 0, 1).then_some((id, consumer))),
            }
            let by_group = group.pending(Stream::ALL_IDS).map(|(id, pending)| (id, pending.consumer[0]));
            prop_assert_eq!(&by_group.collect::<BTreeMap<_, _>>(), &owners);
            for consumer in group.consumers() {
                let expected = owners.iter().filter(|(_, owner)| [**owner] == consumer.name());
                prop_assert!(consumer.pending_ids(Stream::ALL_IDS).eq(expected.map(|(id, _)| *id)));
            }
        }
    }
}
