//! Replication without sockets or clocks.
//!
//! The modules at the top speak Redis's protocol for copying a stream of writes. [`shard`] builds
//! on that stream the promise that no acknowledged write is lost, and [`migration`] keeps it while
//! slots move between shards.

mod backlog;
mod handshake;
mod history;
pub mod migration;
pub mod shard;
mod transfer;

pub use backlog::Backlog;
pub use handshake::{Agreement, Handshake, HandshakeError, Introduction, Step};
pub use history::{FullSyncReason, History, Position, ReplicationId};
pub use transfer::{END_MARK_LENGTH, Progress, Transfer};
