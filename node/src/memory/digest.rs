//! Digests that are equal for equal data, whatever its encoding and the order in which it was written.

use picket_keyspace::stream::{Stream, StreamId};
use picket_keyspace::{Entry, Keyspace, Members, ValueRef};
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA1_OUTPUT_LEN};

/// All zeros stands for no data.
pub type Digest = [u8; SHA1_OUTPUT_LEN];

/// A digest of parts whose order matters.
struct Sequence(Context);

impl Sequence {
    fn new() -> Self {
        Self(Context::new(&SHA1_FOR_LEGACY_USE_ONLY))
    }

    fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        self.number(bytes.len() as u64).0.update(bytes);
        self
    }

    fn number(&mut self, number: u64) -> &mut Self {
        self.0.update(&number.to_le_bytes());
        self
    }

    fn optional(&mut self, number: Option<u64>) -> &mut Self {
        self.number(number.is_some().into()).number(number.unwrap_or(0))
    }

    fn id(&mut self, id: StreamId) -> &mut Self {
        self.number(id.ms).number(id.seq)
    }

    fn finish(&self) -> Digest {
        let digest = self.0.clone().finish();
        std::array::from_fn(|index| digest.as_ref()[index])
    }
}

fn in_any_order(digests: impl Iterator<Item = Digest>) -> Digest {
    digests.fold(Digest::default(), |sum, digest| std::array::from_fn(|index| sum[index] ^ digest[index]))
}

pub fn of_keyspace(keyspace: &Keyspace) -> Digest {
    in_any_order((0..keyspace.db_count()).flat_map(|db| {
        let keyed = move |entry: &Entry| {
            Sequence::new().number(db as u64).bytes(entry.key()).bytes(&of_value(entry)).finish()
        };
        keyspace.entries(db).map(keyed)
    }))
}

/// Covers whether the key has an expiry, but not its time.
pub fn of_value(entry: &Entry) -> Digest {
    let mut digest = Sequence::new();
    digest.bytes(entry.value().type_name().as_bytes()).number(entry.expires_at().is_some().into());
    match entry.value() {
        ValueRef::String(text) => _ = digest.bytes(text),
        ValueRef::List(list) => list.iter().for_each(|item| _ = digest.bytes(&item)),
        ValueRef::Set(set) => {
            digest.bytes(&in_any_order(set.iter().map(|member| Sequence::new().bytes(&member).finish())));
        }
        ValueRef::Hash(hash) => {
            let fields = hash.iter().map(|field| {
                Sequence::new().bytes(&field.name).bytes(&field.value).optional(field.deadline).finish()
            });
            digest.bytes(&in_any_order(fields));
        }
        ValueRef::SortedSet(sorted) => {
            // Adding zero makes the two zeros one.
            sorted
                .iter()
                .for_each(|(member, score)| _ = digest.bytes(&member).number((score + 0.0).to_bits()));
        }
        ValueRef::Stream(stream) => add_stream(&mut digest, stream),
        ValueRef::Extension(extension) => extension.save(&mut |piece| _ = digest.bytes(piece)),
    }
    digest.finish()
}

/// Leaves out when consumers were last seen, which each node takes from its own clock.
fn add_stream(digest: &mut Sequence, stream: &Stream) {
    digest.id(stream.last_id).number(stream.len() as u64);
    for entry in stream.range(StreamId::MIN..=StreamId::MAX) {
        digest.id(entry.id).number(entry.fields().len() as u64);
        entry.fields().for_each(|(name, value)| _ = digest.bytes(name).bytes(value));
    }
    for (name, group) in stream.groups() {
        digest.bytes(name).id(group.last_delivered).number(group.pending_len() as u64);
        for (id, pending) in group.pending(StreamId::MIN..=StreamId::MAX) {
            digest.id(id).bytes(&pending.consumer);
        }
    }
}
