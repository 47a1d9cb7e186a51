//! What a cluster costs while nobody uses it.

use std::thread;
use std::time::{Duration, Instant};

use super::Scenario;
use crate::cpu::process_time;
use crate::rig::{Deployment, Rig};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario =
    Scenario { name: "idle", about: "CPU used by an idle cluster of three shards with a replica each", run };

fn run(rig: &Rig) -> Vec<Table> {
    let mut table = Table::new("Percent of one core used by an idle cluster", Better::Lower);
    for subject in rig.subjects() {
        let Deployment { nodes, sentinels, .. } = subject.cluster(3, 1, |_, node| node);
        let cpu_time = || nodes.iter().chain(&sentinels).map(|server| process_time(server)).sum::<Duration>();
        let (started, before) = (Instant::now(), cpu_time());
        thread::sleep(Duration::from_millis(rig.effort(4000)));
        let percent = 100.0 * (cpu_time() - before).div_duration_f64(started.elapsed());
        table.row("3 shards of 2, with sentinels").record(subject.name(), percent).aim(Target::Figure(5.0));
    }
    vec![table]
}
