//! Fields that expire.
//!
//! A replica applies the stream without a clock, and may hold fields that the master sees as expired. So
//! every write here replicates as an unconditional change to the fields that it touched.

use picket_keyspace::{Hash, Key};

use super::{Live, event, reply_values};
use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, Insert, RO, RW, Update};
use crate::collection::{counted, replicate_in_batches};
use crate::generic::expire::Conditions;
use crate::{Args, DataCommand, Db, Error, Keys, Outcome, Reply, Rest, excerpt};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("hexpire", -6, |db, args, reply| expire(db, args, reply, EX))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Makes fields expire after some seconds."),
    DataCommand::new("hpexpire", -6, |db, args, reply| expire(db, args, reply, PX))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Makes fields expire after some milliseconds."),
    DataCommand::new("hexpireat", -6, |db, args, reply| expire(db, args, reply, EXAT))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Makes fields expire at a Unix time in seconds."),
    DataCommand::new("hpexpireat", -6, |db, args, reply| expire(db, args, reply, PXAT))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Makes fields expire at a Unix time in milliseconds."),
    DataCommand::new("hpersist", -5, hpersist)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .summary("Takes away the expiry of fields."),
    DataCommand::new("httl", -5, |db, args, reply| time_left(db, args, reply, EX))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Tells how many seconds fields have left."),
    DataCommand::new("hpttl", -5, |db, args, reply| time_left(db, args, reply, PX))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Tells how many milliseconds fields have left."),
    DataCommand::new("hexpiretime", -5, |db, args, reply| time_left(db, args, reply, EXAT))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Tells when fields expire, in Unix seconds."),
    DataCommand::new("hpexpiretime", -5, |db, args, reply| time_left(db, args, reply, PXAT))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Tells when fields expire, in Unix milliseconds."),
    DataCommand::new("hgetdel", -5, hgetdel)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete])])
        .summary("Reads fields and removes them."),
    DataCommand::new("hgetex", -5, hgetex)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Update])])
        .summary("Reads fields and changes their expiry."),
    DataCommand::new("hsetex", -6, hsetex)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Sets fields together with their expiry."),
];

const BAD_FIELD_COUNT: Error =
    Error::new("ERR numfields should be greater than 0 and match the provided number of fields");
const NO_FIELD: i64 = -2;
const NO_DEADLINE: i64 = -1;

/// How a time is written.
#[derive(Clone, Copy, PartialEq)]
struct Scale {
    unit_ms: u64,
    from_now: bool,
}

const EX: Scale = Scale { unit_ms: 1000, from_now: true };
const PX: Scale = Scale { unit_ms: 1, from_now: true };
const EXAT: Scale = Scale { unit_ms: 1000, from_now: false };
const PXAT: Scale = Scale { unit_ms: 1, from_now: false };

impl Scale {
    fn origin_ms(self, db: &Db) -> u64 {
        if self.from_now { db.now_ms() } else { 0 }
    }

    fn deadline(self, db: &Db, args: Args<'_>, index: usize) -> Result<u64, Error> {
        let span_ms =
            u64::try_from(args.integer(index)?).ok().and_then(|span| span.checked_mul(self.unit_ms));
        let deadline = span_ms.and_then(|span_ms| span_ms.checked_add(self.origin_ms(db)));
        deadline.filter(|deadline| i64::try_from(*deadline).is_ok()).ok_or_else(|| {
            format!("ERR invalid expire time in '{}' command", excerpt(&args[0]).to_ascii_lowercase()).into()
        })
    }
}

/// The arguments after `FIELDS count`, which is at `index`. There are `width` for each field.
fn fields(args: Args<'_>, index: usize, width: usize, mismatch: Error) -> Result<Rest<'_>, Error> {
    if !args.is(index, "FIELDS") {
        return Err(Error::SYNTAX);
    }
    let (count, rest) = (args.integer(index + 1)?, args.rest(index + 2));
    if count > 0 && (count as usize).checked_mul(width) == Some(rest.len()) {
        Ok(rest)
    } else {
        Err(mismatch)
    }
}

/// Where the options that start at `first` end.
fn fields_index(args: Args<'_>, first: usize) -> Result<usize, Error> {
    (first..args.len() - 1).find(|&index| args.is(index, "FIELDS")).ok_or(BAD_FIELD_COUNT)
}

/// Replicates `head`, and then `FIELDS` with `fields`, which has `width` arguments for each.
fn replicate_fields(db: &mut Db, head: &[&[u8]], fields: &[&[u8]], width: usize) {
    if db.is_replicating() && !fields.is_empty() {
        let mut digits = itoa::Buffer::new();
        db.replicate_as(
            &[head, &[b"FIELDS", digits.format(fields.len() / width).as_bytes()], fields].concat(),
        );
    }
}

/// `pairs` has names and values by turns.
#[inline]
pub(super) fn replicate_set(db: &mut Db, key: Key<'_>, deadline: Option<u64>, pairs: &[&[u8]]) {
    match deadline {
        Some(deadline) => {
            let mut digits = itoa::Buffer::new();
            replicate_fields(
                db,
                &[b"HSETEX", key.bytes(), b"PXAT", digits.format(deadline).as_bytes()],
                pairs,
                2,
            );
        }
        None => replicate_in_batches(db, &[b"HSET", key.bytes()], pairs),
    }
}

/// Gives a deadline, or none, to the live fields that `allow` picks by their present one. A deadline in the
/// past removes them. `report` gets, for each name, whether it was picked and the field as it was.
fn change_deadlines(
    db: &mut Db,
    key: Key<'_>,
    names: Rest<'_>,
    deadline: Option<u64>,
    allow: impl Fn(Option<u64>) -> bool,
    mut report: impl FnMut(Option<(bool, &[u8])>),
) -> Result<(), Error> {
    let (limits, now_ms) = (db.limits(), db.expiry_clock_ms());
    let removes = deadline.is_some_and(|deadline| db.is_past(deadline));
    let name = if removes { "hexpired" } else { deadline.map_or("hpersist", |_| "hexpire") };
    let mut changed = Vec::new();
    db.upsert::<Hash, _>(key, event(name), |hash| {
        for name in names {
            let field = Live { hash, now_ms }.get(name);
            let is_picked = field.is_some_and(|field| allow(field.deadline));
            report(field.as_ref().map(|field| (is_picked, &*field.value)));
            match (is_picked, removes) {
                (false, _) => continue,
                (true, true) => _ = hash.remove(name),
                (true, false) => hash.set_deadline(name, deadline, &limits),
            }
            changed.push(name);
        }
        counted(changed.len())
    })?;
    match deadline {
        Some(_) if removes => {
            db.stats_mut().expired_fields += changed.len() as u64;
            replicate_in_batches(db, &[b"HDEL", key.bytes()], &changed);
        }
        Some(deadline) => {
            let mut digits = itoa::Buffer::new();
            replicate_fields(
                db,
                &[b"HPEXPIREAT", key.bytes(), digits.format(deadline).as_bytes()],
                &changed,
                1,
            );
        }
        None => replicate_fields(db, &[b"HPERSIST", key.bytes()], &changed, 1),
    }
    Ok(())
}

fn expire(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, scale: Scale) -> Result<(), Error> {
    let index = fields_index(args, 3)?;
    let conditions = Conditions::parse(args, 3..index)?;
    let names = fields(args, index, 1, BAD_FIELD_COUNT)?;
    let deadline = scale.deadline(db, args, 2)?;
    let done = if db.is_past(deadline) { 2 } else { 1 };
    reply.array(names.len());
    change_deadlines(
        db,
        args.key(1),
        names,
        Some(deadline),
        |old| conditions.allow(old, deadline),
        |field| {
            reply.integer(field.map_or(NO_FIELD, |(is_picked, _)| if is_picked { done } else { 0 }));
        },
    )
}

fn hpersist(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let names = fields(args, 2, 1, BAD_FIELD_COUNT)?;
    reply.array(names.len());
    change_deadlines(
        db,
        args.key(1),
        names,
        None,
        |old| old.is_some(),
        |field| {
            reply.integer(field.map_or(NO_FIELD, |(is_picked, _)| if is_picked { 1 } else { NO_DEADLINE }));
        },
    )
}

fn time_left(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, scale: Scale) -> Result<(), Error> {
    let (names, origin_ms) = (fields(args, 2, 1, Error::SYNTAX)?, scale.origin_ms(db));
    let hash = Live::read(db, args.key(1))?;
    reply.array(names.len());
    for name in names {
        match hash.and_then(|hash| hash.get(name)).map(|field| field.deadline) {
            None => reply.integer(NO_FIELD),
            Some(None) => reply.integer(NO_DEADLINE),
            Some(Some(deadline)) => {
                reply.integer(
                    deadline.saturating_sub(origin_ms).saturating_add(scale.unit_ms / 2) / scale.unit_ms,
                );
            }
        }
    }
    Ok(())
}

fn hgetdel(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (key, names, now_ms) = (args.key(1), fields(args, 2, 1, BAD_FIELD_COUNT)?, db.expiry_clock_ms());
    let mut removed = Vec::new();
    reply.array(names.len());
    db.upsert::<Hash, _>(key, event("hdel"), |hash| {
        for name in names {
            let field = Live { hash, now_ms }.get(name);
            reply.bulk_or_null(field.map(|field| field.value));
            if field.is_some() && hash.remove(name) {
                removed.push(name);
            }
        }
        counted(removed.len())
    })?;
    replicate_in_batches(db, &[b"HDEL", key.bytes()], &removed);
    Ok(())
}

/// The options of `HGETEX` and `HSETEX`. An option may be repeated, but not contradicted.
#[derive(Default)]
struct Options {
    /// With the index of the time.
    time: Option<(Scale, usize)>,
    /// `PERSIST` or `KEEPTTL`.
    has_plain_word: bool,
    key_must_exist: Option<bool>,
    fields_must_exist: Option<bool>,
}

impl Options {
    fn parse(args: Args<'_>, end: usize, sets: bool) -> Result<Self, Error> {
        let (mut options, mut rest) = (Self::default(), args.rest(2));
        while rest.position() < end {
            let agrees =
                if let Some(scale) = rest.choice(&[("EX", EX), ("PX", PX), ("EXAT", EXAT), ("PXAT", PXAT)]) {
                    let earlier = options.time.replace((scale, rest.index()?));
                    earlier.is_none_or(|(earlier, _)| earlier == scale) && rest.position() <= end
                } else if rest.flag(if sets { "KEEPTTL" } else { "PERSIST" }) {
                    options.has_plain_word = true;
                    true
                } else if let Some(wanted) = rest.choice(&[("NX", false), ("XX", true)]) {
                    sets && options.key_must_exist.replace(wanted) != Some(!wanted)
                } else if let Some(wanted) = rest.choice(&[("FNX", false), ("FXX", true)]) {
                    sets && options.fields_must_exist.replace(wanted) != Some(!wanted)
                } else {
                    false
                };
            if !agrees || (options.has_plain_word && options.time.is_some()) {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    fn deadline(&self, db: &Db, args: Args<'_>) -> Result<Option<u64>, Error> {
        self.time.map(|(scale, index)| scale.deadline(db, args, index)).transpose()
    }
}

fn hgetex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let index = fields_index(args, 2)?;
    let options = Options::parse(args, index, false)?;
    let names = fields(args, index, 1, BAD_FIELD_COUNT)?;
    let hash = Live::read(db, args.key(1))?;
    if options.time.is_none() && !options.has_plain_word {
        reply_values(hash, names, reply);
        return Ok(());
    }
    let deadline = options.deadline(db, args)?;
    reply.array(names.len());
    change_deadlines(
        db,
        args.key(1),
        names,
        deadline,
        |old| old.or(deadline).is_some(),
        |field| {
            reply.bulk_or_null(field.map(|(_, value)| value));
        },
    )
}

fn hsetex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let index = fields_index(args, 2)?;
    let options = Options::parse(args, index, true)?;
    let arguments = fields(args, index, 2, BAD_FIELD_COUNT)?;
    let (key, pairs, limits, now_ms) =
        (args.key(1), args.pairs(index + 2), db.limits(), db.expiry_clock_ms());
    let hash = db.get_for_write::<Hash>(key)?.map(|hash| Live { hash, now_ms });
    let exists = |name| hash.is_some_and(|hash| hash.get(name).is_some());
    if options.key_must_exist.is_some_and(|wanted| wanted != hash.is_some()) {
        reply.integer(0);
        return Ok(());
    }
    let is_allowed =
        options.fields_must_exist.is_none_or(|wanted| pairs.clone().all(|(name, _)| exists(name) == wanted));
    let deadline = options.deadline(db, args)?;
    reply.integer(u8::from(is_allowed));
    if !is_allowed {
        return Ok(());
    }
    let (keeps, mut kept_deadlines) = (options.has_plain_word, Vec::new());
    db.upsert::<Hash, _>(key, event("hset"), |hash| {
        for (name, value) in pairs.clone() {
            let deadline = if keeps {
                Live { hash, now_ms }.get(name).and_then(|field| field.deadline)
            } else {
                deadline
            };
            kept_deadlines.extend(keeps.then_some(deadline));
            hash.insert(name, value, deadline, &limits);
        }
        Ok(Outcome::Changed(()))
    })?;
    for ((name, value), deadline) in pairs.clone().zip(kept_deadlines) {
        replicate_set(db, key, deadline, &[name, value]);
    }
    if deadline.is_some() {
        db.notify(key, event("hexpire"));
    }
    if deadline.is_some_and(|deadline| db.is_past(deadline)) {
        remove_expired(db, key, &pairs.map(|(name, _)| name).collect::<Vec<_>>());
    } else if db.is_replicating() && !keeps {
        replicate_set(db, key, deadline, &arguments.collect::<Vec<_>>());
    }
    Ok(())
}

fn remove_expired(db: &mut Db, key: Key<'_>, names: &[impl AsRef<[u8]>]) {
    let removed = db.update::<Hash, _>(key, event("hexpired"), |hash| {
        counted(names.iter().filter(|name| hash.remove(name.as_ref())).count())
    });
    db.stats_mut().expired_fields += removed.ok().flatten().unwrap_or(0) as u64;
    replicate_in_batches(db, &[b"HDEL", key.bytes()], names);
}

/// Removes a bounded number of expired fields, if the key holds a hash that has any.
pub(crate) fn expire_fields(db: &mut Db, key: Key<'_>) {
    const MAX_FIELDS: usize = 256;
    let Ok(Some(hash)) = db.peek_as::<Hash>(key) else { return };
    let names: Vec<_> = hash.expired(db.expiry_clock_ms()).take(MAX_FIELDS).map(<[u8]>::to_vec).collect();
    if !names.is_empty() {
        db.housekeeping(|db| remove_expired(db, key, &names));
    }
}
