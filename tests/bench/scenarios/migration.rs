//! Moving half of the slots to another master, with a client on one of them.

use std::time::{Duration, Instant};

use picket_proto::slot::key_slot;
use picket_tests::{Launch, Peer, Server, eventually};

use super::Scenario;
use crate::load::fill;
use crate::rig::{Cores, Rig, Subject, on_cores};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario = Scenario { name: "migration", about: "Moving half the slots of 1M keys", run };

const VALUE_BYTES: usize = 100;
const FIRST_HALF: &str = "0 8191";
const SECOND_HALF: &str = "8192 16383";
/// In slot 3300.
const PROBE: &str = "SET b probe";

fn run(rig: &Rig) -> Vec<Table> {
    let keys = rig.size(1_000_000);
    let mut duration = Table::new(format!("Seconds to move half the slots of {keys} keys"), Better::Lower);
    let mut stall = Table::new("Longest wait of a write to a moving slot, in milliseconds", Better::Lower);
    let able = |subject: &Subject| matches!(subject, Subject::Picket | Subject::Peer(Peer::Valkey9));
    for subject in rig.subjects().into_iter().filter(able) {
        // Otherwise a Valkey master that gives up its last slot becomes a replica.
        let stays_master =
            |_, node: Launch| on_cores(node.set("cluster-allow-replica-migration", "no"), Cores::All);
        let deployment = subject.cluster(2, 0, stays_master);
        let [first, second] = &deployment.nodes[..] else { unreachable!("two shards have two nodes") };
        start_move(second, first, SECOND_HALF);
        eventually("one master has all slots", || {
            Some(first.call("GET a")).filter(|reply| !reply.is_error("")).ok_or(())
        });
        assert!(key_slot(b"a") >= 8192 && key_slot(b"b") < 8192);
        fill(first, keys, |index| format!("SET key:{index:012} {index:0VALUE_BYTES$}"));

        let mut ends = [first, second];
        for _ in rig.interleave(&[subject]) {
            let (took, longest_wait) = time_move(ends[0], ends[1]);
            duration.row("MIGRATESLOTS").record(subject.name(), took.as_secs_f64());
            stall.row("MIGRATESLOTS").record(subject.name(), longest_wait.as_secs_f64() * 1e3);
            ends.reverse();
        }
    }
    duration.row("MIGRATESLOTS").aim(Target::Ratio(1.0));
    stall.row("MIGRATESLOTS").aim(Target::Figure(50.0));
    vec![duration, stall]
}

/// Valkey refuses until the last move has settled.
fn start_move(source: &Server, target: &Server, slots: &str) -> Instant {
    let command =
        format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slots} NODE {}", target.call("CLUSTER MYID").text());
    eventually("the move starts", || {
        let (started, reply) = (Instant::now(), source.call(&command));
        if reply == "OK" { Ok(started) } else { Err(reply) }
    })
}

/// The time until the target takes a write, and the longest that any write took.
fn time_move(source: &Server, target: &Server) -> (Duration, Duration) {
    let mut clients = [source.client(), target.client()];
    let (started, mut longest_wait) = (start_move(source, target, FIRST_HALF), Duration::ZERO);
    loop {
        let sent = Instant::now();
        let mut taken_by = 0;
        while clients[taken_by].call(PROBE) != "OK" {
            taken_by = 1 - taken_by;
        }
        longest_wait = longest_wait.max(sent.elapsed());
        if taken_by == 1 {
            return (started.elapsed(), longest_wait);
        }
        // Leaves the cores to the servers.
        std::thread::sleep(Duration::from_millis(1));
    }
}
