//! Configuration in `redis.conf` syntax: each server describes its directives in a table, and loading,
//! `CONFIG`, rewriting and the manual all read that table.

mod directive;
mod load;
mod rewrite;
mod source;
mod value;

pub use directive::{Access, Directive, Schema};
pub use load::Loaded;
pub use rewrite::replace_file;
pub use source::{ConfigError, read_text};
pub use value::{Bool, Choice, Int, Millis, OptionalText, Seconds, Size, Syntax, Text, Words};
