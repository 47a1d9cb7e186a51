//! The Lua 5.1 sandbox behind `EVAL` and `FCALL`. It knows the server only as a [`Host`].
//!
//! [`Scripts`] and [`Libraries`] each keep a Lua state and hand out [`Program`]s. A program does not borrow
//! its owner, so the host is free to use either while the program runs.

mod arguments;
mod convert;
mod host;
mod library;
mod modules;
mod run;
mod sandbox;
mod scripts;
mod session;
mod shebang;
mod vm;

pub use host::{Host, Invocation, Progress};
pub use library::{Conflict, Libraries, Library};
pub use run::{Failure, Program};
pub use scripts::Scripts;
pub use shebang::{ScriptFlag, ScriptFlags, declared_flags};
pub use vm::MAX_MEMORY_LIMIT;

/// The limit on each Lua state's memory, until it is set.
pub const DEFAULT_MEMORY_LIMIT: usize = 1 << 30;

fn sha1_hex(bytes: &[u8]) -> String {
    hex::encode(ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, bytes))
}
