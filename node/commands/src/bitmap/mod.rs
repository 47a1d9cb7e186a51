//! Commands on the bits of a string.

mod bitfield;
mod bits;

use std::ops::Range;

use picket_keyspace::Str;
use picket_proto::number::parse_u64;

use self::bits::Field;
use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, OW, RO, RW, Update, VariableFlags};
use crate::Outcome::Changed;
use crate::string::{MODIFY, READ, SET, clamp_range, event, max_len, pad_to};
use crate::{Args, DataCommand, Db, Error, Event, Expiry, Keys, Reply};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("getbit", 3, getbit)
        .flags(&[ReadOnly, Fast])
        .keys(READ)
        .summary("Reads one bit of a string."),
    DataCommand::new("setbit", 4, setbit)
        .flags(&[Write, DenyOom])
        .keys(MODIFY)
        .summary("Writes one bit of a string and answers with its old state."),
    DataCommand::new("bitcount", -2, bitcount)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Counts the ones in a string or a part of it."),
    DataCommand::new("bitpos", -3, bitpos)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Finds the first one or zero in a string or a part of it."),
    DataCommand::new("bitop", -4, bitop)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(2, &[OW, Update]), Keys::from(3, &[RO, Access])])
        .summary("Combines strings bit by bit into a key."),
    DataCommand::new("bitfield", -2, bitfield::bitfield)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RW, Access, Update, VariableFlags])])
        .find_keys(bitfield::keys)
        .summary("Reads, writes and adds to integers of any width inside a string."),
    DataCommand::new("bitfield_ro", -2, bitfield::bitfield_ro)
        .flags(&[ReadOnly, Fast])
        .keys(READ)
        .summary("Reads integers of any width from a string."),
];

const SETBIT: Event = event("setbit");

/// A bit's position, given as a count of `unit` bits.
fn parse_offset(db: &Db, text: &[u8], unit: u32) -> Result<u64, Error> {
    let offset = parse_u64(text).and_then(|count| count.checked_mul(unit.into()));
    let in_range = |offset: &u64| *offset <= i64::MAX as u64 && offset / 8 < max_len(db) as u64;
    offset.filter(in_range).ok_or(Error::new("ERR bit offset is not an integer or out of range"))
}

fn getbit(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let offset = parse_offset(db, args.at(2), 1)?;
    reply.integer(u8::from(bits::get(db.get::<Str>(args.key(1))?.unwrap_or_default(), offset)));
    Ok(())
}

fn setbit(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let field = Field { offset: parse_offset(db, args.at(2), 1)?, width: 1 };
    let bit = parse_u64(args.at(3)).filter(|bit| *bit <= 1);
    let bit = bit.ok_or(Error::new("ERR bit is not an integer or out of range"))?;
    let value = db.get_for_write::<Str>(key)?.unwrap_or_default();
    let before = field.read(value);
    if before != bit || value.len() < field.bytes_needed() {
        db.upsert::<Str, _>(key, SETBIT, |value| {
            pad_to(value, field.bytes_needed());
            field.write(value, bit);
            Ok(Changed(()))
        })?;
    }
    reply.integer(before);
    Ok(())
}

/// The optional `start [end [BYTE | BIT]]` that ends `BITCOUNT` and `BITPOS`.
struct Span {
    start: i64,
    end: Option<i64>,
    in_bits: bool,
}

impl Span {
    fn parse(args: Args<'_>, index: usize) -> Result<Self, Error> {
        if args.len() > index + 3 {
            return Err(Error::SYNTAX);
        }
        let optional = |index| (index < args.len()).then(|| args.integer(index)).transpose();
        let start = optional(index)?.unwrap_or(0);
        let mut rest = args.rest(index + 2);
        let in_bits = rest.choice(&[("BYTE", false), ("BIT", true)]).unwrap_or(false);
        rest.finish()?;
        Ok(Self { start, end: optional(index + 1)?, in_bits })
    }

    fn bits_of(&self, value: &[u8]) -> Range<u64> {
        let unit = if self.in_bits { 1 } else { 8 };
        let units = clamp_range(self.start, self.end.unwrap_or(-1), value.len() as u64 * 8 / unit);
        units.start * unit..units.end * unit
    }
}

fn bitcount(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let span = Span::parse(args, 2)?;
    let value = db.get::<Str>(args.key(1))?.unwrap_or_default();
    let backwards = span.start < 0 && span.end.is_some_and(|end| end < span.start);
    reply.integer(if backwards { 0 } else { bits::count(value, span.bits_of(value)) });
    Ok(())
}

fn bitpos(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let wanted = match args.integer(2)? {
        bit @ (0 | 1) => bit == 1,
        _ => return Err(Error::new("ERR The bit argument must be 1 or 0.")),
    };
    let span = Span::parse(args, 3)?;
    let position = match db.get::<Str>(args.key(1))? {
        None => (!wanted).then_some(0),
        Some(value) => {
            let range = span.bits_of(value);
            // With no end given, the string counts as followed by zeros.
            let beyond = (!wanted && span.end.is_none() && !range.is_empty()).then_some(range.end);
            bits::position(value, range, wanted).or(beyond)
        }
    };
    reply.integer(position.map_or(-1, |position| position as i64));
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    And,
    Or,
    Xor,
    Not,
}

fn bitop(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    use Operator::*;
    let operator = args.rest(1).choice(&[("AND", And), ("OR", Or), ("XOR", Xor), ("NOT", Not)]);
    let operator = operator.ok_or(Error::SYNTAX)?;
    if operator == Not && args.len() != 4 {
        return Err(Error::new("ERR BITOP NOT must be called with a single source key."));
    }
    let mut len = 0;
    for key in args.keys(3) {
        len = len.max(db.get::<Str>(key)?.map_or(0, <[u8]>::len));
    }

    let mut result = vec![if matches!(operator, And | Not) { 0xff } else { 0 }; len];
    for key in args.keys(3) {
        let source = db.peek_as::<Str>(key)?.unwrap_or_default();
        let (covered, beyond) = result.split_at_mut(source.len());
        let pairs = covered.iter_mut().zip(source);
        match operator {
            And => {
                pairs.for_each(|(byte, other)| *byte &= other);
                beyond.fill(0);
            }
            Or => pairs.for_each(|(byte, other)| *byte |= other),
            Xor | Not => pairs.for_each(|(byte, other)| *byte ^= other),
        }
    }
    if result.is_empty() {
        db.remove(args.key(2), Event::DEL);
    } else {
        db.set(args.key(2), picket_keyspace::Value::String(result), Expiry::Never, SET);
    }
    reply.integer(len);
    Ok(())
}
