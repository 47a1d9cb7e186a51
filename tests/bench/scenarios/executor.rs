//! The one thread that runs commands sets the ceiling on a machine with many cores. This is its cost.

use super::Scenario;
use super::throughput::{GET, SET};
use crate::cpu::executor_time;
use crate::load::{Traffic, fill, set_key};
use crate::rig::{Cores, Rig, Subject, on_cores};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario = Scenario {
    name: "executor",
    about: "The executor thread's CPU time per request, with io-threads 4",
    run,
};

fn run(rig: &Rig) -> Vec<Table> {
    let mut table = Table::new("Executor nanoseconds per request, io-threads 4, pipeline 32", Better::Lower);
    let (keys, requests) = (rig.size(1_000_000), rig.effort(1_000_000));
    // The peers' threads spin, so with fewer cores than threads their CPU time says nothing.
    let picket = Subject::Picket.cluster(1, 0, |_, node| on_cores(node, Cores::All).set("io-threads", 4));
    let server = &picket.nodes[0];
    fill(server, keys, set_key);
    for (name, arguments) in rig.interleave(&[("GET", GET), ("SET", SET)]) {
        let traffic = Traffic { arguments, pipeline: 32, requests, keys };
        let rates = traffic.measure(server.port(), || executor_time(server));
        table.row(name).record(picket.subject.name(), 1e9 / rates.per_cpu_second);
    }
    table.row("GET").aim(Target::Figure(400.0));
    vec![table]
}
