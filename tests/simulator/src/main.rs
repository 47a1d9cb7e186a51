use std::process::ExitCode;

use clap::Parser;
use picket_simulator::{Sabotage, Scenario, search};

/// Searches for a history in which a simulated Picket cluster breaks a promise.
#[derive(Parser)]
struct Options {
    /// Replay this seed alone, and print what happens.
    #[arg(long, conflicts_with_all = ["first", "seeds"])]
    seed: Option<u64>,
    /// The seed to begin with.
    #[arg(long, default_value_t = 0)]
    first: u64,
    /// How many seeds to run.
    #[arg(long, default_value_t = 10_000)]
    seeds: u64,
    /// Take a safeguard out.
    #[arg(long)]
    sabotage: Option<Sabotage>,
}

fn main() -> ExitCode {
    let Options { seed, first, seeds, sabotage } = Options::parse();
    let outcome = match seed {
        Some(seed) => {
            let scenario = Scenario { sabotage, trace: true, ..Scenario::from_seed(seed) };
            println!("{scenario:?}");
            scenario.run()
        }
        None => search(first..first.saturating_add(seeds), sabotage),
    };
    match outcome {
        Ok(replies) => {
            println!("No violation in {replies} replies.");
            ExitCode::SUCCESS
        }
        Err(failure) => {
            eprintln!("{failure}");
            ExitCode::FAILURE
        }
    }
}
