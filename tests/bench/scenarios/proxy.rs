//! The proxy's own cost, beside twemproxy's. Each has a core to itself and three Picket nodes behind it.

use std::process::Command;

use picket_tests::{Client, Cluster, Launch, Port, Process, installed, scratch_dir, wait_until};

use super::Scenario;
use super::throughput::{GET, SET};
use crate::cpu::process_time;
use crate::load::Traffic;
use crate::rig::{Cores, Rig, Subject, on_cores};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario =
    Scenario { name: "proxy", about: "Requests per proxy CPU-second, beside twemproxy", run };

fn run(rig: &Rig) -> Vec<Table> {
    let cluster = Cluster::plan(3, 0).sentinels(1).node_set("save", "").start();
    let picket = on_cores(cluster.proxy(), Cores::Server).start();

    let (backends, port, dir) =
        ([(); 3].map(|()| Launch::node().set("save", "").start()), Port::reserve(), scratch_dir());
    let servers: String = backends.iter().map(|backend| format!("   - {}:1\n", backend.addr())).collect();
    let config = dir.path().join("twemproxy.yml");
    std::fs::write(
        &config,
        format!("pool:\n  listen: {}\n  redis: true\n  servers:\n{servers}", port.addr()),
    )
    .expect("write the configuration");
    let mut command = Command::new("taskset");
    command.args(["-c", &Cores::Server.list()]).arg(installed("nutcracker")).arg("-c").arg(&config);
    command.args(["-o", "/dev/stderr", "-a", "127.0.0.1", "-s", &port.control().to_string()]);
    let twemproxy = Process::spawn("twemproxy", &mut command);
    wait_until("twemproxy listens", || Client::try_connect(&port.addr()).is_ok());

    let mut table = Table::new("Requests per proxy CPU-second", Better::Higher);
    let proxies =
        [(Subject::Picket.name(), picket.port(), &*picket), ("twemproxy", port.number(), &twemproxy)];
    for (name, arguments, pipeline, requests, target) in [
        ("SET, pipeline 32", SET, 32, 600_000, 4.0),
        ("GET, pipeline 32", GET, 32, 600_000, 4.0),
        ("GET, no pipeline", GET, 1, 60_000, 1.2),
    ] {
        let traffic =
            Traffic { arguments, pipeline, requests: rig.effort(requests), keys: rig.size(100_000) };
        for (subject, port, process) in rig.interleave(&proxies) {
            table.row(name).record(subject, traffic.measure(*port, || process_time(process)).per_cpu_second);
        }
        table.row(name).aim(Target::Ratio(target));
    }
    vec![table]
}
