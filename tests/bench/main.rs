//! Measures Picket beside its peers in one run, and prints each result as a ratio to the best of them.

mod chart;
mod cpu;
mod load;
mod rig;
mod scenarios;
mod table;

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::Context;
use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser};

use crate::rig::Rig;
use crate::scenarios::SCENARIOS;
use crate::table::Table;

/// Measures Picket beside Valkey and Redis. Needs Linux, two cores and an otherwise idle machine.
#[derive(Parser)]
struct Options {
    /// The scenarios to run [default: all]
    #[arg(value_parser = scenario_names())]
    scenarios: Vec<String>,

    #[command(flatten)]
    rig: Rig,

    /// Add the results to this JSON file, in place of earlier results of the same rows
    #[arg(long, value_name = "FILE")]
    json: Option<PathBuf>,

    /// Draw the results, and those already in the JSON file, as SVG
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,

    /// Measure nothing; print what the JSON file holds
    #[arg(long, requires = "json", conflicts_with = "scenarios")]
    show: bool,
}

fn scenario_names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        SCENARIOS.iter().map(|scenario| PossibleValue::new(scenario.name).help(scenario.about)),
    )
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    let mut results = options.json.as_deref().map(read_results).transpose()?.unwrap_or_default();

    if options.show {
        results.iter().for_each(|table| println!("{table}"));
    } else {
        if cfg!(debug_assertions) {
            eprintln!("This is an unoptimised build: its figures mean nothing.");
        }
        options.rig.move_to_client_core()?;
        let chosen =
            |name: &str| options.scenarios.is_empty() || options.scenarios.iter().any(|it| it == name);
        for scenario in SCENARIOS.iter().filter(|scenario| chosen(scenario.name)) {
            let started = Instant::now();
            for table in (scenario.run)(&options.rig) {
                println!("{table}");
                table.merge_into(&mut results);
            }
            eprintln!("({} took {:.0?})\n", scenario.name, started.elapsed());
            // Saved after each scenario, so that an interrupted run keeps what it has.
            if let Some(path) = &options.json {
                write(path, &serde_json::to_string_pretty(&results)?)?;
            }
        }
    }
    options.chart.map_or(Ok(()), |path| write(&path, &chart::draw(&results)))
}

fn read_results(path: &Path) -> anyhow::Result<Vec<Table>> {
    let read = || anyhow::Ok(serde_json::from_slice(&fs::read(path)?)?);
    if path.exists() {
        read().with_context(|| format!("cannot read {}", path.display()))
    } else {
        Ok(Vec::new())
    }
}

fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}
