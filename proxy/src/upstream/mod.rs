//! The way to the nodes: pipelined links, pools of them, and exchanges that outlast failovers.

mod exchange;
mod link;
pub mod login;
mod pool;

pub use exchange::{Exchange, Patience, Safety, UNSERVED};
pub use link::{Dialer, Failure, Link};
pub use login::Login;
pub use pool::{Links, Pool, Profile};
