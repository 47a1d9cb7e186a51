//! Picket's sentinel: failure detection, failover and placement over Raft.

fn main() {}
