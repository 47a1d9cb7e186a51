//! Moving data in and out of a cluster, over its nodes' client ports.

mod link;
mod snapshot;
mod writer;

pub use link::{Link, Login, NodeError};
pub use snapshot::{download, load};
pub use writer::Writer;
