//! The libraries that Redis scripts expect beside Lua's own.

pub mod bit;
pub mod json;
pub mod msgpack;
pub mod pack;
pub mod server;

/// How deep any conversion follows tables within tables.
pub const MAX_NESTING: usize = 1000;
