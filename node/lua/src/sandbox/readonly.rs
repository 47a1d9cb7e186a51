//! Read-only tables, which stock Lua 5.1 lacks.
//!
//! A script gets an empty view whose metatable reads from the real table and refuses writes. The standard
//! functions that bypass metatables are guarded, so that the view behaves like the table it shows.

use crate::vm::{Pass, Raise, Slot, Stack, Value};

const REFUSAL: &str = "Attempt to modify a readonly table";

/// Where a view's metatable keeps the real table. A script can imitate this on a table of its own, and
/// gains nothing but a read-only table.
const CONTENTS: &str = "__readonly";

/// Pushes a view of `contents`.
pub fn push_view(stack: &mut Stack<'_>, contents: Slot) -> Slot {
    let view = push_bare_view(stack, contents);
    // `getmetatable` gives this in place of the real metatable.
    let metatable = stack.push_metatable(view).expect("a view has a metatable");
    let nothing = stack.push_table(0, 0);
    let decoy = push_bare_view(stack, nothing);
    let decoy_metatable = stack.push_metatable(decoy).expect("a view has a metatable");
    stack.push_copy(decoy);
    stack.set_field(decoy_metatable, "__metatable");
    stack.truncate(decoy);
    stack.set_field(metatable, "__metatable");
    stack.truncate(view);
    view
}

fn push_bare_view(stack: &mut Stack<'_>, contents: Slot) -> Slot {
    let view = stack.push_table(0, 0);
    let metatable = stack.push_table(0, 4);
    stack.push_native(|_| Err(Raise::message(REFUSAL)));
    stack.set_field(metatable, "__newindex");
    stack.set_metatable(view);
    show(stack, view, contents);
    view
}

/// Points an existing view at other contents.
pub fn show(stack: &mut Stack<'_>, view: Slot, contents: Slot) {
    let metatable = stack.push_metatable(view).expect("a view has a metatable");
    for field in ["__index", CONTENTS] {
        stack.push_copy(contents);
        stack.set_field(metatable, field);
    }
    stack.pop(1);
}

/// Pushes the real table if the first argument is a view.
fn push_contents(stack: &mut Stack<'_>) -> Option<Slot> {
    if stack.argument(1) != Value::Table {
        return None;
    }
    let metatable = stack.push_metatable(1)?;
    (stack.push_field(metatable, CONTENTS) == Value::Table).then(|| stack.top())
}

/// Guards a function that writes to its first argument.
pub fn refuse_write(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    push_contents(stack).map_or(Ok(Pass::Unchanged), |_| Err(Raise::Bare(REFUSAL)))
}

/// Guards a function that reads its first argument and does not return it.
pub fn read_contents(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    Ok(push_contents(stack).map_or(Pass::Unchanged, |_| Pass::WithFirstReplaced))
}

/// Guards a function that returns its first argument, and so must not be given the real table.
pub fn read_copy(stack: &mut Stack<'_>) -> Result<Pass, Raise> {
    let Some(contents) = push_contents(stack) else { return Ok(Pass::Unchanged) };
    let copy = stack.push_table(0, 0);
    stack.for_each_entry(contents, |stack, key, value| {
        stack.push_copy(key);
        stack.push_copy(value);
        stack.set_entry(copy)
    })?;
    stack.check_memory()?;
    Ok(Pass::WithFirstReplaced)
}
