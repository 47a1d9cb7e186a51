//! Picket's slot-aware proxy.

fn main() {}
