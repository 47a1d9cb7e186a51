//! What waiting for a replica costs.

use picket_tests::Cluster;

use super::Scenario;
use super::throughput::SET;
use crate::cpu::process_time;
use crate::load::{Traffic, fill, set_key};
use crate::rig::{Deployment, Rig, Subject};
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario = Scenario {
    name: "replication",
    about: "SET with one replica: synchronous, asynchronous, and the peers",
    run,
};

const KEYS: u64 = 1_000_000;

fn run(rig: &Rig) -> Vec<Table> {
    let title = "SET with one replica on the master's core, requests per second";
    let mut rates = Table::new(title, Better::Higher);
    let mut shares = Table::new("Synchronous SET as a share of asynchronous", Better::Higher);

    let keys = rig.size(KEYS);
    let mut deployments: Vec<(bool, Deployment)> =
        rig.subjects().into_iter().map(|subject| (false, subject.cluster(1, 1, |_, node| node))).collect();
    let asynchronous = Cluster::plan(1, 1).sentinel_set("replication-mode", "async");
    deployments.push((true, Deployment::of_picket(asynchronous, |_, node| node)));
    for (_, deployment) in &deployments {
        fill(&deployment.nodes[0], keys, set_key);
    }

    for (name, pipeline, requests, is_aim) in
        [("pipeline 32", 32, 600_000, true), ("no pipeline", 1, 50_000, false)]
    {
        let (mut synchronous, mut asynchronous) = (Vec::new(), Vec::new());
        for (is_async, Deployment { subject, nodes, .. }) in
            rig.interleave(&deployments).filter(|_| rig.wants(name))
        {
            let traffic = Traffic { arguments: SET, pipeline, requests: rig.effort(requests), keys };
            let rate = traffic.measure(nodes[0].port(), || process_time(&nodes[0])).per_second;
            // What a replica has yet to apply would slow the next measurement.
            nodes[1].wait_to_catch_up_with(&nodes[0]);
            if *is_async {
                asynchronous.push(rate);
                continue;
            }
            synchronous.extend((*subject == Subject::Picket).then_some(rate));
            rates.row(name).record(subject.name(), rate).target = is_aim.then_some(Target::Ratio(1.0));
        }
        for (synchronous, asynchronous) in synchronous.into_iter().zip(asynchronous) {
            let row = shares.row(name).record(Subject::Picket.name(), synchronous / asynchronous);
            row.target = is_aim.then_some(Target::Figure(0.8));
        }
    }
    vec![rates, shares]
}
