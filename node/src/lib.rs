//! Picket's data node. [`hooks`] is the map: it lists where each feature joins the core.

pub mod acl;
pub mod blocking;
pub mod client;
pub mod cluster;
pub mod config;
pub mod diagnostics;
pub mod dispatch;
pub mod hooks;
pub mod http;
pub mod info;
pub mod introspection;
pub mod memory;
pub mod migration;
pub mod net;
pub mod persistence;
pub mod proxied;
pub mod pubsub;
pub mod replication;
pub mod scripting;
pub mod server;
pub mod table;
pub mod tracking;
pub mod transaction;

pub use server::run;
