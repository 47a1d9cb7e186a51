use proptest::prelude::*;

use super::*;

#[derive(Clone, Debug)]
enum Step {
    Overwrite(Vec<u8>, Option<u64>),
    Blob(Vec<u8>),
    Append(Vec<u8>),
    SetExpiry(Option<u64>),
    Rename(Vec<u8>),
    Share,
}

/// Lengths on both sides of each limit in the header.
fn text() -> impl Strategy<Value = Vec<u8>> {
    let len = prop_oneof![8 => 0..24usize, 3 => 250..262usize, 1 => 65_533..65_538usize];
    (len, any::<u8>()).prop_map(|(len, byte)| vec![byte; len])
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        3 => (text(), any::<Option<u64>>()).prop_map(|(value, expiry)| Step::Overwrite(value, expiry)),
        2 => text().prop_map(Step::Blob),
        2 => text().prop_map(Step::Append),
        1 => any::<Option<u64>>().prop_map(Step::SetExpiry),
        1 => text().prop_map(Step::Rename),
        1 => Just(Step::Share),
    ]
}

proptest! {
    #[test]
    fn keeps_what_it_is_given(mut key in text(), mut value in text(), steps in prop::collection::vec(step(), 0..12)) {
        let (mut entry, mut expiry, stamp) = (Entry::string(&key, &value, None), None, (1 << USAGE_BITS) - 1);
        entry.set_usage_stamp(stamp);
        entry.set_marks(0xa5);
        let (mut shares, mut blobs) = (Vec::new(), Vec::new());
        for step in steps {
            match step {
                Step::Overwrite(new_value, new_expiry) => {
                    (value, expiry) = (new_value, new_expiry);
                    if !entry.overwrite(&value, expiry) {
                        entry.succeed_with(Entry::string(&key, &value, expiry));
                    }
                }
                Step::Blob(new_value) => {
                    value = new_value;
                    entry.succeed_with(Entry::of_blob(&key, value.clone().into(), expiry));
                }
                Step::Append(more) => {
                    entry.typed_mut::<Str>().unwrap().extend_from_slice(&more);
                    value.extend_from_slice(&more);
                }
                Step::SetExpiry(new_expiry) => {
                    expiry = new_expiry;
                    entry.set_expiry(expiry);
                }
                Step::Rename(new_key) => {
                    key = new_key;
                    entry.reallocate(Some(&key), expiry);
                }
                Step::Share => {
                    shares.extend(entry.share());
                    blobs.extend(entry.blob().map(|blob| (blob.clone(), value.clone())));
                }
            }
            prop_assert!(entry.key() == key && Str::view(entry.value()) == Some(&value));
            prop_assert_eq!((entry.expires_at(), entry.usage_stamp(), entry.marks()), (expiry, stamp, 0xa5));
        }
        drop(entry);
        prop_assert!(blobs.iter().all(|(blob, then)| blob == then));
        prop_assert!(shares.iter().all(|shared| shared.value().type_name() == "string"));
    }
}

#[test]
fn a_small_entry_costs_one_word_and_its_expiry_another() {
    assert_eq!(Entry::string(&[0; 16], &[0; 16], None).memory_usage(), 40);
    assert_eq!(Entry::string(&[0; 16], &[0; 16], Some(1)).memory_usage(), 48);
}
