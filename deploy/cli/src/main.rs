//! The command that starts, shows and administers a Picket cluster.

fn main() {}
