//! The RDB and AOF file formats, and the payloads of `DUMP`.
//!
//! Everything read is untrusted: damage of any kind is an [`Error`], and memory is reserved only for
//! bytes that are really there.

pub mod aof;
mod checksum;
mod error;
mod file;
mod format;
mod input;
mod lzf;
mod output;
mod packed;
pub mod payload;
mod position;
mod reader;
#[cfg(test)]
mod tests;
mod value;
mod writer;

pub use error::{Cause, Error};
pub use file::{Counted, Extent, Visitor, read_file, read_rdb};
pub use format::{Dialect, Version};
pub use input::Input;
pub use output::{Chunk, Packer};
pub use position::ReplicationPosition;
pub use reader::{Item, Metadata, StoredKey};
pub use value::{Rules, StoredValue};
pub use writer::{Encoder, KeyHeader, Trailer};
