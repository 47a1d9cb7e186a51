//! Everything that a sentinel decides about monitored masters, without sockets, clocks or Raft.
//!
//! As with the cluster's machine, any output may be lost: what still needs doing is worked out
//! again from the log and from what the servers report.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use picket_control::topology::{Endpoint, MonitorChange, Monitored, Monitors};

use super::report::Report;
use super::watch::Watch;
use crate::machine::detector::Signal;
use crate::machine::events::Event;
use crate::machine::votes::{SentinelId, Votes};

pub const TICK_INTERVAL: Duration = Duration::from_millis(50);
/// A longer gap between two steps means that this sentinel was not running.
const PAUSE: Duration = Duration::from_millis(250);
/// Ballots come at least once a second.
const BALLOT_LIFETIME: Duration = Duration::from_secs(3);
/// How long a proposal may be on its way before it is made again.
const PROPOSAL_PATIENCE: Duration = Duration::from_millis(500);
/// A new leader may still be applying the log, and must not undo a failover that it has yet to see.
const LEADER_SETTLING: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub enum Input<'a> {
    Tick,
    Log(&'a Monitors),
    /// A server answered `PING`. It has no report while it is loading.
    Answer {
        name: &'a str,
        server: &'a Endpoint,
        report: Option<Report>,
    },
    /// The connection ended, so another process may be there next.
    Lost {
        name: &'a str,
        server: &'a Endpoint,
    },
    Ballot {
        from: SentinelId,
        down: BTreeSet<String>,
    },
}

#[derive(Debug, Clone, PartialEq)]
pub enum Output {
    Event(Event),
    Propose(String, MonitorChange),
    /// For the server that has just answered: the master to follow, or `None` to become one.
    ReplicaOf(Option<Endpoint>),
}

#[derive(Default)]
pub struct Machine {
    /// The masters of this sentinel's configuration.
    configured: BTreeMap<String, Monitored>,
    /// Those of them that the log does not have as they are configured.
    undeclared: Vec<String>,
    watches: BTreeMap<String, Watch>,
    votes: Votes<String>,
    now: Duration,
    leader_since: Option<Duration>,
    proposed: BTreeMap<String, (Duration, MonitorChange)>,
}

impl Machine {
    pub fn new(configured: BTreeMap<String, Monitored>, log: &Monitors) -> Self {
        let mut machine = Self { configured, ..Self::default() };
        machine.adopt(log, &mut Vec::new());
        machine
    }

    pub fn watches(&self) -> &BTreeMap<String, Watch> {
        &self.watches
    }

    pub fn is_idle(&self) -> bool {
        self.watches.is_empty() && self.undeclared.is_empty()
    }

    /// The masters that this sentinel holds to be down.
    pub fn ballot(&self) -> impl Iterator<Item = String> {
        self.watches.values().filter(|watch| watch.is_down(&watch.set.master)).map(Watch::subject)
    }

    pub fn step(&mut self, now: Duration, is_leader: bool, input: Input<'_>, out: &mut Vec<Output>) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.now, now));
        if gap > PAUSE {
            self.signal_all(Signal::Paused(gap - TICK_INTERVAL), out);
        }
        self.leader_since = is_leader.then(|| self.leader_since.unwrap_or(now));
        self.votes.expire(now, BALLOT_LIFETIME);
        match input {
            Input::Tick => self.signal_all(Signal::Tick, out),
            Input::Log(log) => self.adopt(log, out),
            Input::Answer { name, server, report } => return self.answer(name, server, report, out),
            Input::Lost { name, server } => {
                if let Some(watch) = self.watches.get_mut(name) {
                    watch.lose(server);
                }
                return;
            }
            Input::Ballot { from, down } => {
                if !self.votes.record(now, from, down) {
                    return;
                }
            }
        }
        self.decide(out);
    }

    fn signal_all(&mut self, signal: Signal, out: &mut Vec<Output>) {
        for watch in self.watches.values_mut() {
            watch.signal_all(self.now, signal, out);
        }
    }

    fn adopt(&mut self, log: &Monitors, out: &mut Vec<Output>) {
        for (_, watch) in self.watches.extract_if(.., |name, _| !log.masters.contains_key(name)) {
            out.push(watch.event("-monitor", &watch.set.master, ""));
        }
        for (name, set) in &log.masters {
            let watch =
                self.watches.entry(name.clone()).or_insert_with(|| Watch::new(self.now, name, set, out));
            watch.adopt(self.now, set, out);
        }
        let undeclared =
            self.configured.iter().filter(|(name, set)| log.declared.get(*name) != Some(&set.tuning));
        self.undeclared = undeclared.map(|(name, _)| name.clone()).collect();
    }

    fn answer(&mut self, name: &str, server: &Endpoint, report: Option<Report>, out: &mut Vec<Output>) {
        let Some(watch) = self.watches.get_mut(name) else { return };
        watch.hear(self.now, server, report, out);
        if self.leader_since.is_some_and(|since| self.now.saturating_sub(since) >= LEADER_SETTLING) {
            watch.direct(self.now, server, out);
        }
    }

    fn decide(&mut self, out: &mut Vec<Output>) {
        let mut wanted = BTreeMap::new();
        for (name, watch) in &mut self.watches {
            watch.tally(self.now, self.votes.count(&watch.subject()), out);
            if self.leader_since.is_some() {
                wanted.extend(watch.plan(self.now, out).map(|change| (name, change)));
            }
        }
        for name in self.undeclared.iter().filter(|_| self.leader_since.is_some()) {
            wanted.entry(name).or_insert_with(|| MonitorChange::Declare(self.configured[name].clone()));
        }
        self.proposed.retain(|_, (at, _)| self.now.saturating_sub(*at) < PROPOSAL_PATIENCE);
        for (name, change) in wanted {
            if self.proposed.get(name).is_none_or(|(_, earlier)| *earlier != change) {
                self.proposed.insert(name.clone(), (self.now, change.clone()));
                out.push(Output::Propose(name.clone(), change));
            }
        }
    }
}
