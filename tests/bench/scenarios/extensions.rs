//! What time series and Bloom filters take in memory. No peer has them without a module.

use std::f64::consts::LN_2;

use picket_tests::Server;

use super::Scenario;
use crate::load::fill;
use crate::rig::{Rig, Subject};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario = Scenario {
    name: "extensions",
    about: "Bytes per time-series sample and bits per Bloom filter item",
    run,
};

const COUNT: u64 = 1_000_000;

fn run(rig: &Rig) -> Vec<Table> {
    let count = rig.size(COUNT);
    let mut samples = Table::new(format!("Bytes per sample, in a series of {count}"), Better::Lower);
    let mut record = |name, target, sample: fn(u64) -> (u64, f64)| {
        let bytes = allocated("TS.CREATE k", count, |tick| {
            let (offset_ms, value) = sample(tick);
            format!("TS.ADD k {} {value}", 1_700_000_000_000 + offset_ms)
        });
        samples.row(name).record(Subject::Picket.name(), bytes / count as f64).target = target;
    };
    let under_two = Some(Target::Figure(2.0));
    record("Gauge that moves by 0.1 every 10th second", under_two, |tick| (tick * 1000, gauge(tick / 10)));
    record("Gauge that moves by 0.1 every second", under_two, |tick| (tick * 1000, gauge(tick)));
    record("The same, with up to 20 ms of jitter", None, |tick| {
        (tick * 1000 + tick * tick % 21, gauge(tick))
    });
    record("Floats that use every digit", None, |tick| (tick * 1000, (tick as f64).sin()));

    let mut items = Table::new(format!("Bits per item, in a Bloom filter of {count}"), Better::Lower);
    for (error_rate, options) in [(0.01, ""), (0.01, " NONSCALING"), (0.0001, "")] {
        let reserve = format!("BF.RESERVE k {error_rate} {count}{options}");
        let bits = 8.0 * allocated(&reserve, count, |item| format!("BF.ADD k {item}"));
        let minimum = -f64::ln(error_rate) / (LN_2 * LN_2);
        let row = items.row(&format!("Error rate {error_rate}{options} (minimum {minimum:.1})"));
        row.record(Subject::Picket.name(), bits / count as f64)
            .aim(Target::Figure((12.0 * minimum).floor() / 10.0));
    }
    vec![samples, items]
}

/// Climbs from 15.0 to 25.0 and back.
fn gauge(step: u64) -> f64 {
    (150 + (step % 200).abs_diff(100)) as f64 / 10.0
}

/// What the allocator gets back when the key that the commands made is deleted.
fn allocated(create: &str, count: u64, command: impl Fn(u64) -> String) -> f64 {
    let node = Server::node();
    let mut client = node.client();
    client.ok("CONFIG SET lazyfree-lazy-user-del no");
    client.ok(create);
    fill(&node, count, command);
    // One transaction keeps other frees out of the difference, and a dry run shows what its replies take.
    let mut freed_by = |command| {
        let replies = client.pipeline(["MULTI", "MEMORY STATS", command, "MEMORY STATS", "EXEC"]);
        let [before, after] = [0, 2].map(|index| replies[4][index].field("total.allocated").int());
        (before - after) as f64
    };
    let [_, baseline, freed] = ["DEL other", "DEL other", "DEL k"].map(&mut freed_by);
    freed - baseline
}
