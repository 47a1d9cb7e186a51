//! Picket's data node.

fn main() {}
