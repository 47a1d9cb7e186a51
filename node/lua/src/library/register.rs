//! `redis.register_function`.

use std::collections::btree_map::Entry;

use crate::convert::throw;
use crate::vm::{Anchor, Raise, Slot, Stack, Value};
use crate::{ScriptFlags, shebang};

pub struct Registration {
    pub name: String,
    pub callback: Anchor,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
}

/// Registrations live outside Lua's heap, so its limit does not cover them.
const MAX_FUNCTIONS: usize = 10_000;
const MAX_TEXT_BYTES: usize = 16 * 1024;

#[derive(Default)]
struct Request {
    name: Vec<u8>,
    callback: Slot,
    description: Option<Vec<u8>>,
    flags: ScriptFlags,
}

pub fn register_function(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    register(stack).map(|()| 0).map_err(|text| throw(stack, text))
}

fn register(stack: &mut Stack<'_>) -> Result<(), &'static str> {
    let mut loading = stack.session().loading.borrow_mut();
    let loading =
        loading.as_mut().ok_or("ERR server.register_function can only be called on FUNCTION LOAD command")?;
    let Request { name, callback, description, flags } = match stack.argument_count() {
        1 => read_named(stack)?,
        2 => read_positional(stack)?,
        _ => return Err("ERR wrong number of arguments to server.register_function"),
    };
    if loading.registrations.len() >= MAX_FUNCTIONS {
        return Err("ERR A library may have at most 10000 functions");
    }
    if name.len() + description.as_ref().map_or(0, Vec::len) > MAX_TEXT_BYTES {
        return Err("ERR A function's name and description may take at most 16 KiB");
    }
    let name = shebang::check_name(&name)?;
    let Entry::Vacant(entry) = loading.registrations.entry(name.to_ascii_lowercase()) else {
        return Err("ERR Function already exists in the library");
    };
    stack.push_copy(callback);
    entry.insert(Registration { name, callback: stack.anchor(), description, flags });
    Ok(())
}

fn read_positional(stack: &Stack<'_>) -> Result<Request, &'static str> {
    let name = stack
        .argument(1)
        .to_text()
        .ok_or("ERR first argument to server.register_function must be a string")?;
    if stack.argument(2) != Value::Function {
        return Err("ERR second argument to server.register_function must be a function");
    }
    Ok(Request { name: name.into_owned(), callback: 2, ..Request::default() })
}

fn read_named(stack: &mut Stack<'_>) -> Result<Request, &'static str> {
    if stack.argument(1) != Value::Table {
        return Err(
            "ERR calling server.register_function with a single argument is only applicable to Lua table \
                    (representing named arguments).",
        );
    }
    let (mut name, mut request) = (None, Request::default());
    stack.for_each_entry(1, |stack, key, value| {
        let key = stack.get(key).to_text();
        let key = key.ok_or("ERR named argument key given to server.register_function is not a string")?;
        let text = |complaint| stack.get(value).to_text().map(Vec::from).ok_or(complaint);
        match (&key.to_ascii_lowercase()[..], stack.get(value)) {
            (b"function_name", _) => {
                name = Some(text("ERR function_name argument given to server.register_function must be a string")?);
            }
            (b"description", _) => {
                let complaint = "ERR description argument given to server.register_function must be a string";
                request.description = Some(text(complaint)?);
            }
            (b"callback", Value::Function) => {}
            (b"callback", _) => return Err("ERR callback argument given to server.register_function must be a function"),
            (b"flags", Value::Table) => request.flags = read_flags(stack, value).ok_or("ERR unknown flag given")?,
            (b"flags", _) => {
                return Err("ERR flags argument to server.register_function must be a table representing function flags");
            }
            _ => return Err("ERR unknown argument given to server.register_function"),
        }
        Ok(())
    })?;
    let name = name.ok_or("ERR server.register_function must get a function name argument")?;
    if stack.push_field(1, "callback") != Value::Function {
        return Err("ERR server.register_function must get a callback argument");
    }
    Ok(Request { name, callback: stack.top(), ..request })
}

fn read_flags(stack: &mut Stack<'_>, list: Slot) -> Option<ScriptFlags> {
    let mut flags = ScriptFlags::default();
    for position in 1..=stack.length(list) {
        flags = flags.with_named(&stack.push_element(list, position).to_text()?)?;
        stack.pop(1);
    }
    Some(flags)
}
