//! `cmsgpack`: MessagePack.

use rmp::Marker;
use rmp::encode::{self, ByteBuf};

use super::MAX_NESTING;
use crate::vm::{Native, Raise, Slot, Stack, Value};

pub const FUNCTIONS: &[(&str, Native)] = &[
    ("pack", pack),
    ("unpack", |stack| unpack(stack, 0, 0)),
    ("unpack_one", |stack| unpack(stack, 1, stack.optional_integer_argument(2)?.unwrap_or(0))),
    ("unpack_limit", |stack| {
        unpack(stack, stack.integer_argument(2)?, stack.optional_integer_argument(3)?.unwrap_or(0))
    }),
];

/// Tables deeper than this are packed as nil, which is also what ends a cycle.
const MAX_PACKED_NESTING: usize = 16;

fn pack(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    if stack.argument_count() == 0 {
        return Err(Raise::argument(0, "MessagePack pack needs input."));
    }
    let mut out = ByteBuf::new();
    for slot in 1..=stack.argument_count() {
        pack_value(stack, slot, 0, &mut out)?;
    }
    stack.push_bytes(out.as_slice());
    Ok(1)
}

// Writing to a `ByteBuf` cannot fail, so the results below carry nothing.
fn pack_value(stack: &mut Stack<'_>, slot: Slot, depth: usize, out: &mut ByteBuf) -> Result<(), Raise> {
    if out.as_slice().len() > stack.memory_limit() {
        return Err(Raise::OUT_OF_MEMORY);
    }
    match stack.get(slot) {
        Value::Boolean(value) => _ = encode::write_bool(out, value),
        Value::Number(number)
            if number.fract() == 0.0 && (i64::MIN as f64..i64::MAX as f64).contains(&number) =>
        {
            _ = encode::write_sint(out, number as i64);
        }
        Value::Number(number) if f64::from(number as f32) == number => {
            _ = encode::write_f32(out, number as f32)
        }
        Value::Number(number) => _ = encode::write_f64(out, number),
        Value::String(bytes) => {
            _ = encode::write_str_len(out, bytes.len() as u32);
            out.as_mut_vec().extend(bytes);
        }
        Value::Table if depth < MAX_PACKED_NESTING => pack_table(stack, slot, depth + 1, out)?,
        _ => _ = encode::write_nil(out),
    }
    Ok(())
}

fn pack_table(stack: &mut Stack<'_>, table: Slot, depth: usize, out: &mut ByteBuf) -> Result<(), Raise> {
    stack.reserve(3)?;
    let (mut entries, mut highest) = (0, 0.0f64);
    stack.for_each_entry(table, |stack, key, _| {
        entries += 1;
        highest = match stack.get(key) {
            Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => highest.max(key),
            _ => f64::INFINITY,
        };
        Ok::<(), Raise>(())
    })?;
    if highest != f64::from(entries) {
        _ = encode::write_map_len(out, entries);
        return stack.for_each_entry(table, |stack, key, value| {
            pack_value(stack, key, depth, out)?;
            pack_value(stack, value, depth, out)
        });
    }
    _ = encode::write_array_len(out, entries);
    for position in 1..=entries as usize {
        stack.push_element(table, position);
        pack_value(stack, stack.top(), depth, out)?;
        stack.pop(1);
    }
    Ok(())
}

/// With neither a limit nor an offset, returns every value. Otherwise returns where the next value starts
/// (-1 at the end), then up to `limit` values.
fn unpack(stack: &mut Stack<'_>, limit: i64, offset: i64) -> Result<usize, Raise> {
    let packed = stack.text_argument(1)?;
    if limit < 0 || offset < 0 {
        let complaint = format!("Invalid request to unpack with offset of {offset} and limit of {limit}.");
        return Err(Raise::message(complaint));
    }
    let mut rest = packed.get(offset as usize..).ok_or_else(|| {
        Raise::message(format!("Start offset {offset} greater than input length {}.", packed.len()))
    })?;
    let everything = limit == 0 && offset == 0;
    let mut values = 0;
    while !rest.is_empty() && (everything || values < limit as usize) {
        unpack_value(stack, &mut rest, 0)?;
        values += 1;
    }
    if everything {
        return Ok(values);
    }
    stack.reserve(values + 1)?;
    stack.push_number(if rest.is_empty() { -1.0 } else { (packed.len() - rest.len()) as f64 });
    for value in 1..=values {
        stack.push_copy(stack.argument_count() + value);
    }
    Ok(values + 1)
}

fn take<'a>(rest: &mut &'a [u8], length: usize) -> Result<&'a [u8], Raise> {
    rest.split_off(..length).ok_or(Raise::message("Missing bytes in input."))
}

fn unsigned(rest: &mut &[u8], width: usize) -> Result<u64, Raise> {
    Ok(take(rest, width)?.iter().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

/// What a marker and the bytes after it announce.
enum Item {
    Nil,
    Boolean(bool),
    Number(f64),
    String(u64),
    Array(u64),
    Map(u64),
}

fn read_item(rest: &mut &[u8]) -> Result<Item, Raise> {
    Ok(match Marker::from_u8(unsigned(rest, 1)? as u8) {
        Marker::Null => Item::Nil,
        Marker::True => Item::Boolean(true),
        Marker::False => Item::Boolean(false),
        Marker::FixPos(number) => Item::Number(number.into()),
        Marker::FixNeg(number) => Item::Number(number.into()),
        Marker::U8 => Item::Number(unsigned(rest, 1)? as f64),
        Marker::U16 => Item::Number(unsigned(rest, 2)? as f64),
        Marker::U32 => Item::Number(unsigned(rest, 4)? as f64),
        Marker::U64 => Item::Number(unsigned(rest, 8)? as f64),
        Marker::I8 => Item::Number((unsigned(rest, 1)? as i8).into()),
        Marker::I16 => Item::Number((unsigned(rest, 2)? as i16).into()),
        Marker::I32 => Item::Number((unsigned(rest, 4)? as i32).into()),
        Marker::I64 => Item::Number(unsigned(rest, 8)? as i64 as f64),
        Marker::F32 => Item::Number(f32::from_bits(unsigned(rest, 4)? as u32).into()),
        Marker::F64 => Item::Number(f64::from_bits(unsigned(rest, 8)?)),
        Marker::FixStr(length) => Item::String(length.into()),
        Marker::Str8 => Item::String(unsigned(rest, 1)?),
        Marker::Str16 => Item::String(unsigned(rest, 2)?),
        Marker::Str32 => Item::String(unsigned(rest, 4)?),
        Marker::FixArray(length) => Item::Array(length.into()),
        Marker::Array16 => Item::Array(unsigned(rest, 2)?),
        Marker::Array32 => Item::Array(unsigned(rest, 4)?),
        Marker::FixMap(length) => Item::Map(length.into()),
        Marker::Map16 => Item::Map(unsigned(rest, 2)?),
        Marker::Map32 => Item::Map(unsigned(rest, 4)?),
        _ => return Err(Raise::message("Bad data format in input.")),
    })
}

fn unpack_value(stack: &mut Stack<'_>, rest: &mut &[u8], depth: usize) -> Result<(), Raise> {
    if depth > MAX_NESTING {
        return Err(Raise::message(format!("Input is nested more than {MAX_NESTING} deep.")));
    }
    stack.reserve(1)?;
    stack.check_memory()?;
    match read_item(rest)? {
        Item::Nil => stack.push_nil(),
        Item::Boolean(value) => stack.push_boolean(value),
        Item::Number(number) => stack.push_number(number),
        Item::String(length) => stack.push_bytes(take(rest, length as usize)?),
        Item::Array(length) => {
            let table = stack.push_table(length as usize, 0);
            for position in 1..=length as usize {
                unpack_value(stack, rest, depth + 1)?;
                stack.set_element(table, position);
            }
        }
        Item::Map(length) => {
            let table = stack.push_table(0, 0);
            for _ in 0..length {
                unpack_value(stack, rest, depth + 1)?;
                unpack_value(stack, rest, depth + 1)?;
                stack.set_entry(table)?;
            }
        }
    }
    Ok(())
}
