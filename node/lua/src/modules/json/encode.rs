use super::{CONVERT_SPARSE, ENCODE_DEPTH, ENCODE_INVALID, PRECISION, SPARSE_RATIO, SPARSE_SAFE};
use crate::arguments::write_number;
use crate::modules::MAX_NESTING;
use crate::vm::{Raise, Slot, Stack, Value};

pub fn encode(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    super::expect_one_argument(stack)?;
    let settings = stack.push_bound_value();
    let mut encoder = Encoder {
        out: Vec::with_capacity(256),
        settings,
        max_depth: ENCODE_DEPTH.get(stack, settings).min(MAX_NESTING),
        precision: PRECISION.get(stack, settings),
    };
    encoder.value(stack, 1, 0)?;
    stack.push_bytes(&encoder.out);
    Ok(1)
}

struct Encoder {
    out: Vec<u8>,
    settings: Slot,
    max_depth: usize,
    precision: usize,
}

fn cannot_serialise(value: Value<'_>, reason: &str) -> Raise {
    Raise::message(format!("Cannot serialise {}: {reason}", value.type_name()))
}

impl Encoder {
    fn value(&mut self, stack: &mut Stack<'_>, slot: Slot, depth: usize) -> Result<(), Raise> {
        match stack.get(slot) {
            Value::Nil | Value::Null => self.out.extend(b"null"),
            Value::Boolean(true) => self.out.extend(b"true"),
            Value::Boolean(false) => self.out.extend(b"false"),
            Value::Number(number) => self.number(stack, number)?,
            Value::String(text) => self.string(text, stack.memory_limit())?,
            Value::Table => self.table(stack, slot, depth + 1)?,
            other => return Err(cannot_serialise(other, "type not supported")),
        }
        if self.out.len() > stack.memory_limit() { Err(Raise::OUT_OF_MEMORY) } else { Ok(()) }
    }

    fn number(&mut self, stack: &mut Stack<'_>, number: f64) -> Result<(), Raise> {
        match (!number.is_finite()).then(|| ENCODE_INVALID.get(stack, self.settings)) {
            Some(0) => return Err(cannot_serialise(Value::Number(number), "must not be NaN or Inf")),
            Some(1) if number.is_nan() => self.out.extend(b"nan"),
            Some(1) | None => write_number(&mut self.out, number, self.precision),
            Some(_) => self.out.extend(b"null"),
        }
        Ok(())
    }

    fn string(&mut self, mut text: &[u8], memory_limit: usize) -> Result<(), Raise> {
        self.out.push(b'"');
        while let Some(plain) =
            text.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'\\' | b'/' | 0x7f))
        {
            self.out.extend(&text[..plain]);
            self.out.push(b'\\');
            match text[plain] {
                0x08 => self.out.push(b'b'),
                b'\t' => self.out.push(b't'),
                b'\n' => self.out.push(b'n'),
                0x0c => self.out.push(b'f'),
                b'\r' => self.out.push(b'r'),
                byte @ (b'"' | b'\\' | b'/') => self.out.push(byte),
                byte => self.out.extend(format!("u{byte:04x}").bytes()),
            }
            if self.out.len() > memory_limit {
                return Err(Raise::OUT_OF_MEMORY);
            }
            text = &text[plain + 1..];
        }
        self.out.extend(text);
        self.out.push(b'"');
        Ok(())
    }

    fn table(&mut self, stack: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        if depth > self.max_depth {
            return Err(Raise::message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        stack.reserve(4)?;
        let Some(length) = self.array_length(stack, table)? else { return self.object(stack, table, depth) };
        for position in 1..=length {
            self.out.push(if position == 1 { b'[' } else { b',' });
            stack.push_element(table, position);
            self.value(stack, stack.top(), depth)?;
            stack.pop(1);
        }
        self.out.push(b']');
        Ok(())
    }

    /// The highest key, if the table is to be written as an array. An empty table is an object.
    fn array_length(&self, stack: &mut Stack<'_>, table: Slot) -> Result<Option<usize>, Raise> {
        let (mut entries, mut highest) = (0, 0);
        let positions_only = stack.for_each_entry(table, |stack, key, _| match stack.get(key) {
            Value::Number(key) if key >= 1.0 && key.fract() == 0.0 => {
                entries += 1;
                highest = highest.max(key as usize);
                Ok(())
            }
            _ => Err(()),
        });
        if positions_only.is_err() || entries == 0 {
            return Ok(None);
        }
        if highest > entries {
            let ratio = SPARSE_RATIO.get(stack, self.settings);
            if ratio > 0 && highest > entries * ratio && highest > SPARSE_SAFE.get(stack, self.settings) {
                return match CONVERT_SPARSE.get(stack, self.settings) {
                    0 => Err(cannot_serialise(Value::Table, "excessively sparse array")),
                    _ => Ok(None),
                };
            }
        }
        Ok(Some(highest))
    }

    fn object(&mut self, stack: &mut Stack<'_>, table: Slot, depth: usize) -> Result<(), Raise> {
        self.out.push(b'{');
        let start = self.out.len();
        stack.for_each_entry(table, |stack, key, value| {
            if self.out.len() > start {
                self.out.push(b',');
            }
            match stack.get(key) {
                Value::String(name) => self.string(name, stack.memory_limit())?,
                Value::Number(number) => {
                    self.out.push(b'"');
                    self.number(stack, number)?;
                    self.out.push(b'"');
                }
                other => return Err(cannot_serialise(other, "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(stack, value, depth)
        })?;
        self.out.push(b'}');
        Ok(())
    }
}
