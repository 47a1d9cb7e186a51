//! Lua scripts and functions. The sandbox is `picket_lua`; this is the server's side of it.

mod eval;
mod functions;
mod host;

use std::rc::Rc;
use std::time::Duration;

use picket_commands::{Args, Flag, Flags};
use picket_lua::{DEFAULT_MEMORY_LIMIT, Libraries, MAX_MEMORY_LIMIT, Program, ScriptFlag, Scripts};
use picket_proto::config::{Directive, Millis, Size};
use picket_proto::directive;
use picket_proto::number::human_size;

pub use eval::COMMANDS as SCRIPT_COMMANDS;
pub use functions::{COMMANDS as FUNCTION_COMMANDS, export, import, library_sources, replace_libraries};

pub use eval::NO_SCRIPT;

use crate::config::Config;
use crate::info::Info;
use crate::server::Server;
use crate::table::Row;

#[derive(Clone)]
pub struct Settings {
    pub busy_threshold: Duration,
    pub memory_limit: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self { busy_threshold: Duration::from_secs(5), memory_limit: DEFAULT_MEMORY_LIMIT }
    }
}

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!(
        "busy-reply-threshold",
        Config.scripting.busy_threshold,
        Millis(0),
        "Milliseconds after which a script lets other clients be told `BUSY`, and can be killed; 0 for never."
    )
    .aliases(&["lua-time-limit"]),
    directive!(
        "lua-memory-limit",
        Config.scripting.memory_limit,
        Size(1 << 20, MAX_MEMORY_LIMIT),
        "The most memory that scripts may hold, and that functions may."
    ),
];

#[derive(Default)]
pub struct Scripting {
    scripts: Scripts,
    libraries: Libraries,
    /// The Unix time at which the latest script began. For a script, time stands still.
    pub start_time: Duration,
    /// Present once a script has run past the threshold, for the commands that are served meanwhile.
    busy: Option<Busy>,
}

struct Busy {
    program: Rc<Program>,
    command: Vec<Vec<u8>>,
    started_ns: u64,
    has_written: bool,
    killed: bool,
}

pub fn configure(server: &mut Server) {
    let limit = server.config.scripting.memory_limit;
    server.scripting.scripts.set_memory_limit(limit);
    server.scripting.libraries.set_memory_limit(limit);
}

pub fn reset_stats(server: &mut Server) {
    server.scripting.scripts.evicted = 0;
}

/// The flags of a call of `EVAL`, `FCALL` or one of their kin: those of a command that does what the
/// script declares. So it is refused, paused or redirected before it runs, as that command would be.
pub fn flags_of(server: &Server, row: &Row, args: Args<'_>) -> Flags {
    let Scripting { scripts, libraries, .. } = &server.scripting;
    let declared = match row.name() {
        "eval" | "eval_ro" => picket_lua::declared_flags(&args[1]),
        "evalsha" | "evalsha_ro" => scripts.find(&args[1]).and_then(|script| script.flags),
        "fcall" | "fcall_ro" => libraries.find(&args[1]).and_then(|function| function.flags),
        _ => return row.spec.flags,
    };
    let Some(declared) = declared else { return row.spec.flags.without(Flag::Stale) };
    let mut flags = row.spec.flags.without(Flag::MayReplicate);
    if !declared.has(ScriptFlag::AllowStale) {
        flags = flags.without(Flag::Stale);
    }
    match (declared.has(ScriptFlag::NoWrites) || row.has(Flag::ReadOnly), declared.has(ScriptFlag::AllowOom))
    {
        (true, _) => flags.with(Flag::ReadOnly),
        (false, true) => flags.with(Flag::Write),
        (false, false) => flags.with(Flag::Write).with(Flag::DenyOom),
    }
}

pub fn info_memory(server: &Server, info: &mut Info) {
    let Scripting { scripts, libraries, .. } = &server.scripting;
    let library_bytes: usize = libraries.iter().map(|library| library.source.len()).sum();
    let mut size = |name: &str, bytes: usize| {
        info.field(name, bytes);
        info.field(format_args!("{name}_human"), human_size(bytes as u64));
    };
    size("used_memory_lua", scripts.vm_bytes());
    size("used_memory_vm_total", scripts.vm_bytes() + libraries.vm_bytes());
    size("used_memory_scripts", scripts.source_bytes() + library_bytes);
    info.field("used_memory_vm_eval", scripts.vm_bytes());
    info.field("used_memory_vm_functions", libraries.vm_bytes());
    info.field("used_memory_scripts_eval", scripts.source_bytes());
    info.field("used_memory_functions", library_bytes);
    info.field("number_of_cached_scripts", scripts.count());
    info.field("number_of_functions", libraries.function_count());
    info.field("number_of_libraries", libraries.iter().len());
}

pub fn info_stats(server: &Server, info: &mut Info) {
    info.field("evicted_scripts", server.scripting.scripts.evicted);
}
