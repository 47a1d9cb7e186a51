//! What the commands of lists, hashes, sets and sorted sets share.

mod sample;
mod scan;

use std::ops::Range;
use std::time::Duration;

use picket_keyspace::{End, Key, Typed, ValueType};
use picket_proto::number::parse_i64;

pub(crate) use sample::{Sample, distinct};
pub(crate) use scan::scan;

use crate::KeyFlag::{Access, Delete, RW};
use crate::{Args, Db, Error, Event, Expiry, Keys, Outcome, Reply};

pub(crate) const UNORDERED: &[&str] = &["nondeterministic_output_order"];
pub(crate) const NONDETERMINISTIC: &[&str] = &["nondeterministic_output"];

pub(crate) fn changed_if<T>(changed: bool, result: T) -> Result<Outcome<T>, Error> {
    Ok(Outcome::changed_if(changed, result))
}

/// The outcome of a write that touched `count` elements.
pub(crate) fn counted(count: usize) -> Result<Outcome<usize>, Error> {
    changed_if(count > 0, count)
}

/// The indices from `start` to `stop` inclusive, where negative ones count from the end.
pub(crate) fn index_range(start: i64, stop: i64, len: usize) -> Range<usize> {
    let resolve = |index: i64| if index < 0 { index + len as i64 } else { index };
    let end = resolve(stop).saturating_add(1).clamp(0, len as i64);
    resolve(start).clamp(0, end) as usize..end as usize
}

/// A float as range bounds and `SORT` read it: the empty string is zero, and too large is infinite.
pub(crate) fn lenient_float(text: &[u8]) -> Option<f64> {
    if text.is_empty() {
        return Some(0.0);
    }
    std::str::from_utf8(text).ok()?.parse().ok().filter(|number: &f64| !number.is_nan())
}

/// An integer of at least `min`; anything else gets `error`.
pub(crate) fn at_least(min: i64, text: &[u8], error: &'static str) -> Result<usize, Error> {
    parse_i64(text).filter(|number| *number >= min).map(|number| number as usize).ok_or(Error::new(error))
}

pub(crate) fn key_count(text: &[u8]) -> Result<usize, Error> {
    at_least(1, text, "ERR numkeys should be greater than 0")
}

/// The `LIMIT` of `SINTERCARD` and `ZINTERCARD`, where 0 is none.
pub(crate) fn cardinality_limit(text: &[u8]) -> Result<usize, Error> {
    at_least(0, text, "ERR LIMIT can't be negative").map(|limit| if limit == 0 { usize::MAX } else { limit })
}

/// Stores the result of a command, or deletes the key if the result is empty.
pub(crate) fn store(db: &mut Db, key: Key<'_>, result: impl Typed, event: Event) {
    db.set(key, result.into_value(), Expiry::Never, event);
}

/// The arguments of a command that pops from the first of several keys that has something.
pub(crate) struct MultiPop {
    pub keys: Range<usize>,
    pub end: End,
    /// `None` for the older commands, which pop one element and answer more tersely.
    pub count: Option<usize>,
    /// The index of the timeout, if the command blocks.
    pub timeout: Option<usize>,
}

impl MultiPop {
    /// The keys of [`Self::one`].
    pub const KEYS: &[Keys] = &[Keys::at(1, &[RW, Access, Delete]).until(-2)];

    /// `key [key ...] timeout`
    pub fn one(args: Args<'_>, end: End) -> Self {
        Self { keys: 1..args.len() - 1, end, count: None, timeout: Some(args.len() - 1) }
    }

    /// `[timeout] numkeys key [key ...] end [COUNT count]`
    pub fn many(args: Args<'_>, blocks: bool, ends: &[(&str, End)]) -> Result<Self, Error> {
        let first = 2 + usize::from(blocks);
        let keys = first..first + key_count(&args[first - 1])?;
        let mut rest = args.rest(keys.end);
        let end = rest.choice(ends).ok_or(Error::SYNTAX)?;
        let count = match rest.option("COUNT", 1) {
            true => at_least(1, rest.value()?, "ERR count should be greater than 0")?,
            false => 1,
        };
        rest.finish()?;
        Ok(Self { keys, end, count: Some(count), timeout: blocks.then_some(1) })
    }

    /// The first key that exists. If none does, the client is blocked or has its answer.
    pub fn ready_key<'a, T: Typed + ValueType + Default>(
        &self,
        db: &mut Db,
        args: Args<'a>,
        reply: &mut Reply<'_>,
    ) -> Result<Option<Key<'a>>, Error> {
        let timeout = self.timeout.map(|index| args.timeout_seconds(index)).transpose()?;
        let keys = self.keys.clone().map(|index| args.key(index));
        for key in keys.clone() {
            if db.get_for_write::<T>(key)?.is_some() {
                return Ok(Some(key));
            }
        }
        match timeout.filter(|_| db.may_block()) {
            Some(ms) => db.block_on(keys, T::default().type_name(), ms.map(Duration::from_millis), None),
            None => reply.null_array(),
        }
        Ok(None)
    }

    /// Replicates the pop as the plain command `name`.
    pub fn replicate(&self, db: &mut Db, name: &str, key: Key<'_>, popped: usize) {
        let mut digits = itoa::Buffer::new();
        let command = [name.as_bytes(), key.bytes(), digits.format(popped).as_bytes()];
        db.replicate_as(&command[..2 + usize::from(self.count.is_some())]);
    }
}

/// Replicates `head` followed by `elements`, in commands of bounded length.
pub(crate) fn replicate_in_batches(db: &mut Db, head: &[&[u8]], elements: &[impl AsRef<[u8]>]) {
    if db.is_replicating() {
        for batch in elements.chunks(1024) {
            db.replicate_as(&head.iter().copied().chain(batch.iter().map(AsRef::as_ref)).collect::<Vec<_>>());
        }
    }
}

/// Guards a reply that repeats stored data as often as the client asks.
pub(crate) struct ReplyLimit {
    end: usize,
}

impl ReplyLimit {
    pub fn new(db: &Db, reply: &Reply<'_>) -> Self {
        Self { end: reply.position().saturating_add(db.settings().max_string_len) }
    }

    /// Fails unless `more` bytes still fit.
    pub fn check(&self, reply: &Reply<'_>, more: usize) -> Result<(), Error> {
        let error = Error::new("ERR value is out of range, the reply would exceed proto-max-bulk-len");
        if reply.position().saturating_add(more) > self.end { Err(error) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn index_ranges_clamp_to_the_collection() {
        assert_eq!(index_range(0, -1, 5), 0..5);
        assert_eq!(index_range(-2, 9, 5), 3..5);
        assert_eq!(index_range(i64::MIN, i64::MAX, 5), 0..5);
        for (start, stop) in [(3, 2), (5, 9), (0, -6), (i64::MAX, i64::MIN)] {
            assert!(index_range(start, stop, 5).is_empty(), "{start} {stop}");
        }
    }
}
