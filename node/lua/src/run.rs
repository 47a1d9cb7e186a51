//! Runs a compiled script or function, and reports how it failed.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Instant;

use picket_proto::resp::{Protocol, Reply};

use crate::convert::{self, throw};
use crate::sandbox::PRELUDE_NAME;
use crate::vm::{Anchor, Raise, Stack, Value, Vm};
use crate::{Host, Progress, ScriptFlags};

pub const BUSY: &str = "BUSY Another script is running.";

/// The error that a script raised or returned.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    /// Starts with its code, as in `ERR`.
    pub text: String,
    /// It is the reply of a command that the script called, which the host has seen already.
    pub from_command: bool,
}

impl From<&str> for Failure {
    fn from(text: &str) -> Self {
        Failure { text: text.to_owned(), from_command: false }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// Finds its input in the globals `KEYS` and `ARGV`.
    Script,
    /// Gets its input as two arguments.
    Function,
}

/// A script or a library's function, ready to run.
pub struct Program {
    /// A function's name, or a script's SHA-1.
    pub name: String,
    /// `None` for a script without a shebang, which has declared nothing about itself.
    pub flags: Option<ScriptFlags>,
    pub description: Option<Vec<u8>>,
    pub(crate) kind: Kind,
    pub(crate) last_used: Cell<u64>,
    pub(crate) vm: Rc<Vm>,
    pub(crate) function: Anchor,
}

impl Drop for Program {
    fn drop(&mut self) {
        self.vm.release(self.function);
    }
}

impl Program {
    pub fn is_function(&self) -> bool {
        self.kind == Kind::Function
    }

    /// The first `key_count` of `arguments` are keys. A failure leaves nothing in `reply`.
    pub fn run<'a>(
        &self,
        host: &mut dyn Host,
        mut arguments: impl ExactSizeIterator<Item = &'a [u8]>,
        key_count: usize,
        reply: &mut Reply<'_>,
    ) -> Result<(), Failure> {
        let outcome = self.vm.enter(Some(host), |stack| {
            let session = stack.session();
            session.protocol.set(Protocol::Resp2);
            session.killed.set(false);
            let handler = stack.push_anchored(session.anchors().error_handler);
            stack.push_anchored(self.function);
            push_list(stack, arguments.by_ref().take(key_count))?;
            push_list(stack, arguments)?;
            if self.kind == Kind::Script {
                let globals = stack.push_anchored(session.anchors().globals);
                for (slot, name) in [(globals - 2, "KEYS"), (globals - 1, "ARGV")] {
                    stack.push_copy(slot);
                    stack.set_field(globals, name);
                }
                stack.pop(3);
            }
            let outcome = if stack.call(if self.is_function() { 2 } else { 0 }, handler) {
                convert::write_result(stack, reply)
            } else {
                let mut failure = read_failure(stack);
                if let Some((source, line)) = session.error_location.take() {
                    let source = String::from_utf8_lossy(&source[..source.len().min(64)]);
                    failure.text += &format!(" script: {}, on {source}:{line}.", self.name);
                }
                Err(failure)
            };
            tidy(stack);
            outcome
        });
        outcome.unwrap_or_else(|| Err(BUSY.into()))
    }
}

fn push_list<'a>(
    stack: &mut Stack<'_>,
    items: impl ExactSizeIterator<Item = &'a [u8]>,
) -> Result<(), Failure> {
    let list = stack.push_table(items.len(), 0);
    for (position, item) in (1..).zip(items) {
        stack.push_bytes(item);
        stack.set_element(list, position);
        stack.check_memory().map_err(|_| convert::OUT_OF_MEMORY)?;
    }
    Ok(())
}

/// Leaves the next script a working collector, and room: Lua 5.1 does not collect before it gives up.
pub fn tidy(stack: &mut Stack<'_>) {
    stack.truncate(0);
    if stack.session().touched_collector.take() {
        stack.reset_collector();
    }
    if stack.take_refusal() {
        stack.collect_garbage();
    }
}

/// Describes the error on top of the stack.
pub fn read_failure(stack: &mut Stack<'_>) -> Failure {
    let text = match stack.last() {
        Value::Table => return convert::read_error(stack, stack.top()).unwrap_or("ERR unknown error".into()),
        Value::Boolean(value) => value.to_string(),
        other => {
            other.to_text().map_or(other.type_name().into(), |text| String::from_utf8_lossy(&text).into())
        }
    };
    Failure { text: format!("ERR {text}"), from_command: false }
}

/// Lua's message handler: it runs where the error was raised, while the line is still known.
pub fn note_error_location(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    stack.session().error_location.set(stack.location(|source| source != PRELUDE_NAME));
    Ok(stack.argument_count().min(1))
}

pub fn tick(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let session = stack.session();
    let deadline = session.loading.borrow().as_ref().map(|loading| loading.deadline);
    if deadline.is_some_and(|deadline| Instant::now() >= deadline) {
        return Err(throw(stack, "ERR FUNCTION LOAD timeout"));
    }
    if session.killed.get() || stack.with_host(|host| host.tick()) == Some(Progress::Kill) {
        session.killed.set(true);
        return Err(throw(stack, "ERR Script killed by user with SCRIPT KILL..."));
    }
    Ok(0)
}

/// Pushes the compiled code, or says what is wrong with it.
pub fn compile(stack: &mut Stack<'_>, code: &[u8], name: &[u8]) -> Result<(), String> {
    if stack.compile(code, name) {
        return Ok(());
    }
    Err(String::from_utf8_lossy(&stack.last().to_text().unwrap_or_default()).into_owned())
}
