//! The globals that scripts see: what is there, what is left out, and that none of it can be changed.

pub mod readonly;
mod standard;

use std::rc::Rc;

use crate::modules::{bit, json, msgpack, pack, server};
use crate::run;
use crate::vm::{Anchor, Guard, Native, Raise, Slot, Stack, Vm};

pub const PRELUDE_NAME: &[u8] = b"=sandbox";

/// Files, the terminal, other functions' environments, and finalizers.
const REMOVED: [&str; 6] = ["dofile", "loadfile", "print", "getfenv", "setfenv", "newproxy"];

/// Library (or `_G`), function, and the check that runs before it.
const GUARDS: [(&str, &str, Guard); 15] = [
    ("_G", "rawset", readonly::refuse_write),
    ("_G", "setmetatable", readonly::refuse_write),
    ("table", "insert", readonly::refuse_write),
    ("_G", "rawget", readonly::read_contents),
    ("_G", "next", readonly::read_contents),
    ("_G", "pairs", readonly::read_copy),
    ("_G", "unpack", standard::check_unpack),
    ("_G", "collectgarbage", standard::note_collector_use),
    ("string", "find", standard::check_find),
    ("string", "match", standard::check_pattern),
    ("string", "gmatch", standard::check_pattern),
    ("string", "gfind", standard::check_pattern),
    ("string", "gsub", standard::check_pattern),
    ("coroutine", "create", standard::tick_before_coroutine),
    ("coroutine", "wrap", standard::tick_before_coroutine),
];

/// Pushes a library's table.
type Open = fn(&mut Stack<'_>) -> Slot;

const MODULES: [(&[&str], Open); 6] = [
    (&["redis", "server"], server::open),
    (&["cjson"], json::open),
    (&["cmsgpack"], |stack| push_module(stack, msgpack::FUNCTIONS)),
    (&["struct"], |stack| push_module(stack, pack::FUNCTIONS)),
    (&["bit"], |stack| push_module(stack, bit::FUNCTIONS)),
    (&["os"], |stack| push_module(stack, &[("clock", standard::clock)])),
];

pub struct Anchors {
    /// The real table behind `_G` while a script or function runs.
    pub globals: Anchor,
    /// The real table behind `_G` while a library loads.
    pub loading_globals: Anchor,
    pub error_handler: Anchor,
}

pub fn new_vm(memory_limit: usize) -> Rc<Vm> {
    let vm = Vm::new(run::tick);
    vm.enter(None, |stack| {
        stack.push_native(run::note_error_location);
        let error_handler = stack.anchor();
        let globals = stack.push_globals();
        repair_standard_library(stack, globals);
        run_prelude(stack, globals, error_handler);
        for name in ["string", "table", "math", "coroutine"] {
            stack.push_field(globals, name);
            publish(stack, globals, &[name]);
        }
        for (names, open) in MODULES {
            open(stack);
            publish(stack, globals, names);
        }
        protect_string_metatable(stack, globals);
        refuse_unknown_names(stack, globals);
        readonly::push_view(stack, globals);
        stack.push_copy(stack.top());
        stack.set_field(globals, "_G");
        stack.set_globals();
        stack.truncate(globals);
        let globals = stack.anchor();

        let loading_globals = stack.push_table(0, 2);
        let api = server::open_for_loading(stack);
        refuse_unknown_names(stack, api);
        publish(stack, loading_globals, &["redis", "server"]);
        refuse_unknown_names(stack, loading_globals);
        let loading_globals = stack.anchor();

        stack.session().anchors.get_or_init(|| Anchors { globals, loading_globals, error_handler });
        stack.collect_garbage();
    });
    vm.set_memory_limit(memory_limit);
    Rc::new(vm)
}

pub fn push_module(stack: &mut Stack<'_>, functions: &[(&str, Native)]) -> Slot {
    let module = stack.push_table(0, functions.len());
    set_functions(stack, module, functions);
    module
}

pub fn set_functions(stack: &mut Stack<'_>, table: Slot, functions: &[(&str, Native)]) {
    for &(name, function) in functions {
        stack.push_native(function);
        stack.set_field(table, name);
    }
}

fn repair_standard_library(stack: &mut Stack<'_>, globals: Slot) {
    for name in REMOVED {
        stack.push_nil();
        stack.set_field(globals, name);
    }
    for (library, name, guard) in GUARDS {
        stack.push_field(globals, library);
        let library = stack.top();
        stack.push_field(library, name);
        stack.push_guarded(stack.top(), guard);
        stack.set_field(library, name);
        stack.pop(2);
    }
    stack.push_pcall();
    stack.set_field(globals, "pcall");
    set_functions(stack, globals, &[("loadstring", standard::loadstring)]);
    stack.push_field(globals, "math");
    set_functions(stack, stack.top(), &[("random", standard::random), ("randomseed", standard::randomseed)]);
    stack.pop(1);
}

fn run_prelude(stack: &mut Stack<'_>, globals: Slot, error_handler: Anchor) {
    let handler = stack.push_anchored(error_handler);
    assert!(stack.compile(include_bytes!("prelude.lua"), PRELUDE_NAME), "the prelude compiles");
    stack.push_copy(globals);
    assert!(stack.call(1, handler), "the prelude runs");
    stack.pop(2);
}

/// Pops a table and makes a view of it global under each name.
fn publish(stack: &mut Stack<'_>, globals: Slot, names: &[&str]) {
    let view = readonly::push_view(stack, stack.top());
    for name in names {
        stack.push_copy(view);
        stack.set_field(globals, name);
    }
    stack.pop(2);
}

/// All strings share one metatable, which leads to the real `string` table.
fn protect_string_metatable(stack: &mut Stack<'_>, globals: Slot) {
    stack.push_bytes(b"");
    let metatable = stack.push_metatable(stack.top()).expect("the string library sets a metatable");
    let shown = stack.push_table(0, 1);
    stack.push_field(globals, "string");
    stack.set_field(shown, "__index");
    readonly::push_view(stack, shown);
    stack.set_field(metatable, "__metatable");
    stack.pop(3);
}

fn refuse_unknown_names(stack: &mut Stack<'_>, table: Slot) {
    push_module(stack, &[("__index", unknown_name)]);
    stack.set_metatable(table);
}

fn unknown_name(stack: &mut Stack<'_>) -> Result<usize, Raise> {
    let name = stack.text_argument(2)?;
    let name = String::from_utf8_lossy(&name);
    Err(Raise::message(format!("Script attempted to access nonexistent global variable '{name}'")))
}
