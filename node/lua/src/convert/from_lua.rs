//! A script's result, as a reply.

use picket_proto::resp::{Protocol, Reply};

use super::{OUT_OF_MEMORY, read_error};
use crate::Failure;
use crate::modules::MAX_NESTING;
use crate::vm::{Slot, Stack, Value};

/// Writes the value on top of the stack, unless it is an error.
pub fn write_result(stack: &mut Stack<'_>, reply: &mut Reply<'_>) -> Result<(), Failure> {
    let (result, start) = (stack.top(), reply.position());
    if stack.last() == Value::Table
        && let Some(failure) = read_error(stack, result)
    {
        return Err(failure);
    }
    let mut writer = Writer { limit: start + stack.memory_limit(), reply, max_depth: MAX_NESTING };
    writer.value(stack, result, 0).map_err(|TooLarge| {
        reply.rewind(start);
        OUT_OF_MEMORY.into()
    })
}

/// Tables that share their parts can stand for a reply far larger than themselves.
struct TooLarge;

struct Writer<'a, 'out> {
    reply: &'a mut Reply<'out>,
    limit: usize,
    max_depth: usize,
}

impl Writer<'_, '_> {
    fn value(&mut self, stack: &mut Stack<'_>, slot: Slot, depth: usize) -> Result<(), TooLarge> {
        match (stack.get(slot), stack.session().protocol.get()) {
            (Value::String(bytes), _) => self.reply.bulk(bytes),
            (Value::Number(number), _) => {
                let fits = (i64::MIN as f64..i64::MAX as f64).contains(&number);
                self.reply.integer(if fits { number as i64 } else { i64::MIN });
            }
            (Value::Boolean(true), Protocol::Resp2) => self.reply.integer(1),
            (Value::Boolean(value), Protocol::Resp3) => self.reply.boolean(value),
            (Value::Table, _) => {
                if depth >= self.max_depth || stack.reserve(6).is_err() {
                    // Probably a cycle. Following its other branches would take for ever.
                    self.max_depth = 0;
                    self.reply.error("ERR reached lua stack limit");
                } else {
                    let top = stack.top();
                    self.table(stack, slot, depth + 1)?;
                    stack.truncate(top);
                }
            }
            _ => self.reply.null(),
        }
        if self.reply.position() > self.limit { Err(TooLarge) } else { Ok(()) }
    }

    fn table(&mut self, stack: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), TooLarge> {
        for field in ["err", "ok", "double", "big_number", "verbatim_string", "map", "set"] {
            if stack.push_field(table, field) != Value::Nil && self.tagged(stack, field, depth)? {
                return Ok(());
            }
            stack.pop(1);
        }
        let (header, mut length) = (self.reply.defer(), 0);
        while stack.push_element(table, length + 1) != Value::Nil {
            self.value(stack, stack.top(), depth)?;
            stack.pop(1);
            length += 1;
        }
        self.reply.finish_array(header, length);
        Ok(())
    }

    /// Writes the field on top of the stack, if it has the type that goes with its name.
    fn tagged(&mut self, stack: &mut Stack<'_>, field: &str, depth: usize) -> Result<bool, TooLarge> {
        let inner = stack.top();
        match (field, stack.last()) {
            ("err", Value::String(text)) => self.reply.error(text),
            ("ok", Value::String(text)) => self.reply.simple(text),
            ("double", Value::Number(number)) => self.reply.double(number),
            ("big_number", Value::String(digits)) => {
                let on_one_line =
                    digits.iter().map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
                self.reply.big_number(on_one_line.collect::<Vec<u8>>());
            }
            ("verbatim_string", Value::Table) => return Ok(self.verbatim(stack, inner)),
            ("map" | "set", Value::Table) => {
                let (header, mut length) = (self.reply.defer(), 0);
                stack.for_each_entry(inner, |stack, key, value| {
                    length += 1;
                    self.value(stack, key, depth)?;
                    if field == "map" { self.value(stack, value, depth) } else { Ok(()) }
                })?;
                match field {
                    "map" => self.reply.finish_map(header, length),
                    _ => self.reply.finish_set(header, length),
                }
            }
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn verbatim(&mut self, stack: &mut Stack<'_>, table: Slot) -> bool {
        stack.push_field(table, "format");
        stack.push_field(table, "string");
        let (Value::String(format), Value::String(text)) = (stack.get(table + 1), stack.last()) else {
            stack.pop(2);
            return false;
        };
        self.reply.verbatim([0, 1, 2].map(|index| format.get(index).copied().unwrap_or(b' ')), text);
        true
    }
}
