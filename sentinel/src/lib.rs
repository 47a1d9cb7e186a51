//! Picket's sentinel: failure detection, failover and placement over Raft.
//!
//! [`machine`] makes every decision. The rest connects it to nodes (`probe`), to the other
//! sentinels (`ballots`, `consensus`) and to callers (`control`, `resp`, `web`). `monitor` does
//! the same for standalone masters, over the same votes and log.

mod ballots;
pub mod config;
mod consensus;
mod control;
mod driver;
mod hub;
pub mod machine;
mod monitor;
mod probe;
mod resp;
mod sentinel;
mod web;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Runs a sentinel until it is told to stop.
pub fn run(config: config::Config) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(sentinel::serve(config));
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
