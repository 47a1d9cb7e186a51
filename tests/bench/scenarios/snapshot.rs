//! What a background save costs while writes go on, and how fast its file loads.

use std::fs;
use std::path::Path;
use std::time::{Duration, Instant};

use picket_tests::{Server, ToCommand, scratch_dir};
use rand::Rng;

use super::Scenario;
use crate::load::fill;
use crate::rig::{Rig, Subject};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario = Scenario {
    name: "snapshot",
    about: "BGSAVE of 5M values under random overwrites, and loading the file",
    run,
};

const VALUE_BYTES: usize = 200;
const MEMORY_SAMPLE_INTERVAL: Duration = Duration::from_millis(20);

/// Writes the value with this index.
type Write = fn(u64) -> Vec<String>;

fn value() -> String {
    rand::rng().sample_iter(rand::distr::Alphanumeric).take(VALUE_BYTES).map(char::from).collect()
}

fn run(rig: &Rig) -> Vec<Table> {
    let count = rig.size(5_000_000);
    let title =
        |unit: &str| format!("{unit}, BGSAVE of {count} values of {VALUE_BYTES} bytes under overwrites");
    let mut memory = Table::new(title("Extra memory in percent"), Better::Lower);
    let mut stall = Table::new(title("Longest stall in milliseconds"), Better::Lower);
    let mut duration = Table::new(title("Seconds"), Better::Lower);
    let mut loading = Table::new(format!("Seconds to start from a file of {count} values"), Better::Lower);
    let shapes: [(&str, Write); 2] = [
        ("Keys", |index| vec!["SET".into(), format!("key:{index:012}"), value()]),
        ("One hash", |index| vec!["HSET".into(), "hash".into(), format!("field:{index:012}"), value()]),
    ];
    for (row, write) in shapes.into_iter().filter(|(row, _)| rig.wants(row)) {
        for subject in rig.subjects() {
            let kept = scratch_dir();
            let server = subject.launch().set("dir", kept.path().display()).start();
            fill(&server, count, write);
            for _ in rig.interleave(&[subject]) {
                let cost = save_under_writes(&server, count, write);
                memory.row(row).record(subject.name(), cost.extra_memory_percent);
                stall.row(row).record(subject.name(), cost.longest_stall.as_secs_f64() * 1e3);
                duration.row(row).record(subject.name(), cost.duration.as_secs_f64());
            }
            drop(server);
            for _ in rig.interleave(&[subject]) {
                loading.row(row).record(subject.name(), time_start(subject, kept.path()).as_secs_f64());
            }
        }
        memory.row(row).aim(Target::Figure(10.0));
        stall.row(row).aim(Target::Figure(10.0));
        loading.row(row).aim(Target::Ratio(1.0));
    }
    vec![memory, stall, duration, loading]
}

struct Cost {
    extra_memory_percent: f64,
    longest_stall: Duration,
    duration: Duration,
}

fn save_under_writes(server: &Server, count: u64, write: Write) -> Cost {
    let (mut client, mut rng) = (server.client(), rand::rng());
    let before = server.memory("VmRSS");
    let started = Instant::now();
    client.run("BGSAVE");
    let (mut longest_stall, mut peak) = (started.elapsed(), before);
    let mut is_saving = true;
    while is_saving {
        let sampled = Instant::now();
        while sampled.elapsed() < MEMORY_SAMPLE_INTERVAL {
            let batch: Vec<_> = (0..50).flat_map(|_| write(rng.random_range(0..count)).encoded()).collect();
            let sent = Instant::now();
            client.send_raw(batch);
            (0..50).for_each(|_| assert!(!client.read().is_error("")));
            longest_stall = longest_stall.max(sent.elapsed());
        }
        let asked = Instant::now();
        let info = client.run("INFO persistence").text();
        longest_stall = longest_stall.max(asked.elapsed());
        peak = peak.max(server.memory("VmRSS") + forked_bytes(&info));
        is_saving = info.contains("rdb_bgsave_in_progress:1");
    }
    assert_eq!(client.info("rdb_last_bgsave_status"), "ok");
    let extra_memory_percent = (peak - before) as f64 * 100.0 / before as f64;
    Cost { extra_memory_percent, longest_stall, duration: started.elapsed() }
}

/// The pages that a forked child no longer shares with the server, as the child last counted them.
/// Reading them from /proc here would stall the server.
fn forked_bytes(info: &str) -> u64 {
    let sizes = info.lines().filter_map(|line| line.split_once("_cow_size:")?.1.parse().ok());
    sizes.max().unwrap_or(0)
}

fn time_start(subject: Subject, directory: &Path) -> Duration {
    let launch = subject.launch();
    fs::hard_link(directory.join("dump.rdb"), launch.dir().join("dump.rdb")).expect("link the file");
    let started = Instant::now();
    let server = launch.start();
    let elapsed = started.elapsed();
    assert!(server.call("DBSIZE").int() > 0);
    elapsed
}
