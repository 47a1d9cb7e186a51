//! Typed arguments of native functions, with the coercions and complaints of Lua's own library.

use std::borrow::Cow;
use std::io::Write;

use crate::vm::{Raise, Slot, Stack, Value};

/// The significant digits that Lua prints.
pub const LUA_PRECISION: usize = 14;

impl<'a> Value<'a> {
    pub fn type_name(self) -> &'static str {
        match self {
            Value::Nil => "nil",
            Value::Boolean(_) => "boolean",
            Value::Number(_) => "number",
            Value::String(_) => "string",
            Value::Table => "table",
            Value::Function => "function",
            Value::Thread => "thread",
            Value::Null => "userdata",
        }
    }

    /// A string, or a number as Lua prints it.
    pub fn to_text(self) -> Option<Cow<'a, [u8]>> {
        match self {
            Value::String(bytes) => Some(bytes.into()),
            Value::Number(number) => {
                let mut text = Vec::new();
                write_number(&mut text, number, LUA_PRECISION);
                Some(text.into())
            }
            _ => None,
        }
    }
}

impl<'frame> Stack<'frame> {
    fn mismatch(&self, slot: Slot, expected: &str) -> Raise {
        let found = if slot > self.argument_count() { "no value" } else { self.argument(slot).type_name() };
        Raise::argument(slot, format!("{expected} expected, got {found}"))
    }

    pub fn number_argument(&self, slot: Slot) -> Result<f64, Raise> {
        let number = (slot <= self.argument_count()).then(|| self.to_number(slot)).flatten();
        number.ok_or_else(|| self.mismatch(slot, "number"))
    }

    pub fn integer_argument(&self, slot: Slot) -> Result<i64, Raise> {
        Ok(self.number_argument(slot)? as i64)
    }

    pub fn optional_integer_argument(&self, slot: Slot) -> Result<Option<i64>, Raise> {
        (self.argument(slot) != Value::Nil).then(|| self.integer_argument(slot)).transpose()
    }

    pub fn text_argument(&self, slot: Slot) -> Result<Cow<'frame, [u8]>, Raise> {
        self.argument(slot).to_text().ok_or_else(|| self.mismatch(slot, "string"))
    }
}

/// Writes what C's `%.{precision}g` does.
pub fn write_number(out: &mut Vec<u8>, number: f64, precision: usize) {
    if number.is_sign_negative() {
        out.push(b'-');
    }
    let size = number.abs();
    if !size.is_finite() {
        return out.extend(if size.is_nan() { b"nan" } else { b"inf" });
    }
    if size.fract() == 0.0 && size < 10f64.powi(precision as i32) {
        return out.extend(itoa::Buffer::new().format(size as u64).bytes());
    }
    let scientific = format!("{size:.*e}", precision - 1);
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or_default();
    let exponent: i32 = exponent.parse().unwrap_or_default();
    if (-4..precision as i32).contains(&exponent) {
        let decimals = (precision as i32 - 1 - exponent) as usize;
        out.extend(without_trailing_zeros(&format!("{size:.decimals$}")).bytes());
    } else {
        write!(out, "{}e{exponent:+03}", without_trailing_zeros(mantissa)).expect("a vector takes any write");
    }
}

fn without_trailing_zeros(digits: &str) -> &str {
    if digits.contains('.') { digits.trim_end_matches('0').trim_end_matches('.') } else { digits }
}
