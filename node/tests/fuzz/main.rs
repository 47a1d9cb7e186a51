//! Seeded fuzzers for everything that reads untrusted bytes.
//!
//! By default each runs a few fixed cases. `FUZZ_SECONDS` runs each for that long from a random seed, and
//! `FUZZ_SEED` says where to start, which repeats a finding.

mod commands;
mod config;
mod mutate;
mod rdb;
mod resp;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use rand::SeedableRng;
use rand::rngs::StdRng;

const MAX_FINDINGS: usize = 8;

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap_or_else(|_| panic!("{name} must be a number")))
}

/// Runs `case` with one seed after another. A case that panics is a finding, and gets a new subject.
fn fuzz<S>(default_cases: u64, subject: impl Fn() -> S, case: impl Fn(&mut S, &mut StdRng)) {
    let duration = setting("FUZZ_SECONDS").map(Duration::from_secs);
    let first = setting("FUZZ_SEED").unwrap_or_else(|| duration.map_or(0, |_| rand::random::<u32>().into()));
    let (started, mut seed, mut findings, mut kept) = (Instant::now(), first, Vec::new(), None);
    while findings.len() < MAX_FINDINGS
        && duration.map_or(seed - first < default_cases, |duration| started.elapsed() < duration)
    {
        let (mut current, case) = (kept.take().unwrap_or_else(&subject), &case);
        let outcome = catch_unwind(AssertUnwindSafe(move || {
            case(&mut current, &mut StdRng::seed_from_u64(seed));
            current
        }));
        kept = outcome.map_err(|_| findings.push(seed)).ok();
        seed += 1;
    }
    println!("{} cases from seed {first}", seed - first);
    assert!(findings.is_empty(), "repeat with FUZZ_SEED set to one of {findings:?}");
}
