//! How long a shard takes no writes when its master goes.

use std::thread;
use std::time::{Duration, Instant};

use picket_tests::{PATIENCE, Server, wait_until};

use super::Scenario;
use crate::rig::{Rig, Subject};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario = Scenario {
    name: "failover",
    about: "The pause in writes after a crash, a freeze and a planned switch",
    run,
};

/// In the first of three shards.
const WRITE: &str = "INCR {b}counter";

#[derive(Clone, Copy)]
enum Fault {
    Switch,
    Crash,
    /// To the rest of the cluster, this is also what a partition looks like.
    Freeze,
}

const FAULTS: [(&str, Fault, f64); 3] = [
    ("Planned switch", Fault::Switch, 100.0),
    ("Crash", Fault::Crash, 800.0),
    ("Freeze", Fault::Freeze, 1300.0),
];

fn run(rig: &Rig) -> Vec<Table> {
    let title = "Milliseconds until the replica takes writes, with a failure timeout of 1 s";
    let mut table = Table::new(title, Better::Lower);
    for subject in rig.subjects() {
        let mut deployment = subject.cluster(3, 1, move |_, node| match subject {
            Subject::Picket => node,
            Subject::Peer(_) => node.set("cluster-node-timeout", 1000).set("repl-ping-replica-period", 1),
        });
        let (first, others) = deployment.nodes.split_first_mut().expect("nodes");
        let port = first.port().to_string();
        let follows = |node: &&mut Server| node.info("role") == "slave" && node.info("master_port") == port;
        let (mut master, mut replica) = (first, others.iter_mut().find(follows).expect("a replica"));
        for (name, fault, target) in rig.interleave(&FAULTS).filter(|(name, ..)| rig.wants(name)) {
            wait_until_settled(subject, master, replica);
            let pause = measure(*fault, master, replica);
            table.row(name).record(subject.name(), pause.as_secs_f64() * 1e3).aim(Target::Figure(*target));
            std::mem::swap(&mut master, &mut replica);
        }
    }
    vec![table]
}

fn wait_until_settled(subject: Subject, master: &Server, replica: &Server) {
    replica.wait_for_info("role", "slave");
    wait_until("the master takes writes", || !master.call(WRITE).is_error(""));
    replica.wait_to_catch_up_with(master);
    match subject {
        Subject::Picket => master.wait_for_info("in_sync_replicas", 1),
        // Their masters refuse to vote again for one shard within two timeouts.
        Subject::Peer(_) => thread::sleep(Duration::from_millis(2100)),
    }
}

/// Times the fault from its start, which for a planned switch is a little before the pause begins.
fn measure(fault: Fault, master: &mut Server, replica: &Server) -> Duration {
    let (mut client, began) = (replica.client(), Instant::now());
    match fault {
        Fault::Switch => client.ok("CLUSTER FAILOVER"),
        Fault::Crash => master.kill(),
        Fault::Freeze => master.freeze(),
    }
    while client.call(WRITE).is_error("") {
        assert!(began.elapsed() < PATIENCE, "the replica did not take over");
        thread::sleep(Duration::from_millis(1));
    }
    let pause = began.elapsed();
    match fault {
        Fault::Switch => {}
        Fault::Crash => master.restart(),
        Fault::Freeze => master.thaw(),
    }
    pause
}
