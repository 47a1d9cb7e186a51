//! Prints each fault as it ends, and sums them up.

use std::collections::BTreeMap;
use std::time::{Duration, Instant, SystemTime};

use crate::experiment::Trial;
use crate::faults::Step;
use crate::history::History;

#[derive(Default)]
pub struct Report {
    /// The gap and the loss of each fault that ran its course.
    by_fault: BTreeMap<&'static str, Vec<(Duration, usize)>>,
    faults: usize,
    acknowledged: usize,
    unknown: usize,
    pub lost: usize,
    pub not_linearizable: usize,
}

impl Report {
    pub fn print_heading() {
        let (number, fault, victims) = ("#", "Fault", "Victims");
        println!(
            "{number:>4}  {fault:<34} {victims:<18} At (UTC)      Gap ms  Acked  Unknown  Lost  Linearizable"
        );
    }

    /// Checks a trial's histories, and returns those that fail.
    pub fn add<'a>(&mut self, step: Step, victims: &str, trial: &'a Trial) -> Vec<&'a History> {
        let sum = |count: fn(&History) -> usize| trial.histories.iter().map(count).sum::<usize>();
        let (lost, unknown) = (sum(History::lost), sum(History::unknown));
        let acknowledged = lost + sum(|history| history.kept().len());
        let gap = trial.histories.iter().map(|history| history.gap(trial.struck)).max().unwrap_or_default();
        let failed: Vec<_> = trial.histories.iter().filter(|history| !history.is_linearizable()).collect();

        self.faults += 1;
        self.acknowledged += acknowledged;
        self.unknown += unknown;
        self.lost += lost;
        self.not_linearizable += failed.len();
        if !step.is_brief {
            self.by_fault.entry(step.fault.name).or_default().push((gap, lost));
        }
        println!(
            "{:>4}  {:<34} {victims:<18} {} {:>7} {acknowledged:>6} {unknown:>8} {lost:>5}  {}",
            self.faults,
            format!("{}{}", step.fault.name, if step.is_brief { " (brief)" } else { "" }),
            time_of_day(trial.struck),
            gap.as_millis(),
            if failed.is_empty() { "yes" } else { "NO" },
        );
        failed
    }

    pub fn print_summary(&mut self) {
        println!("\n{:<28} Times  Median gap ms  Longest gap ms  Lost", "Fault, unless brief");
        for (name, trials) in &mut self.by_fault {
            trials.sort_unstable();
            let (times, lost) = (trials.len(), trials.iter().map(|(_, lost)| lost).sum::<usize>());
            let (median, longest) = (trials[times / 2].0.as_millis(), trials[times - 1].0.as_millis());
            println!("{name:<28} {times:>5} {median:>14} {longest:>15} {lost:>5}");
        }
        let Self { faults, acknowledged, unknown, lost, not_linearizable, .. } = self;
        println!("\nFaults: {faults}. Acknowledged writes: {acknowledged}. Of unknown outcome: {unknown}.");
        println!("Acknowledged writes lost: {lost}. Histories not linearizable: {not_linearizable}.");
    }
}

/// As in the servers' logs.
fn time_of_day(at: Instant) -> String {
    let since_epoch =
        (SystemTime::now() - at.elapsed()).duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
    let (seconds, milliseconds) = (since_epoch.as_secs(), since_epoch.subsec_millis());
    format!("{:02}:{:02}:{:02}.{milliseconds:03}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}
