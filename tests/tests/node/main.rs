//! One standalone node's core: the protocol, clients, transactions, pub/sub and diagnostics.

mod blocking;
mod clients;
mod configuration;
mod diagnostics;
mod large_strings;
mod limits;
mod protocol;
mod pubsub;
mod tracking;
mod transactions;
mod transports;

use picket_tests::{Launch, Server};

/// Runs `test` on the executor's own loop, and again through I/O threads.
fn in_both_modes(launch: fn() -> Launch, test: fn(&Server)) {
    for threads in [1, 3] {
        test(&launch().set("io-threads", threads).start());
    }
}
