//! Keys, their expiry, and the node's memory.

mod cluster_scan;
mod eviction;
mod expiry;
mod keys;
mod memory;

use picket_tests::{Client, Launch};

fn debuggable() -> Launch {
    Launch::node().set("enable-debug-command", "yes")
}

/// Sends a command for each number below `count`, and expects none to fail.
fn for_each(client: &mut Client, count: usize, command: impl Fn(usize) -> String) {
    for first in (0..count).step_by(1000) {
        let replies = client.pipeline((first..count.min(first + 1000)).map(&command));
        assert_eq!(replies.iter().find(|reply| reply.is_error("")), None);
    }
}
