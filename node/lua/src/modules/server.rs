//! `redis`, also called `server`: a script's way to the data.

use std::sync::Once;

use picket_proto::number::format_f64;
use picket_proto::resp::{Protocol, Reply, Span};
use picket_proto::{REDIS_VERSION, VERSION};

use crate::convert::{OUT_OF_MEMORY, push_reply, push_tagged, throw};
use crate::sandbox::{push_module, set_functions};
use crate::vm::{Native, Raise, Slot, Stack, Value};
use crate::{Invocation, library, sha1_hex};

const FUNCTIONS: &[(&str, Native)] = &[
    ("call", |stack| if call(stack)? { Ok(1) } else { Err(Raise::Pushed) }),
    ("pcall", |stack| call(stack).map(|_| 1)),
    ("setresp", setresp),
    ("set_repl", set_repl),
    ("acl_check_cmd", acl_check_cmd),
    ("sha1hex", sha1hex),
    ("error_reply", error_reply),
    ("status_reply", status_reply),
    // Effects are all that is ever replicated.
    ("replicate_commands", |stack| answer(stack, true)),
    // Outside a debugging session these do nothing, and there is no debugger.
    ("breakpoint", |stack| answer(stack, false)),
    ("debug", |_| Ok(0)),
];

const LOG_LEVELS: [(&str, u8); 4] =
    [("LOG_DEBUG", 0), ("LOG_VERBOSE", 1), ("LOG_NOTICE", 2), ("LOG_WARNING", 3)];
const REPLICATION_TARGETS: [(&str, u8); 5] =
    [("REPL_NONE", 0), ("REPL_AOF", 1), ("REPL_REPLICA", 2), ("REPL_SLAVE", 2), ("REPL_ALL", 3)];

/// A buffer that has grown past this is not kept for the next command.
const KEPT_BUFFER_BYTES: usize = 64 * 1024;

const NO_HOST: &str = "ERR Commands cannot be called while a library loads";

pub fn open(stack: &mut Stack<'_>) -> Slot {
    let module = open_common(stack);
    set_functions(stack, module, FUNCTIONS);
    set_numbers(stack, module, &REPLICATION_TARGETS);
    module
}

/// The module as a library sees it while it loads.
pub fn open_for_loading(stack: &mut Stack<'_>) -> Slot {
    let module = open_common(stack);
    set_functions(stack, module, &[("register_function", library::register_function)]);
    module
}

fn open_common(stack: &mut Stack<'_>) -> Slot {
    let module = push_module(stack, &[("log", log)]);
    set_numbers(stack, module, &LOG_LEVELS);
    for (name, text) in
        [("SERVER_NAME", "redis"), ("REDIS_VERSION", REDIS_VERSION), ("PICKET_VERSION", VERSION)]
    {
        stack.push_bytes(text.as_bytes());
        stack.set_field(module, name);
    }
    let parts = REDIS_VERSION.split('.').filter_map(|part| part.parse::<f64>().ok());
    stack.push_number(parts.fold(0.0, |number, part| number * 256.0 + part));
    stack.set_field(module, "REDIS_VERSION_NUM");
    module
}

fn set_numbers(stack: &mut Stack<'_>, module: Slot, numbers: &[(&str, u8)]) {
    for &(name, number) in numbers {
        stack.push_number(number.into());
        stack.set_field(module, name);
    }
}

fn answer(stack: &mut Stack<'_>, value: bool) -> Result<usize, Raise> {
    stack.push_boolean(value);
    Ok(1)
}

fn read_command(stack: &Stack<'_>, command: &mut Invocation) -> Result<(), &'static str> {
    if stack.argument_count() == 0 {
        return Err("ERR Please specify at least one argument for this call");
    }
    let Invocation { bytes, spans } = command;
    bytes.clear();
    spans.clear();
    for slot in 1..=stack.argument_count() {
        let start = bytes.len();
        match stack.argument(slot) {
            // This also keeps every offset within a span's 32 bits.
            Value::String(text) if start + text.len() > stack.memory_limit() => return Err(OUT_OF_MEMORY),
            Value::String(text) => bytes.extend(text),
            Value::Number(number) if number.fract() == 0.0 && number.abs() <= (1u64 << 62) as f64 => {
                bytes.extend(itoa::Buffer::new().format(number as i64).as_bytes());
            }
            Value::Number(number) => bytes.extend(format_f64(number).as_bytes()),
            _ => return Err("ERR Command arguments must be strings or integers"),
        }
        spans.push(Span { start: start as u32, end: bytes.len() as u32 });
    }
    Ok(())
}

/// Pushes the command's reply. Returns false if that is an error.
fn call(stack: &mut Stack<'_>) -> Result<bool, Raise> {
    let session = stack.session();
    let (mut command, mut out) = (session.command_buffer.take(), session.reply_buffer.take());
    let sent = read_command(stack, &mut command).and_then(|()| {
        let mut reply = Reply::new(&mut out, session.protocol.get());
        stack.with_host(|host| host.call(&command, &mut reply)).ok_or(NO_HOST)
    });
    match sent {
        Ok(()) => push_reply(stack, &mut out.as_slice(), 0)?,
        Err(text) => _ = push_tagged(stack, "err", text.as_bytes()),
    }
    let succeeded = sent.is_ok() && !out.starts_with(b"-");
    if command.bytes.capacity() + out.capacity() <= KEPT_BUFFER_BYTES {
        out.clear();
        session.command_buffer.set(command);
        session.reply_buffer.set(out);
    }
    Ok(succeeded)
}

fn acl_check_cmd(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let mut command = Invocation::default();
    let permitted = read_command(stack, &mut command).and_then(|()| {
        let permitted = stack.with_host(|host| host.permits(&command)).ok_or(NO_HOST)?;
        permitted.ok_or("ERR Invalid command passed to server.acl_check_cmd()")
    });
    let permitted = permitted.map_err(|text| throw(stack, text))?;
    answer(stack, permitted)
}

/// The only argument as an integer, with anything but a number counting as zero.
fn only_integer(stack: &mut Stack<'_>, function: &str) -> Result<i64, Raise> {
    if stack.argument_count() != 1 {
        return Err(throw(stack, &format!("ERR server.{function}() requires one argument.")));
    }
    Ok(stack.integer_argument(1).unwrap_or_default())
}

fn setresp(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let protocol = match only_integer(stack, "setresp")? {
        2 => Protocol::Resp2,
        3 => Protocol::Resp3,
        _ => return Err(throw(stack, "ERR RESP version must be 2 or 3.")),
    };
    stack.session().protocol.set(protocol);
    Ok(0)
}

fn set_repl(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let targets @ 0..=3 = only_integer(stack, "set_repl")? else {
        let text = "ERR Invalid replication flags. Use REPL_AOF, REPL_REPLICA, REPL_ALL or REPL_NONE.";
        return Err(throw(stack, text));
    };
    // Any replica may be promoted, so it must hold all that its master does.
    static WARNING: Once = Once::new();
    if targets != 3 {
        WARNING.call_once(|| {
            tracing::warn!("redis.set_repl has no effect in Picket: every write is replicated")
        });
    }
    Ok(0)
}

fn sha1hex(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    if stack.argument_count() != 1 {
        return Err(throw(stack, "ERR wrong number of arguments"));
    }
    stack.push_bytes(sha1_hex(&stack.argument(1).to_text().unwrap_or_default()).as_bytes());
    Ok(1)
}

/// Returns the table that `build` makes of the only argument, or an error table if that is no string.
fn reply_table(stack: &mut Stack<'_>, build: fn(&mut Stack<'_>, &[u8]) -> Slot) -> Result<usize, Raise> {
    match (stack.argument_count(), stack.argument(1)) {
        (1, Value::String(text)) => build(stack, text),
        _ => push_tagged(stack, "err", b"ERR wrong number or type of arguments"),
    };
    Ok(1)
}

fn status_reply(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    reply_table(stack, |stack, text| push_tagged(stack, "ok", text))
}

/// The first of several words is the error's code. A lone word gets `ERR`.
fn error_reply(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    reply_table(stack, |stack, text| {
        let mut text = text.strip_prefix(b"-").unwrap_or(text);
        while let [rest @ .., b'\r' | b'\n'] = text {
            text = rest;
        }
        let code: &[u8] = if text.contains(&b' ') { b"" } else { b"ERR " };
        push_tagged(stack, "err", &[code, text].concat())
    })
}

fn log(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    if stack.argument_count() < 2 {
        return Err(throw(stack, "ERR server.log() requires two arguments or more."));
    }
    let Ok(level) = stack.integer_argument(1) else {
        return Err(throw(stack, "ERR First argument must be a number (log level)."));
    };
    const MAX_LINE_BYTES: usize = 1024;
    let mut line = Vec::new();
    for word in (2..=stack.argument_count()).filter_map(|slot| stack.argument(slot).to_text()) {
        line.extend(word.iter().chain(b" ").take(MAX_LINE_BYTES - line.len()));
    }
    let line = String::from_utf8_lossy(line.trim_ascii_end());
    match level {
        0 => tracing::trace!("{line}"),
        1 => tracing::debug!("{line}"),
        2 => tracing::info!("{line}"),
        3 => tracing::warn!("{line}"),
        _ => return Err(throw(stack, "ERR Invalid log level.")),
    }
    Ok(0)
}
