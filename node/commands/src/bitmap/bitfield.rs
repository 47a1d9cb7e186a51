//! `BITFIELD`: integers of any width, at any bit.

use picket_keyspace::Str;
use picket_proto::number::parse_u64;
use smallvec::SmallVec;

use super::bits::Field;
use super::{SETBIT, parse_offset};
use crate::KeyFlag::{Access, RO, RW, Update};
use crate::Outcome;
use crate::string::pad_to;
use crate::{Args, Db, Error, Event, KeyFlags, KeyPositions, Reply, Rest};

const BAD_TYPE: Error = Error::new(
    "ERR Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
);

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

#[derive(Clone, Copy, PartialEq)]
enum Action {
    Get,
    Set(i64),
    Add(i64),
}

struct Operation {
    action: Action,
    field: Field,
    signed: bool,
    overflow: Overflow,
}

impl Operation {
    fn new(db: &Db, rest: &mut Rest<'_>, overflow: Overflow) -> Result<Self, Error> {
        let (signed, width) = match rest.value()? {
            [b'i', width @ ..] => (true, width),
            [b'u', width @ ..] => (false, width),
            _ => return Err(BAD_TYPE),
        };
        let width = parse_u64(width)
            .filter(|width| (1..64 + u64::from(signed)).contains(width))
            .ok_or(BAD_TYPE)? as u32;
        let offset = match rest.value()? {
            [b'#', index @ ..] => parse_offset(db, index, width)?,
            offset => parse_offset(db, offset, 1)?,
        };
        Ok(Self { action: Action::Get, field: Field { offset, width }, signed, overflow })
    }

    fn read(&self, bytes: &[u8]) -> i64 {
        self.wrap(self.field.read(bytes).into())
    }

    /// The number that the low bits of `exact` stand for.
    fn wrap(&self, exact: i128) -> i64 {
        let unused = 64 - self.field.width;
        let aligned = (exact as u64) << unused;
        if self.signed { aligned as i64 >> unused } else { (aligned >> unused) as i64 }
    }

    fn fit(&self, exact: i128) -> Option<i64> {
        let limit = 1i128 << (self.field.width - u32::from(self.signed));
        let nearest = exact.clamp(if self.signed { -limit } else { 0 }, limit - 1);
        match self.overflow {
            Overflow::Wrap => Some(self.wrap(exact)),
            Overflow::Saturate => Some(nearest as i64),
            Overflow::Fail => (nearest == exact).then_some(nearest as i64),
        }
    }

    /// Returns whether any bit changed, or `None` if the operation was refused for overflow.
    fn apply(&self, bytes: &mut [u8], reply: &mut Reply<'_>) -> Option<bool> {
        let before = self.read(bytes);
        let exact = match self.action {
            Action::Get => before.into(),
            Action::Set(value) if self.signed => value.into(),
            Action::Set(value) => (value as u64).into(),
            Action::Add(step) => i128::from(before) + i128::from(step),
        };
        let Some(after) = self.fit(exact) else {
            reply.null();
            return None;
        };
        reply.integer(if matches!(self.action, Action::Add(_)) { after } else { before });
        if after != before {
            self.field.write(bytes, after as u64);
        }
        Some(after != before)
    }
}

fn parse(db: &Db, args: Args<'_>) -> Result<SmallVec<[Operation; 4]>, Error> {
    use Overflow::*;
    let mut operations = SmallVec::new();
    let mut overflow = Wrap;
    let mut rest = args.rest(2);
    while !rest.is_empty() {
        if rest.option("OVERFLOW", 1) {
            let chosen = rest.choice(&[("WRAP", Wrap), ("SAT", Saturate), ("FAIL", Fail)]);
            overflow = chosen.ok_or(Error::new("ERR Invalid OVERFLOW type specified"))?;
            continue;
        }
        let write: Option<fn(i64) -> Action> = if rest.option("GET", 2) {
            None
        } else if rest.option("SET", 3) {
            Some(Action::Set)
        } else if rest.option("INCRBY", 3) {
            Some(Action::Add)
        } else {
            return Err(Error::SYNTAX);
        };
        let mut operation = Operation::new(db, &mut rest, overflow)?;
        if let Some(write) = write {
            operation.action = write(rest.integer()?);
        }
        operations.push(operation);
    }
    Ok(operations)
}

/// `BITFIELD` needs the right to write unless it plainly only reads.
pub(super) fn keys(args: Args<'_>, found: &mut KeyPositions) {
    let mut rest = args.rest(2);
    while let Some(values) =
        [("GET", 2), ("OVERFLOW", 1)].iter().find(|(word, values)| rest.option(word, *values))
    {
        rest.nth(values.1 - 1);
    }
    found.push((1, KeyFlags::of(if rest.is_empty() { &[RO, Access] } else { &[RW, Access, Update] })));
}

pub(super) fn bitfield(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let operations = parse(db, args)?;
    let writes = operations.iter().filter(|operation| operation.action != Action::Get);
    let Some(len) = writes.map(|operation| operation.field.bytes_needed()).max() else {
        return read_all(db, args, &operations, reply);
    };
    let wrote = db.upsert::<Str, _>(args.key(1), Event::SILENT, |value| {
        let grows = value.len() < len;
        pad_to(value, len);
        reply.array(operations.len());
        let mut wrote = false;
        for operation in &operations {
            let is_write = operation.action != Action::Get;
            wrote |= operation.apply(value, reply).is_some_and(|changed| changed || (grows && is_write));
        }
        Ok(Outcome::changed_if(grows || wrote, wrote))
    })?;
    if wrote {
        db.notify(args.key(1), SETBIT);
    }
    Ok(())
}

pub(super) fn bitfield_ro(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let operations = parse(db, args)?;
    if operations.iter().any(|operation| operation.action != Action::Get) {
        return Err(Error::new("ERR BITFIELD_RO only supports the GET subcommand"));
    }
    read_all(db, args, &operations, reply)
}

fn read_all(
    db: &mut Db,
    args: Args<'_>,
    operations: &[Operation],
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let value = db.get::<Str>(args.key(1))?.unwrap_or_default();
    reply.array(operations.len());
    operations.iter().for_each(|operation| reply.integer(operation.read(value)));
    Ok(())
}
