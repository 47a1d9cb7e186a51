//! One module for each thing measured.

mod executor;
mod growth;
mod idle;
mod memory;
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
    executor::SCENARIO,
    idle::SCENARIO,
];
