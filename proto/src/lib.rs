//! What Picket's programs share: RESP, key slots, and the syntax of numbers, globs and configuration.

pub mod beat;
pub mod coalescing;
pub mod config;
pub mod glob;
pub mod hello;
pub mod logging;
pub mod number;
pub mod process;
pub mod proxying;
pub mod refusals;
pub mod resp;
pub mod slot;
pub mod statistic;
pub mod tls;
pub mod words;

/// Picket's own version.
pub const VERSION: &str = env!("CARGO_PKG_VERSION");

/// The version that `INFO` and `HELLO` report, because clients gate features on it.
pub const REDIS_VERSION: &str = "7.4.0";
