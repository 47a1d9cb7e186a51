//! Listing keys.

use picket_keyspace::{Entry, KeyList};
use picket_proto::glob;
use picket_proto::number::parse_u64;
use picket_proto::slot::Slot;

use super::ALL_SHARDS;
use crate::Category::{Dangerous, Keyspace};
use crate::Flag::ReadOnly;
use crate::extension::KINDS;
use crate::{Args, DataCommand, Db, Error, Reply, Rest, excerpt};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("keys", 2, keys)
        .flags(&[ReadOnly])
        .categories(&[Keyspace, Dangerous])
        .tips(&[ALL_SHARDS, "nondeterministic_output_order"])
        .summary("Lists every key that matches a pattern, in one go."),
    DataCommand::new("scan", -2, scan)
        .flags(&[ReadOnly])
        .tips(&["nondeterministic_output", "request_policy:special", "response_policy:special"])
        .summary("Lists the keys a few at a time."),
    DataCommand::new("randomkey", 1, randomkey)
        .flags(&[ReadOnly])
        .tips(&[ALL_SHARDS, "response_policy:special", "nondeterministic_output"])
        .summary("Picks a key at random."),
];

const TYPE_NAMES: [&str; 6] = ["string", "list", "set", "zset", "hash", "stream"];

fn matches(pattern: &[u8], entry: &Entry) -> bool {
    pattern == b"*" || glob::matches(pattern, entry.key())
}

fn keys(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let entries = db.keyspace().entries(db.selected());
    let (header, mut len) = (reply.defer(), 0);
    for entry in entries.filter(|entry| db.is_visible(entry) && !db.hides(entry) && matches(&args[1], entry))
    {
        reply.bulk(entry.key());
        len += 1;
    }
    reply.finish_array(header, len);
    Ok(())
}

struct ScanOptions<'a> {
    pattern: &'a [u8],
    count: usize,
    type_name: Option<&'static str>,
}

impl<'a> ScanOptions<'a> {
    fn parse(mut rest: Rest<'a>) -> Result<Self, Error> {
        let mut options = Self { pattern: b"*", count: 10, type_name: None };
        while !rest.is_empty() {
            if rest.option("match", 1) {
                options.pattern = rest.value()?;
            } else if rest.option("count", 1) {
                options.count =
                    usize::try_from(rest.integer()?).ok().filter(|count| *count > 0).ok_or(Error::SYNTAX)?;
            } else if rest.option("type", 1) {
                let wanted = rest.value()?;
                let mut names = TYPE_NAMES.into_iter().chain(KINDS.iter().map(|kind| kind.type_name));
                let known = names.find(|name| wanted.eq_ignore_ascii_case(name.as_bytes()));
                options.type_name =
                    Some(known.ok_or_else(|| format!("ERR unknown type name '{}'", excerpt(wanted)))?);
            } else if rest.flag("novalues") {
                return Err(Error::new("ERR NOVALUES option can only be used in HSCAN"));
            } else if rest.flag("noscores") {
                return Err(Error::new("ERR NOSCORES option can only be used in ZSCAN"));
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    fn admit(&self, entry: &Entry) -> bool {
        self.type_name.is_none_or(|name| entry.value().type_name() == name) && matches(self.pattern, entry)
    }
}

fn scan(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cursor = parse_u64(&args[1]).ok_or(Error::new("ERR invalid cursor"))?;
    let slot = Slot::try_from(cursor >> 32).unwrap_or(Slot::MAX);
    let range = ScanRange { slot, position: cursor as u32, last_slot: Slot::MAX, min_advance: 0 };
    range.scan(db, args.rest(2), reply, |next| next.map_or(0, |(slot, position)| join(slot, position)))
}

fn join(slot: Slot, position: u32) -> u64 {
    u64::from(slot) << 32 | u64::from(position)
}

/// A stretch of the keyspace, from a position in one slot to the end of another.
pub struct ScanRange {
    pub slot: Slot,
    pub position: u32,
    pub last_slot: Slot,
    /// For a caller that rounds positions down, and would otherwise never move on.
    pub min_advance: u64,
}

impl ScanRange {
    /// Answers as `SCAN` with these options. `cursor` encodes where to go on, or that the stretch is done.
    pub fn scan<Cursor: ToString>(
        &self,
        db: &mut Db,
        options: Rest<'_>,
        reply: &mut Reply<'_>,
        cursor: impl FnOnce(Option<(Slot, u32)>) -> Cursor,
    ) -> Result<(), Error> {
        /// Bounds a call that meets only empty buckets.
        const MAX_BUCKETS_PER_KEY: usize = 10;
        let (options, start) = (ScanOptions::parse(options)?, join(self.slot, self.position));
        let (mut found, mut expired) = (Vec::new(), KeyList::default());
        let (mut next, mut examined, mut buckets) = (Some(start), 0, 0);
        while let Some(from) = next {
            let is_enough =
                examined >= options.count || buckets >= options.count.saturating_mul(MAX_BUCKETS_PER_KEY);
            if is_enough && from - start >= self.min_advance {
                break;
            }
            buckets += 1;
            let after = db.keyspace().scan(db.selected(), from, |slot, entry| {
                examined += 1;
                match slot <= self.last_slot && !db.is_hidden(slot) && options.admit(entry) {
                    true if db.is_visible(entry) => found.push(entry.key()),
                    true => expired.push(db.key(entry.key())),
                    false => {}
                }
            });
            next = (after != 0 && after >> 32 <= u64::from(self.last_slot)).then_some(after);
        }
        reply.array(2);
        reply.bulk(cursor(next.map(|next| ((next >> 32) as Slot, next as u32))).to_string());
        reply.bulks(found);
        for key in expired.iter() {
            db.expire_for_read(key);
        }
        Ok(())
    }
}

fn randomkey(db: &mut Db, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    /// A node that may not delete could otherwise search for ever among keys that have all expired.
    const MAX_HIDDEN_PICKS: usize = 100;
    let (mut rng, mut hidden_picks) = (db.rng(), 0);
    while let Some(entry) = db.keyspace().random(db.selected(), &mut rng) {
        if db.hides(entry) {
            hidden_picks += 1;
            if hidden_picks > MAX_HIDDEN_PICKS {
                break;
            }
            continue;
        }
        if db.is_visible(entry) || hidden_picks == MAX_HIDDEN_PICKS {
            reply.bulk(entry.key());
            return Ok(());
        }
        let name = entry.key().to_vec();
        db.expire_for_read(db.key(&name));
        hidden_picks += usize::from(!db.may_delete_expired());
    }
    reply.null();
    Ok(())
}
