//! Between replies and Lua values. A reply type that Lua lacks is a table with one telling field.

mod from_lua;
mod to_lua;

pub use from_lua::write_result;
pub use to_lua::push_reply;

use crate::Failure;
use crate::vm::{Raise, Slot, Stack, Value};

pub const OUT_OF_MEMORY: &str = "ERR not enough memory";

/// Marks an error table that holds a command's reply.
const FROM_COMMAND: &str = "ignore_error_stats_update";

/// Pushes `{[field] = text}`.
pub fn push_tagged(stack: &mut Stack<'_>, field: &str, text: &[u8]) -> Slot {
    let table = stack.push_table(0, 1);
    stack.push_bytes(text);
    stack.set_field(table, field);
    table
}

/// Raises an error table. `text` starts with its code.
pub fn throw(stack: &mut Stack<'_>, text: &str) -> Raise {
    push_tagged(stack, "err", text.as_bytes());
    Raise::Pushed
}

/// `None` unless the table is an error table.
pub fn read_error(stack: &mut Stack<'_>, table: Slot) -> Option<Failure> {
    let text = match stack.push_field(table, "err") {
        Value::String(text) => Some(String::from_utf8_lossy(text).into_owned()),
        _ => None,
    };
    stack.pop(1);
    let text = text?;
    let from_command = stack.push_field(table, FROM_COMMAND) == Value::Boolean(true);
    stack.pop(1);
    Some(Failure { text, from_command })
}
