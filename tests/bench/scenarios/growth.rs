//! The tail of latency while the keyspace grows, and its tables with it.

use super::Scenario;
use crate::load::{fill, percentile_ms, set_key};
use crate::rig::Rig;
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario =
    Scenario { name: "growth", about: "Latency while loading from 0 to 20M keys", run };

fn run(rig: &Rig) -> Vec<Table> {
    let keys = rig.size(20_000_000);
    let mut table = Table::new(format!("Milliseconds per 100 SETs while loading {keys} keys"), Better::Lower);
    // One round is enough for so many samples. Each server is dropped before the next is loaded.
    for deployment in rig.single_shards(|node| node) {
        let mut round_trips = fill(&deployment.nodes[0], keys, set_key);
        for (name, fraction) in [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("Longest", 1.0)] {
            table.row(name).record(deployment.subject.name(), percentile_ms(&mut round_trips, fraction));
        }
    }
    table.row("p99.9").aim(Target::Ratio(1.0));
    vec![table]
}
