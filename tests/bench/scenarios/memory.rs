//! How much a fresh server's resident memory grows for each thing stored.

use std::thread;
use std::time::Duration;

use picket_tests::Server;

use super::Scenario;
use crate::load::{VALUE, fill, set_key};
use crate::rig::Rig;
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario =
    Scenario { name: "memory", about: "Resident bytes per key, field, member and small collection", run };

const ITEMS: u64 = 1_000_000;
const SMALL: u64 = 10;

struct Shape {
    name: &'static str,
    count: u64,
    command: fn(u64) -> String,
    target: f64,
}

#[rustfmt::skip]
const SHAPES: &[Shape] = &[
    Shape { name: "Key, 16 + 16 bytes", count: ITEMS, command: set_key, target: 0.85 },
    Shape { name: "Key with an expiry", count: ITEMS, command: |i| set_key(i) + " EX 100000", target: 0.7 },
    Shape { name: "Field of a large hash", count: ITEMS, command: |i| format!("HSET hash key:{i:012} {VALUE}"), target: 0.9 },
    Shape { name: "Member of a large sorted set", count: ITEMS, command: |i| format!("ZADD zset {i} key:{i:012}"), target: 0.9 },
    small("Hash of 10 fields", |i| collection("HSET", i, |j| format!("field:{j} value:{j}"))),
    small("Set of 10 members", |i| collection("SADD", i, |j| format!("member:{j}"))),
    small("Set of 10 integers", |i| collection("SADD", i, |j| (j * 1000).to_string())),
    small("List of 10 items", |i| collection("RPUSH", i, |j| format!("item:{j}"))),
    small("Sorted set of 10 members", |i| collection("ZADD", i, |j| format!("{j} member:{j}"))),
];

const fn small(name: &'static str, command: fn(u64) -> String) -> Shape {
    Shape { name, count: 2 * ITEMS / SMALL, command, target: 1.0 }
}

fn collection(command: &str, index: u64, element: fn(u64) -> String) -> String {
    format!("{command} key:{index:012} {}", (0..SMALL).map(element).collect::<Vec<_>>().join(" "))
}

fn run(rig: &Rig) -> Vec<Table> {
    let mut table =
        Table::new(format!("Resident bytes each, at {} keys or members", rig.size(ITEMS)), Better::Lower);
    for shape in SHAPES.iter().filter(|shape| rig.wants(shape.name)) {
        let (deployments, count) = (rig.single_shards(|node| node), rig.size(shape.count));
        let servers = || deployments.iter().map(|deployment| &deployment.nodes[0]);
        let before: Vec<_> = servers().map(resident).collect();
        for server in servers() {
            fill(server, count, shape.command);
        }
        // Lets each finish resizing its tables in the background.
        thread::sleep(Duration::from_millis(rig.effort(1000)));
        for (deployment, before) in deployments.iter().zip(before) {
            let each = (resident(&deployment.nodes[0]) - before) / count as f64;
            table.row(shape.name).record(deployment.subject.name(), each).aim(Target::Ratio(shape.target));
        }
    }
    vec![table]
}

/// Anonymous memory only: pages of the program's own code come and go with what has been run.
fn resident(server: &Server) -> f64 {
    server.client().ok("MEMORY PURGE");
    server.memory("RssAnon") as f64
}
