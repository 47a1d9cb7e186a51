use picket_keyspace::{Hash, Members, Outline, Piece, Set, SortedSet, ValueType};

use super::NO_DEADLINE;
use crate::format::{Version, tag};
use crate::output::Chunk;
use crate::value::open;

/// How the pieces of one unordered collection are written.
#[derive(Clone, Copy, Default)]
pub(crate) enum Shape {
    #[default]
    Plain,
    /// Each field follows its deadline, counted from just before the earliest.
    DeadlinesFirst {
        earliest: u64,
    },
    DeadlinesLast,
}

impl Shape {
    /// Writes all that precedes the pieces.
    pub fn begin(out: &mut Chunk, name: Option<&[u8]>, outline: Outline, version: Version) -> Self {
        let (tag, len, shape) = match (outline, version) {
            (Outline::Set { len }, _) => (tag::SET, len, Self::Plain),
            (Outline::SortedSet { len }, _) => (tag::ZSET, len, Self::Plain),
            (Outline::Hash { len, next_deadline: Some(earliest) }, Version::REDIS_12) => {
                (tag::HASH_EXPIRING, len, Self::DeadlinesFirst { earliest })
            }
            (Outline::Hash { len, next_deadline: Some(_) }, Version::VALKEY_80) => {
                (tag::HASH_EXPIRING_VALKEY, len, Self::DeadlinesLast)
            }
            (Outline::Hash { len, .. }, _) => (tag::HASH, len, Self::Plain),
        };
        open(out, tag, name);
        if let Self::DeadlinesFirst { earliest } = shape {
            out.time_ms(earliest);
        }
        out.number(len as u64);
        shape
    }

    pub fn write(self, out: &mut Chunk, piece: Piece<'_>) {
        match piece {
            Piece::Member(member) => out.string(member),
            Piece::Scored { member, score } => {
                out.string(member);
                out.raw(&score.to_le_bytes());
            }
            Piece::Field { name, value, deadline } => {
                if let Self::DeadlinesFirst { earliest } = self {
                    out.number(deadline.map_or(0, |deadline| deadline.saturating_sub(earliest) + 1));
                }
                out.string(name);
                out.string(value);
                if let Self::DeadlinesLast = self {
                    out.time_ms(deadline.unwrap_or(NO_DEADLINE as u64));
                }
            }
        }
    }
}

pub fn write_set(out: &mut Chunk, name: Option<&[u8]>, set: &Set) {
    let shape = Shape::begin(out, name, Outline::Set { len: set.len() }, Version::COMMON);
    set.iter().for_each(|member| shape.write(out, Piece::Member(&member)));
}

pub fn write_sorted_set(out: &mut Chunk, name: Option<&[u8]>, set: &SortedSet) {
    let shape = Shape::begin(out, name, Outline::SortedSet { len: set.len() }, Version::COMMON);
    set.iter().for_each(|(member, score)| shape.write(out, Piece::Scored { member: &member, score }));
}

pub fn write_hash(out: &mut Chunk, name: Option<&[u8]>, hash: &Hash, version: Version) {
    let outline = Outline::Hash { len: hash.len(), next_deadline: hash.next_deadline() };
    let shape = Shape::begin(out, name, outline, version);
    for field in hash.iter() {
        shape.write(out, Piece::Field { name: &field.name, value: &field.value, deadline: field.deadline });
    }
}
