//! Setting and reading when keys expire.

use std::ops::Range;

use picket_keyspace::Entry;

use crate::Flag::{Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, RO, RW, Update};
use crate::{Args, DataCommand, Db, Error, Event, Handler, Keys, Reply, excerpt};

const SECONDS: i64 = 1000;
const MILLISECONDS: i64 = 1;
const FROM_NOW: bool = true;
const FROM_EPOCH: bool = false;

const fn setter(name: &'static str, arity: i32, run: Handler) -> DataCommand {
    DataCommand::new(name, arity, run).flags(&[Write, Fast]).keys(const { &[Keys::at(1, &[RW, Update])] })
}

const fn getter(name: &'static str, run: Handler) -> DataCommand {
    DataCommand::new(name, 2, run).flags(&[ReadOnly, Fast]).keys(const { &[Keys::at(1, &[RO, Access])] })
}

pub const COMMANDS: &[DataCommand] = &[
    setter("expire", -3, expire::<SECONDS, FROM_NOW>).summary("Makes a key expire after some seconds."),
    setter("pexpire", -3, expire::<MILLISECONDS, FROM_NOW>)
        .summary("Makes a key expire after some milliseconds."),
    setter("expireat", -3, expire::<SECONDS, FROM_EPOCH>)
        .summary("Makes a key expire at a Unix time in seconds."),
    setter("pexpireat", -3, expire::<MILLISECONDS, FROM_EPOCH>)
        .summary("Makes a key expire at a Unix time in milliseconds."),
    setter("persist", 2, persist).summary("Takes away a key's expiry."),
    getter("ttl", time_left::<SECONDS, FROM_NOW>)
        .tips(&["nondeterministic_output"])
        .summary("Tells how many seconds a key has left."),
    getter("pttl", time_left::<MILLISECONDS, FROM_NOW>)
        .tips(&["nondeterministic_output"])
        .summary("Tells how many milliseconds a key has left."),
    getter("expiretime", time_left::<SECONDS, FROM_EPOCH>)
        .summary("Tells when a key expires, in Unix seconds."),
    getter("pexpiretime", time_left::<MILLISECONDS, FROM_EPOCH>)
        .summary("Tells when a key expires, in Unix milliseconds."),
];

#[derive(Default)]
pub(crate) struct Conditions {
    nx: bool,
    xx: bool,
    gt: bool,
    lt: bool,
}

impl Conditions {
    pub fn parse(args: Args<'_>, indices: Range<usize>) -> Result<Self, Error> {
        let mut given = Self::default();
        for index in indices {
            let flags =
                [("nx", &mut given.nx), ("xx", &mut given.xx), ("gt", &mut given.gt), ("lt", &mut given.lt)];
            let flag = flags.into_iter().find(|(word, _)| args.is(index, word));
            *flag.ok_or_else(|| format!("ERR Unsupported option {}", excerpt(&args[index])))?.1 = true;
        }
        if given.nx && (given.xx || given.gt || given.lt) {
            Err(Error::new("ERR NX and XX, GT or LT options at the same time are not compatible"))
        } else if given.gt && given.lt {
            Err(Error::new("ERR GT and LT options at the same time are not compatible"))
        } else {
            Ok(given)
        }
    }

    /// A key without an expiry counts as expiring later than any time.
    pub fn allow(&self, current: Option<u64>, new: u64) -> bool {
        match current {
            None => !self.xx && !self.gt,
            Some(current) => !self.nx && (!self.gt || new > current) && (!self.lt || new < current),
        }
    }
}

fn origin_ms<const IS_FROM_NOW: bool>(db: &Db) -> u64 {
    if IS_FROM_NOW { db.now_ms() } else { 0 }
}

fn expire<const UNIT_MS: i64, const IS_FROM_NOW: bool>(
    db: &mut Db,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let (key, conditions) = (args.key(1), Conditions::parse(args, 3..args.len())?);
    let span_ms = args.integer(2)?.checked_mul(UNIT_MS);
    let time = span_ms.and_then(|span_ms| span_ms.checked_add_unsigned(origin_ms::<IS_FROM_NOW>(db)));
    let invalid =
        || format!("ERR invalid expire time in '{}' command", excerpt(&args[0]).to_ascii_lowercase());
    let expires_at = time.ok_or_else(invalid)?.max(0).unsigned_abs();

    let is_allowed =
        db.lookup_for_write(key).is_some_and(|entry| conditions.allow(entry.expires_at(), expires_at));
    if is_allowed && db.is_past(expires_at) {
        db.delete_expired(key);
    } else if is_allowed {
        db.set_expiry(key, Some(expires_at), Event::EXPIRE);
        db.replicate_as(&[b"PEXPIREAT", key.bytes(), itoa::Buffer::new().format(expires_at).as_bytes()]);
    }
    reply.integer(u8::from(is_allowed));
    Ok(())
}

fn persist(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let has_expiry = db.lookup_for_write(key).and_then(Entry::expires_at).is_some();
    reply.integer(u8::from(has_expiry && db.set_expiry(key, None, Event::PERSIST)));
    Ok(())
}

fn time_left<const UNIT_MS: i64, const IS_FROM_NOW: bool>(
    db: &mut Db,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let (origin_ms, unit_ms) = (origin_ms::<IS_FROM_NOW>(db), UNIT_MS.unsigned_abs());
    match db.inspect(args.key(1)).map(Entry::expires_at) {
        None => reply.integer(-2),
        Some(None) => reply.integer(-1),
        Some(Some(time)) => {
            reply.integer(time.saturating_sub(origin_ms).saturating_add(unit_ms / 2) / unit_ms)
        }
    }
    Ok(())
}
