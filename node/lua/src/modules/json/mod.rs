//! `cjson`: JSON as lua-cjson reads and writes it, which is over bytes and looser than the standard.

mod decode;
mod encode;

use crate::arguments::LUA_PRECISION;
use crate::vm::{Native, Raise, Slot, Stack, Value};

const FUNCTIONS: &[(&str, Native)] = &[
    ("encode", encode::encode),
    ("decode", decode::decode),
    ("new", |stack| {
        open(stack);
        Ok(1)
    }),
    ("encode_sparse_array", |stack| configure(stack, &[CONVERT_SPARSE, SPARSE_RATIO, SPARSE_SAFE])),
    ("encode_max_depth", |stack| configure(stack, &[ENCODE_DEPTH])),
    ("decode_max_depth", |stack| configure(stack, &[DECODE_DEPTH])),
    ("encode_number_precision", |stack| configure(stack, &[PRECISION])),
    ("encode_keep_buffer", |stack| configure(stack, &[KEEP_BUFFER])),
    ("encode_invalid_numbers", |stack| configure(stack, &[ENCODE_INVALID])),
    ("decode_invalid_numbers", |stack| configure(stack, &[DECODE_INVALID])),
];

/// One option. Its value lives in a table that the functions of one module instance share.
#[derive(Clone, Copy)]
struct Setting {
    position: usize,
    default: usize,
    domain: Domain,
}

#[derive(Clone, Copy)]
enum Domain {
    Range(usize, usize),
    /// The value is a position in the list. The first two may also be given as false and true.
    Choice(&'static [&'static str]),
}

const SWITCH: Domain = Domain::Choice(&["off", "on"]);
const INT_MAX: usize = i32::MAX as usize;

const CONVERT_SPARSE: Setting = Setting { position: 1, default: 0, domain: SWITCH };
const SPARSE_RATIO: Setting = Setting { position: 2, default: 2, domain: Domain::Range(0, INT_MAX) };
const SPARSE_SAFE: Setting = Setting { position: 3, default: 10, domain: Domain::Range(0, INT_MAX) };
const ENCODE_DEPTH: Setting = Setting { position: 4, default: 1000, domain: Domain::Range(1, INT_MAX) };
const DECODE_DEPTH: Setting = Setting { position: 5, default: 1000, domain: Domain::Range(1, INT_MAX) };
const PRECISION: Setting =
    Setting { position: 6, default: LUA_PRECISION, domain: Domain::Range(1, LUA_PRECISION) };
/// Only ever a matter of speed, so the encoder ignores it.
const KEEP_BUFFER: Setting = Setting { position: 7, default: 1, domain: SWITCH };
const ENCODE_INVALID: Setting =
    Setting { position: 8, default: 0, domain: Domain::Choice(&["off", "on", "null"]) };
const DECODE_INVALID: Setting = Setting { position: 9, default: 1, domain: SWITCH };

impl Setting {
    fn get(self, stack: &mut Stack<'_>, settings: Slot) -> usize {
        let value = match stack.push_element(settings, self.position) {
            Value::Number(value) => value as usize,
            _ => self.default,
        };
        stack.pop(1);
        value
    }

    fn parse(self, stack: &Stack<'_>, slot: Slot) -> Result<usize, Raise> {
        match (self.domain, stack.argument(slot)) {
            (Domain::Range(low, high), _) => usize::try_from(stack.integer_argument(slot)?)
                .ok()
                .filter(|value| (low..=high).contains(value))
                .ok_or_else(|| Raise::argument(slot, format!("expected integer between {low} and {high}"))),
            (Domain::Choice(_), Value::Boolean(on)) => Ok(on.into()),
            (Domain::Choice(names), _) => {
                let given = stack.text_argument(slot)?;
                let given = String::from_utf8_lossy(&given);
                let choice = names.iter().position(|&name| name == given);
                choice.ok_or_else(|| Raise::argument(slot, format!("invalid option '{given}'")))
            }
        }
    }
}

/// Pushes a module instance with settings of its own.
pub fn open(stack: &mut Stack<'_>) -> Slot {
    let settings = stack.push_table(0, 0);
    let module = stack.push_table(0, FUNCTIONS.len() + 3);
    for &(name, function) in FUNCTIONS {
        stack.push_copy(settings);
        stack.push_bound_native(function);
        stack.set_field(module, name);
    }
    for (name, text) in [("_NAME", "cjson"), ("_VERSION", "2.1.0")] {
        stack.push_bytes(text.as_bytes());
        stack.set_field(module, name);
    }
    stack.push_null();
    stack.set_field(module, "null");
    module
}

/// Sets those of `options` that have an argument, and returns the value of each.
fn configure(stack: &mut Stack<'_>, options: &[Setting]) -> Result<usize, Raise> {
    if stack.argument_count() > options.len() {
        return Err(Raise::argument(options.len() + 1, "found too many arguments"));
    }
    let settings = stack.push_bound_value();
    for (slot, option) in (1..).zip(options) {
        if stack.argument(slot) != Value::Nil {
            stack.push_number(option.parse(stack, slot)? as f64);
            stack.set_element(settings, option.position);
        }
        match (option.domain, option.get(stack, settings)) {
            (Domain::Range(..), value) => stack.push_number(value as f64),
            (Domain::Choice(_), value @ (0 | 1)) => stack.push_boolean(value == 1),
            (Domain::Choice(names), value) => stack.push_bytes(names[value].as_bytes()),
        }
    }
    Ok(options.len())
}

fn expect_one_argument(stack: &Stack<'_>) -> Result<(), Raise> {
    if stack.argument_count() == 1 { Ok(()) } else { Err(Raise::argument(1, "expected 1 argument")) }
}
