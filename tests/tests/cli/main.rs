//! The `picket` command, and the HTTP port that operators watch.

mod backup;
mod failover;
mod http;
mod reshaping;
mod status;
mod up;
mod usage;

use std::process::Command;

use picket_tests::{Cluster, Outcome, binary, run};

/// Runs `picket` against a cluster.
fn picket(cluster: &Cluster, arguments: &str) -> Outcome {
    run(Command::new(binary("picket"))
        .args(arguments.split(' '))
        .env("PICKET_SENTINELS", cluster.sentinel_list()))
}

fn json(text: &str) -> serde_json::Value {
    serde_json::from_str(text).unwrap_or_else(|error| panic!("{error}: {text}"))
}
