//! A command's reply, as a Lua value.

use picket_proto::number::parse_i64;

use super::{FROM_COMMAND, push_tagged};
use crate::modules::MAX_NESTING;
use crate::vm::{Raise, Stack};

const MALFORMED: Raise = Raise::Bare("the command's reply cannot be given to a script");

/// Pushes the reply at the start of `input`, and moves `input` past it.
pub fn push_reply(stack: &mut Stack<'_>, input: &mut &[u8], depth: usize) -> Result<(), Raise> {
    if depth > MAX_NESTING {
        return Err(MALFORMED);
    }
    stack.reserve(5)?;
    stack.check_memory()?;
    let end = input.iter().position(|&byte| byte == b'\r').ok_or(MALFORMED)?;
    let (&kind, line) = take_line(input, end)?.split_first().ok_or(MALFORMED)?;
    let length = || parse_i64(line).and_then(|length| usize::try_from(length).ok()).ok_or(MALFORMED);
    let number = || str::from_utf8(line).ok().and_then(|text| text.parse().ok()).ok_or(MALFORMED);
    match kind {
        b'$' | b'*' if line == b"-1" => stack.push_boolean(false),
        b'$' => stack.push_bytes(take_line(input, length()?)?),
        b':' => stack.push_number(parse_i64(line).map_or_else(number, |integer| Ok(integer as f64))?),
        b'_' => stack.push_nil(),
        b'#' => stack.push_boolean(line == b"t"),
        b'+' => _ = push_tagged(stack, "ok", line),
        b'(' => _ = push_tagged(stack, "big_number", line),
        b'-' => {
            let error = push_tagged(stack, "err", line);
            stack.push_boolean(true);
            stack.set_field(error, FROM_COMMAND);
        }
        b',' => {
            let outer = stack.push_table(0, 1);
            stack.push_number(number()?);
            stack.set_field(outer, "double");
        }
        b'=' => {
            let (format, text) = take_line(input, length()?)?.split_at_checked(4).ok_or(MALFORMED)?;
            let outer = stack.push_table(0, 1);
            let inner = push_tagged(stack, "string", text);
            stack.push_bytes(&format[..3]);
            stack.set_field(inner, "format");
            stack.set_field(outer, "verbatim_string");
        }
        b'*' | b'>' => {
            let array = stack.push_table(length()?, 0);
            for position in 1..=length()? {
                push_reply(stack, input, depth + 1)?;
                stack.set_element(array, position);
            }
        }
        b'%' | b'~' | b'|' => {
            let outer = stack.push_table(0, 1);
            let inner = stack.push_table(0, length()?);
            for _ in 0..length()? {
                push_reply(stack, input, depth + 1)?;
                if kind == b'~' {
                    stack.push_boolean(true)
                } else {
                    push_reply(stack, input, depth + 1)?
                }
                stack.set_entry(inner)?;
            }
            stack.set_field(outer, if kind == b'~' { "set" } else { "map" });
            // Scripts do not see attributes, only the reply that follows them.
            if kind == b'|' {
                stack.pop(1);
                push_reply(stack, input, depth + 1)?;
            }
        }
        _ => return Err(MALFORMED),
    }
    Ok(())
}

/// Takes `length` bytes and the line end after them.
fn take_line<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8], Raise> {
    Ok(&input.split_off(..length + 2).ok_or(MALFORMED)?[..length])
}
