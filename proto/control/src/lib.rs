//! Picket's control plane: the topology and the gRPC API that carries it.

pub mod address;
pub mod api;
pub mod client;
pub mod files;
pub mod http;
mod id;
pub mod overview;
pub mod topology;
pub mod transport;

pub use address::Address;
pub use client::Sentinels;
pub use id::{ClusterId, Epoch, Incarnation, InvalidId, MigrationId, NodeId, ShardId};
pub use topology::{Change, Rejection, Topology};
