//! Puts a real cluster through a seeded schedule of faults, and checks what its clients saw.

mod clients;
mod experiment;
mod faults;
mod history;
mod moves;
mod network;
mod report;
mod testbed;

use std::os::unix::process::CommandExt;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, ensure};
use clap::builder::PossibleValuesParser;
use clap::{Parser, value_parser};
use picket_tests::Peer;

use crate::experiment::Experiment;
use crate::faults::{FAULTS, Fault, Move};
use crate::report::Report;

/// Kills, wipes, freezes and partitions a cluster under load, and checks that nothing acknowledged is lost.
#[derive(Parser)]
struct Options {
    /// Decides the faults, their order and their victims [default: a random one]
    #[arg(long)]
    seed: Option<u64>,

    /// How many faults to run [default: each kind once]
    #[arg(long, value_name = "COUNT")]
    faults: Option<usize>,

    /// Run only these kinds
    #[arg(long, value_name = "FAULT,...", value_delimiter = ',')]
    #[arg(value_parser = PossibleValuesParser::new(FAULTS.iter().map(|fault| fault.name)))]
    only: Vec<String>,

    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(2..=16))]
    shards: u8,

    #[arg(long, default_value_t = 1, value_parser = value_parser!(u8).range(1..=4))]
    replicas: u8,

    #[arg(long, value_name = "MODE", default_value = "sync", value_parser = ["sync", "async"])]
    replication_mode: String,

    /// The failure timeout; for a peer, its cluster-node-timeout
    #[arg(long, value_name = "MS", default_value_t = 1000, value_parser = value_parser!(u64).range(100..=20_000))]
    down_after_milliseconds: u64,

    /// Run the nodes with `appendfsync always`, and add kill-shard to the faults
    #[arg(long)]
    durable: bool,

    /// Run this server's cluster in place of Picket's, without the faults of sentinels
    #[arg(long, conflicts_with_all = ["replication_mode", "binaries"])]
    peer: Option<Peer>,

    /// Where picket-node and picket-sentinel are [default: beside this program]
    #[arg(long, value_name = "DIR")]
    binaries: Option<PathBuf>,

    /// Keep the logs and failed histories here [default: a temporary directory, kept on failure]
    #[arg(long, value_name = "DIR")]
    logs: Option<PathBuf>,

    /// Test the checkers: succeed only if both of them fail
    #[arg(long)]
    expect_loss: bool,

    /// Say so and succeed, if this machine does not allow network namespaces
    #[arg(long)]
    skip_if_unable: bool,

    /// Given by the program to itself, once it is in a network namespace of its own
    #[arg(long, hide = true)]
    isolated: bool,
}

impl Options {
    fn allows(&self, fault: &Fault) -> bool {
        let is_possible = self.peer.is_none_or(|peer| {
            !fault.needs_sentinels() && (peer == Peer::Valkey9 || fault.moves != Some(Move::WholeSlot))
        });
        let is_chosen = self.only.is_empty() || self.only.iter().any(|name| name == fault.name);
        is_possible && is_chosen && (self.durable || !fault.stops_shard())
    }
}

fn main() -> anyhow::Result<()> {
    let options = Options::parse();
    if !options.isolated {
        return isolate(&options);
    }
    let deck: Vec<_> = FAULTS.iter().filter(|fault| options.allows(fault)).collect();
    ensure!(!deck.is_empty(), "none of those faults can be run with these options");
    let seed = options.seed.unwrap_or_else(|| rand::random::<u32>().into());
    println!("{}, seed {seed}\n", options.peer.map_or("Picket", Peer::name));

    let logs = match &options.logs {
        Some(logs) => fs::create_dir_all(logs).map(|()| logs.clone()),
        None => tempfile::TempDir::with_prefix("picket-chaos-").map(tempfile::TempDir::keep),
    };
    let logs = logs.context("cannot make a directory for the logs")?;
    let mut experiment = Experiment::start(&options);
    let verdict = run(&options, &mut experiment, seed, deck, &logs);
    experiment.testbed.save_logs(&logs).context("cannot save the logs")?;
    if verdict.is_ok() && options.logs.is_none() {
        fs::remove_dir_all(&logs)?;
    }
    verdict.with_context(|| format!("seed {seed} failed; the logs are in {}", logs.display()))
}

/// Starts this program again, in a network namespace of its own.
fn isolate(options: &Options) -> anyhow::Result<()> {
    match network::probe() {
        Err(error) if options.skip_if_unable => {
            println!("Skipped the chaos run: cannot make network namespaces here ({error:#}).");
            return Ok(());
        }
        probed => probed.context("cannot make network namespaces")?,
    }
    let mut again = network::in_new_namespace();
    again.arg(env::current_exe()?).args(env::args_os().skip(1)).arg("--isolated");
    if let Some(binaries) = &options.binaries {
        let found = binaries.canonicalize().with_context(|| format!("cannot find {}", binaries.display()))?;
        again.env("PICKET_TEST_BINARIES", found);
    }
    Err(again.exec()).context("cannot run unshare")
}

fn run(
    options: &Options,
    experiment: &mut Experiment,
    seed: u64,
    deck: Vec<&'static Fault>,
    logs: &Path,
) -> anyhow::Result<()> {
    let (mut report, mut kept) = (Report::default(), Vec::new());
    let count = options.faults.unwrap_or(deck.len());
    Report::print_heading();
    for (number, step) in (1..=count).zip(faults::schedule(seed, deck, options.shards.into())) {
        let trial = attempt(|| experiment.run(number, step));
        let trial = trial.with_context(|| format!("no recovery from fault {number}, {}", step.fault.name))?;
        let victims: Vec<_> = trial.victims.iter().map(|&victim| experiment.testbed.name(victim)).collect();
        let victims =
            if victims.len() > 2 { format!("{} servers", victims.len()) } else { victims.join(" ") };
        for history in report.add(step, &victims, &trial) {
            fs::write(logs.join(format!("history-{}", history.key)), history.describe(trial.struck))?;
        }
        kept.extend(trial.histories.iter().map(|history| (history.key.clone(), history.kept())));
    }

    // A fault can also take writes that were made long before it.
    let lost_later = attempt(|| kept.iter().map(|(key, kept)| experiment.count_missing(key, kept)).sum());
    let lost_later: usize = lost_later.context("the keys could not be read again")?;
    if lost_later > 0 {
        println!("\n{lost_later} more writes outlived their own fault, and were lost in a later one.");
    }
    report.lost += lost_later;
    report.print_summary();
    if options.expect_loss {
        ensure!(report.lost > 0 && report.not_linearizable > 0, "a checker missed the expected loss");
        println!("Both checkers caught the loss, as expected.");
    } else {
        ensure!(report.lost == 0 && report.not_linearizable == 0, "the guarantees were broken");
    }
    Ok(())
}

/// The harness panics when it tires of waiting, and the logs must be saved after that too.
fn attempt<T>(work: impl FnOnce() -> T) -> Option<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).ok()
}
