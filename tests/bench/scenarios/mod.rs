//! One module for each thing measured.

mod eviction;
mod executor;
mod extensions;
mod failover;
mod growth;
mod idle;
mod memory;
mod migration;
mod proxy;
mod reclaim;
mod replication;
mod snapshot;
mod throughput;

use crate::rig::Rig;
use crate::table::Table;

pub struct Scenario {
    pub name: &'static str,
    pub about: &'static str,
    pub run: fn(&Rig) -> Vec<Table>,
}

pub const SCENARIOS: &[Scenario] = &[
    throughput::MAIN_COMMANDS,
    throughput::OTHER_COMMANDS,
    memory::SCENARIO,
    growth::SCENARIO,
    eviction::SCENARIO,
    reclaim::STALLS,
    reclaim::DEFRAG,
    extensions::SCENARIO,
    executor::SCENARIO,
    replication::SCENARIO,
    failover::SCENARIO,
    idle::SCENARIO,
    proxy::SCENARIO,
    snapshot::SCENARIO,
    migration::SCENARIO,
];
