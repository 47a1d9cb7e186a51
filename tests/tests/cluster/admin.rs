//! The sentinels' gRPC API, for what has no RESP command.

use std::time::Duration;

use picket_control::client::{Error, Report};
use picket_control::transport::Security;
use picket_control::{Address, Change, Sentinels, Topology};
use picket_tests::{Server, eventually};

pub const ATTEMPT: Duration = Duration::from_secs(2);

/// Makes one call to these sentinels.
pub fn ask<T>(sentinels: &[Server], call: impl AsyncFnOnce(Sentinels) -> T) -> T {
    let addresses: Vec<Address> = sentinels.iter().map(|sentinel| sentinel.addr().parse().unwrap()).collect();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { call(Sentinels::new(&addresses, &Security::default())).await })
}

/// Waits for a current report that satisfies `condition`.
#[track_caller]
pub fn wait_for_report(sentinels: &[Server], what: &str, condition: impl Fn(&Report) -> bool) -> Report {
    eventually(what, || match ask(sentinels, async |client| client.report(ATTEMPT).await) {
        Ok(report) if report.current && report.topology.cluster_id.is_some() && condition(&report) => {
            Ok(report)
        }
        other => Err(format!("{other:?}")),
    })
}

#[track_caller]
pub fn topology(sentinels: &[Server]) -> Topology {
    wait_for_report(sentinels, "the sentinels have a leader", |_| true).topology
}

#[track_caller]
pub fn commit(sentinels: &[Server], change: &Change) -> u64 {
    eventually::<_, Error>("a change commits", || {
        ask(sentinels, async |client| client.propose(change, ATTEMPT).await)
    })
}
