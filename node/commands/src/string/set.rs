//! `SET` and its relatives. Whatever their options, replicas get a plain `SET` with an absolute expiry.

use picket_keyspace::{Key, Str};
use picket_proto::number::parse_i64;

use super::SET;
use crate::KeyFlag::{Access, OW, RW, Update};
use crate::{Args, Db, Error, Event, Expiry, KeyFlags, KeyPositions, Reply, Rest};

#[derive(Clone, Copy, PartialEq)]
enum Condition<'a> {
    Absent,
    Present,
    Equals(&'a [u8]),
}

#[derive(Clone, Copy, PartialEq)]
enum Lifetime {
    Seconds,
    Millis,
    UntilSeconds,
    UntilMillis,
    Keep,
    Persist,
}

/// The commands with options, which each allow a different selection.
#[derive(Clone, Copy, PartialEq)]
enum Dialect {
    Set,
    MsetEx,
    GetEx,
}

#[derive(Default)]
struct Options<'a> {
    condition: Option<Condition<'a>>,
    lifetime: Option<Lifetime>,
    /// The number that goes with a timed lifetime.
    amount: &'a [u8],
    get: bool,
}

impl<'a> Options<'a> {
    fn parse(mut rest: Rest<'a>, dialect: Dialect) -> Result<Self, Error> {
        use Lifetime::*;
        const TIMED: &[(&str, Lifetime)] =
            &[("EX", Seconds), ("PX", Millis), ("EXAT", UntilSeconds), ("PXAT", UntilMillis)];
        const CONDITIONS: &[(&str, Condition<'_>)] = &[("NX", Condition::Absent), ("XX", Condition::Present)];
        let untimed = if dialect == Dialect::GetEx { ("PERSIST", Persist) } else { ("KEEPTTL", Keep) };

        let mut options = Self::default();
        while !rest.is_empty() {
            if let Some(lifetime) = rest.choice(TIMED) {
                choose(&mut options.lifetime, lifetime)?;
                options.amount = rest.value()?;
            } else if let Some(lifetime) = rest.choice(&[untimed]) {
                choose(&mut options.lifetime, lifetime)?;
            } else if dialect != Dialect::GetEx
                && let Some(condition) = rest.choice(CONDITIONS)
            {
                choose(&mut options.condition, condition)?;
            } else if dialect == Dialect::Set && options.condition.is_none() && rest.flag("IFEQ") {
                options.condition = Some(Condition::Equals(rest.value()?));
            } else if dialect == Dialect::Set && rest.flag("GET") {
                options.get = true;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        Ok(options)
    }

    fn expiry(&self, db: &Db, command: &str) -> Result<Expiry, Error> {
        let (unit_ms, base_ms) = match self.lifetime {
            None | Some(Lifetime::Persist) => return Ok(Expiry::Never),
            Some(Lifetime::Keep) => return Ok(Expiry::Keep),
            Some(Lifetime::Seconds) => (1000, db.now_ms()),
            Some(Lifetime::Millis) => (1, db.now_ms()),
            Some(Lifetime::UntilSeconds) => (1000, 0),
            Some(Lifetime::UntilMillis) => (1, 0),
        };
        let amount = parse_i64(self.amount).ok_or(Error::NOT_INTEGER)?;
        match amount.checked_mul(unit_ms).and_then(|ms| ms.checked_add_unsigned(base_ms)) {
            Some(at_ms) if amount > 0 => Ok(Expiry::At(at_ms as u64)),
            _ => Err(format!("ERR invalid expire time in '{command}' command").into()),
        }
    }

    fn permit(&self, db: &mut Db, key: Key<'_>) -> Result<bool, Error> {
        Ok(match self.condition {
            None => true,
            Some(Condition::Absent) => !db.contains(key),
            Some(Condition::Present) => db.contains(key),
            Some(Condition::Equals(expected)) => db.get_for_write::<Str>(key)? == Some(expected),
        })
    }
}

/// An option may be repeated, but not contradicted.
fn choose<T: Copy + PartialEq>(chosen: &mut Option<T>, choice: T) -> Result<(), Error> {
    if *chosen.get_or_insert(choice) == choice { Ok(()) } else { Err(Error::SYNTAX) }
}

/// `SET` needs the right to read its key only when its answer tells of the old value.
pub(super) fn set_keys(args: Args<'_>, found: &mut KeyPositions) {
    let reads = (3..args.len()).any(|index| args.is(index, "GET") || args.is(index, "IFEQ"));
    let flags = if reads {
        const { KeyFlags::of(&[RW, Access, Update]) }
    } else {
        const { KeyFlags::of(&[OW, Update]) }
    };
    found.push((1, flags));
}

pub(super) fn set(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.len() > 3 {
        return set_with_options(db, args, reply);
    }
    db.set_string(args.key(1), args.at(2), Expiry::Never, SET);
    reply.ok();
    Ok(())
}

#[inline(never)]
fn set_with_options(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let options = Options::parse(args.rest(3), Dialect::Set)?;
    let expiry = options.expiry(db, "set")?;
    let permitted = options.permit(db, key)?;
    match (options.get, permitted) {
        (true, _) => super::get(db, args, reply)?,
        (false, true) => reply.ok(),
        (false, false) => reply.null(),
    }
    if permitted {
        store(db, key, args.at(2), expiry);
    }
    Ok(())
}

fn store(db: &mut Db, key: Key<'_>, value: &[u8], expiry: Expiry) {
    if matches!(expiry, Expiry::At(at_ms) if db.is_past(at_ms)) {
        return expire_now(db, key);
    }
    db.set_string(key, value, expiry, SET);
    match expiry {
        Expiry::Never => db.replicate_as(&[b"SET", key.bytes(), value]),
        Expiry::Keep => db.replicate_as(&[b"SET", key.bytes(), value, b"KEEPTTL"]),
        Expiry::At(at_ms) => {
            db.notify(key, Event::EXPIRE);
            db.replicate_as(&[
                b"SET",
                key.bytes(),
                value,
                b"PXAT",
                itoa::Buffer::new().format(at_ms).as_bytes(),
            ]);
        }
    }
}

fn expire_now(db: &mut Db, key: Key<'_>) {
    if db.contains(key) {
        db.delete_expired(key);
    }
}

pub(super) fn delete(db: &mut Db, key: Key<'_>) {
    if db.remove(key, Event::DEL) {
        db.replicate_as(&[b"DEL", key.bytes()]);
    }
}

pub(super) fn setex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    set_for(db, args, Lifetime::Seconds, "setex").map(|()| reply.ok())
}

pub(super) fn psetex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    set_for(db, args, Lifetime::Millis, "psetex").map(|()| reply.ok())
}

fn set_for(db: &mut Db, args: Args<'_>, lifetime: Lifetime, command: &str) -> Result<(), Error> {
    let expiry =
        Options { lifetime: Some(lifetime), amount: args.at(2), ..Options::default() }.expiry(db, command)?;
    store(db, args.key(1), args.at(3), expiry);
    Ok(())
}

pub(super) fn getset(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    super::get(db, args, reply)?;
    store(db, args.key(1), args.at(2), Expiry::Never);
    Ok(())
}

pub(super) fn getex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let options = Options::parse(args.rest(2), Dialect::GetEx)?;
    let expiry = options.expiry(db, "getex")?;
    super::get(db, args, reply)?;
    let Some(entry) = db.peek(key) else { return Ok(()) };
    match expiry {
        Expiry::At(at_ms) if db.is_past(at_ms) => expire_now(db, key),
        Expiry::At(at_ms) => {
            db.set_expiry(key, Some(at_ms), Event::EXPIRE);
            db.replicate_as(&[b"PEXPIREAT", key.bytes(), itoa::Buffer::new().format(at_ms).as_bytes()]);
        }
        _ if options.lifetime == Some(Lifetime::Persist) && entry.expires_at().is_some() => {
            db.set_expiry(key, None, Event::PERSIST);
            db.replicate_as(&[b"PERSIST", key.bytes()]);
        }
        _ => {}
    }
    Ok(())
}

/// Keys and their values, at these positions.
fn assignments<'a>(
    args: Args<'a>,
    positions: std::ops::Range<usize>,
) -> impl Iterator<Item = (Key<'a>, &'a [u8])> + Clone {
    positions.step_by(2).map(move |index| (args.key(index), args.at(index + 1)))
}

fn all_assignments<'a>(
    args: Args<'a>,
    command: &str,
) -> Result<impl Iterator<Item = (Key<'a>, &'a [u8])> + Clone, Error> {
    if args.len() % 2 == 1 { Ok(assignments(args, 1..args.len())) } else { Err(Error::arity(command)) }
}

pub(super) fn mset(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    all_assignments(args, "mset")?.for_each(|(key, value)| db.set_string(key, value, Expiry::Never, SET));
    reply.ok();
    Ok(())
}

pub(super) fn msetnx(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let assignments = all_assignments(args, "msetnx")?;
    let all_free = assignments.clone().all(|(key, _)| !db.contains(key));
    if all_free {
        assignments.for_each(|(key, value)| db.set_string(key, value, Expiry::Never, SET));
    }
    reply.integer(u8::from(all_free));
    Ok(())
}

pub(super) fn msetex(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const BAD_COUNT: Error = Error::new("ERR invalid numkeys value or out of range");
    let end = 2 + 2 * args.integer_in(1, 1..=i32::MAX.into()).map_err(|_| BAD_COUNT)? as usize;
    if end > args.len() {
        return Err(Error::SYNTAX);
    }
    let options = Options::parse(args.rest(end), Dialect::MsetEx)?;
    let expiry = options.expiry(db, "msetex")?;
    let permitted = assignments(args, 2..end).all(|(key, _)| options.permit(db, key) == Ok(true));
    if permitted {
        assignments(args, 2..end).for_each(|(key, value)| store(db, key, value, expiry));
    }
    reply.integer(u8::from(permitted));
    Ok(())
}
