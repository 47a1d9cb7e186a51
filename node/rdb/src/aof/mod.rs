//! The append-only file: a manifest that lists a base and increments, which hold RESP commands.

mod commands;
mod manifest;
mod stamp;

pub(crate) use commands::CommandReader;
pub use commands::{Batch, Command, Ending};
pub use manifest::{Manifest, Part};
pub use stamp::Stamper;
pub(crate) use stamp::ends_with_stamp;
