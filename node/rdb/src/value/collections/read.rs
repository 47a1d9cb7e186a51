use picket_keyspace::{End, Hash, Limits, List, Members, Set, SortedSet, Value};
use picket_proto::number::parse_f64;

use super::NO_DEADLINE;
use crate::error::{Cause, Result, ensure};
use crate::format::{Version, tag};
use crate::input::Input;
use crate::packed::{Element, Elements, Packing};

const REPEATED: &str = "a collection holds the same member twice";
const BAD_SCORE: &str = "a score is not a number";
const BAD_DEADLINE: Cause = Cause::Malformed("a field's expiry is out of range");

pub fn read(input: &mut Input<'_>, tag: u8, version: Version, limits: &Limits) -> Result<Value> {
    use Packing::{Intset, Listpack, Ziplist, Zipmap};
    match tag {
        tag::LIST | tag::LIST_ZIPLIST | tag::LIST_OF_ZIPLISTS | tag::LIST_OF_LISTPACKS => {
            list(input, tag, limits)
        }
        tag::SET => set(input, limits),
        tag::SET_INTSET => packed_set(packed(input, Intset)?, limits),
        tag::SET_LISTPACK => packed_set(packed(input, Listpack)?, limits),
        tag::ZSET => sorted_set(input, |input| input.array().map(f64::from_le_bytes), limits),
        tag::ZSET_TEXT_SCORES => sorted_set(input, text_score, limits),
        tag::ZSET_ZIPLIST => packed_sorted_set(packed(input, Ziplist)?, limits),
        tag::ZSET_LISTPACK => packed_sorted_set(packed(input, Listpack)?, limits),
        tag::HASH => hash(input, Deadlines::None, limits),
        tag::HASH_ZIPMAP => packed_hash(packed(input, Zipmap)?, false, limits),
        tag::HASH_ZIPLIST => packed_hash(packed(input, Ziplist)?, false, limits),
        tag::HASH_LISTPACK => packed_hash(packed(input, Listpack)?, false, limits),
        tag::HASH_EXPIRING_VALKEY if version == Version::VALKEY_80 => hash(input, Deadlines::Last, limits),
        _ if version != Version::REDIS_12 => Err(Cause::UnknownType(tag)),
        tag::HASH_EXPIRING_DRAFT => hash(input, Deadlines::First { earliest: 1 }, limits),
        tag::HASH_EXPIRING_LISTPACK_DRAFT => packed_hash(packed(input, Listpack)?, true, limits),
        tag::HASH_EXPIRING => {
            let earliest = input.time_ms()?;
            hash(input, Deadlines::First { earliest }, limits)
        }
        tag::HASH_EXPIRING_LISTPACK => {
            let _earliest = input.time_ms()?;
            packed_hash(packed(input, Listpack)?, true, limits)
        }
        _ => Err(Cause::UnknownType(tag)),
    }
}

fn packed<'a>(input: &'a mut Input<'_>, packing: Packing) -> Result<Elements<'a>> {
    Elements::new(packing, input.string()?)
}

fn list(input: &mut Input<'_>, tag: u8, limits: &Limits) -> Result<Value> {
    let (mut list, mut digits) = (List::default(), itoa::Buffer::new());
    let nodes = if tag == tag::LIST_ZIPLIST { 1 } else { input.number()? };
    for _ in 0..nodes {
        let packing = match tag {
            tag::LIST => None,
            tag::LIST_OF_LISTPACKS => match input.number()? {
                1 => None,
                2 => Some(Packing::Listpack),
                _ => return Err(Cause::Malformed("unknown kind of list node")),
            },
            _ => Some(Packing::Ziplist),
        };
        let Some(packing) = packing else {
            list.push(End::Back, input.string()?, limits);
            continue;
        };
        let mut elements = packed(input, packing)?;
        while let Some(element) = elements.next()? {
            list.push(End::Back, element.text(&mut digits), limits);
        }
    }
    Ok(Value::List(list))
}

fn set(input: &mut Input<'_>, limits: &Limits) -> Result<Value> {
    let (mut set, len) = (Set::default(), input.number()?);
    for _ in 0..len {
        set.insert(input.string()?, limits);
    }
    ensure(set.len() as u64 == len, REPEATED).map(|()| Value::Set(set))
}

fn packed_set(mut elements: Elements<'_>, limits: &Limits) -> Result<Value> {
    let (mut set, mut len) = (Set::default(), 0);
    while let Some(member) = elements.next()? {
        set.insert(member.text(&mut itoa::Buffer::new()), limits);
        len += 1;
    }
    ensure(set.len() == len, REPEATED).map(|()| Value::Set(set))
}

fn text_score(input: &mut Input<'_>) -> Result<f64> {
    match input.byte()? {
        253 => Ok(f64::NAN),
        254 => Ok(f64::INFINITY),
        255 => Ok(f64::NEG_INFINITY),
        len => parse_f64(input.take(len.into())?).ok_or(Cause::Malformed(BAD_SCORE)),
    }
}

fn sorted_set(
    input: &mut Input<'_>,
    score: fn(&mut Input<'_>) -> Result<f64>,
    limits: &Limits,
) -> Result<Value> {
    let (mut set, len, mut member) = (SortedSet::default(), input.number()?, Vec::new());
    for _ in 0..len {
        input.string_into(&mut member)?;
        let score = score(input)?;
        ensure(!score.is_nan(), BAD_SCORE)?;
        set.insert(&member, score, limits);
    }
    ensure(set.len() as u64 == len, REPEATED).map(|()| Value::SortedSet(set))
}

fn packed_sorted_set(mut elements: Elements<'_>, limits: &Limits) -> Result<Value> {
    let (mut set, mut len) = (SortedSet::default(), 0);
    while let Some(member) = elements.next()? {
        let score = match elements.required()? {
            Element::Integer(score) => score as f64,
            Element::Bytes(text) => parse_f64(text).ok_or(Cause::Malformed(BAD_SCORE))?,
        };
        set.insert(member.text(&mut itoa::Buffer::new()), score, limits);
        len += 1;
    }
    ensure(set.len() == len, REPEATED).map(|()| Value::SortedSet(set))
}

/// Where a plain hash keeps each field's expiry.
#[derive(Clone, Copy)]
enum Deadlines {
    None,
    /// Zero for none, else one more than the time after `earliest`.
    First {
        earliest: i64,
    },
    Last,
}

fn deadline(time_ms: Option<i64>) -> Result<u64> {
    time_ms.and_then(|time_ms| time_ms.try_into().ok()).ok_or(BAD_DEADLINE)
}

fn hash(input: &mut Input<'_>, deadlines: Deadlines, limits: &Limits) -> Result<Value> {
    let (mut hash, len) = (Hash::default(), input.number()?);
    let (mut name, mut value) = (Vec::new(), Vec::new());
    for _ in 0..len {
        let mut expires_at = None;
        if let Deadlines::First { earliest } = deadlines
            && let Some(delay) = input.number()?.checked_sub(1)
        {
            expires_at = Some(deadline(earliest.checked_add_unsigned(delay))?);
        }
        input.string_into(&mut name)?;
        if let Deadlines::Last = deadlines {
            input.string_into(&mut value)?;
            let time_ms = input.time_ms()?;
            expires_at = (time_ms != NO_DEADLINE).then(|| deadline(Some(time_ms))).transpose()?;
            hash.insert(&name, &value, expires_at, limits);
        } else {
            hash.insert(&name, input.string()?, expires_at, limits);
        }
    }
    ensure(hash.len() as u64 == len, REPEATED).map(|()| Value::Hash(hash))
}

fn packed_hash(mut elements: Elements<'_>, has_deadlines: bool, limits: &Limits) -> Result<Value> {
    let (mut hash, mut len) = (Hash::default(), 0);
    let (mut name_digits, mut value_digits) = (itoa::Buffer::new(), itoa::Buffer::new());
    while let Some(name) = elements.next()? {
        let value = elements.required()?;
        let time_ms = if has_deadlines { elements.required()?.integer()? } else { 0 };
        let expires_at = (time_ms != 0).then(|| deadline(Some(time_ms))).transpose()?;
        hash.insert(name.text(&mut name_digits), value.text(&mut value_digits), expires_at, limits);
        len += 1;
    }
    ensure(hash.len() == len, REPEATED).map(|()| Value::Hash(hash))
}
