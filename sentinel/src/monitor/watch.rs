//! What this sentinel knows of one monitored master and its replicas.

use std::collections::BTreeMap;
use std::time::Duration;

use picket_control::topology::{Endpoint, Monitored};

use super::machine::Output;
use super::report::Report;
use crate::machine::detector::{Detector, Health, Signal};
use crate::machine::events::Event;

pub struct Watch {
    name: String,
    pub set: Monitored,
    pub(super) servers: BTreeMap<Endpoint, Seen>,
    /// Since when a quorum has held the master down.
    pub objectively_down: Option<Duration>,
    pub(super) elected_at: Duration,
    /// Whether it has been published, in this outage, that no replica can take over.
    pub(super) is_stranded: bool,
}

pub(super) struct Seen {
    detector: Detector,
    last_report: Option<Report>,
    /// Whether that report is the latest word on a connection that is still open.
    is_connected: bool,
    pub reported_at: Duration,
    /// When its present run was first seen in its present role.
    pub steady_since: Duration,
    /// When it was first told to follow the master that it has yet to catch up with.
    pub resyncing_since: Option<Duration>,
    pub next_order: Duration,
}

impl Seen {
    fn new(now: Duration) -> Self {
        Self {
            detector: Detector::new(now),
            last_report: None,
            is_connected: false,
            reported_at: now,
            steady_since: now,
            resyncing_since: None,
            next_order: now,
        }
    }
}

impl Watch {
    pub(super) fn new(now: Duration, name: &str, set: &Monitored, out: &mut Vec<Output>) -> Self {
        let watch = Self {
            name: name.to_owned(),
            set: Monitored::new(set.master.clone(), set.tuning),
            servers: BTreeMap::from([(set.master.clone(), Seen::new(now))]),
            objectively_down: None,
            elected_at: now,
            is_stranded: false,
        };
        out.push(watch.event("+monitor", &set.master, &format!(" quorum {}", set.tuning.quorum)));
        watch
    }

    /// What a vote against the present master says.
    pub(super) fn subject(&self) -> String {
        format!("{}@{}", self.name, self.set.master)
    }

    pub fn is_down(&self, server: &Endpoint) -> bool {
        self.servers.get(server).is_some_and(|seen| seen.detector.health() == Health::Down)
    }

    /// The report of a server that is connected and not down.
    pub fn report(&self, server: &Endpoint) -> Option<&Report> {
        self.servers
            .get(server)
            .filter(|seen| seen.is_connected && !self.is_down(server))?
            .last_report
            .as_ref()
    }

    pub fn last_report(&self, server: &Endpoint) -> Option<&Report> {
        self.servers.get(server)?.last_report.as_ref()
    }

    pub(super) fn event(&self, channel: &'static str, server: &Endpoint, suffix: &str) -> Output {
        let (name, master, Endpoint { host, port }) = (&self.name, &self.set.master, server);
        let text = if server == master {
            format!("master {name} {host} {port}{suffix}")
        } else {
            format!("slave {server} {host} {port} @ {name} {} {}{suffix}", master.host, master.port)
        };
        Output::Event(Event { channel, text })
    }

    pub(super) fn adopt(&mut self, now: Duration, set: &Monitored, out: &mut Vec<Output>) {
        if self.set == *set {
            return;
        }
        let (from, to) = (&self.set.master, &set.master);
        if from != to {
            let text = format!("{} {} {} {} {}", self.name, from.host, from.port, to.host, to.port);
            out.push(self.event("+failover-end", from, ""));
            out.push(Output::Event(Event { channel: "+switch-master", text }));
            self.objectively_down = None;
            self.servers.values_mut().for_each(|seen| seen.resyncing_since = None);
        } else if self.set.elected.is_some() && set.elected.is_none() {
            out.push(self.event("-failover-abort-slave-timeout", from, ""));
        } else if !self.set.replicas.is_subset(&set.replicas) {
            out.push(self.event("+reset-master", from, ""));
        }
        let was = std::mem::replace(&mut self.set, set.clone());
        out.extend(set.replicas.difference(&was.replicas).map(|replica| self.event("+slave", replica, "")));
        if let Some(elected) = set.elected.as_ref().filter(|_| was.epoch != set.epoch) {
            self.elected_at = now;
            out.extend([
                self.event("+try-failover", &set.master, ""),
                self.event("+selected-slave", elected, ""),
            ]);
        }
        self.servers.retain(|server, _| set.servers().any(|known| known == server));
        for server in set.servers() {
            self.servers.entry(server.clone()).or_insert_with(|| Seen::new(now));
        }
    }

    pub(super) fn signal_all(&mut self, now: Duration, signal: Signal, out: &mut Vec<Output>) {
        let down_after = self.set.tuning.down_after();
        let fallen = self
            .servers
            .iter_mut()
            .filter_map(|(server, seen)| seen.detector.step(now, down_after, signal).then(|| server.clone()));
        for server in fallen.collect::<Vec<_>>() {
            out.push(self.event("+sdown", &server, ""));
        }
    }

    pub(super) fn hear(
        &mut self,
        now: Duration,
        server: &Endpoint,
        report: Option<Report>,
        out: &mut Vec<Output>,
    ) {
        let was_down = self.is_down(server);
        let Some(seen) = self.servers.get_mut(server) else { return };
        // A master that has become a replica answers, but is of no use to those who write.
        if *server != self.set.master || report.as_ref().is_none_or(Report::is_master) {
            seen.detector.step(now, self.set.tuning.down_after(), Signal::Answered);
        }
        seen.is_connected = report.is_some();
        if let Some(report) = report {
            let change = match &seen.last_report {
                Some(last) if last.run_id != report.run_id => Some(("+reboot", String::new())),
                Some(last) if last.role() != report.role() => {
                    Some(("+role-change", format!(" new reported role is {}", report.role())))
                }
                _ => None,
            };
            if change.is_some() || seen.last_report.is_none() {
                seen.steady_since = now;
            }
            (seen.last_report, seen.reported_at) = (Some(report), now);
            out.extend(change.map(|(channel, suffix)| self.event(channel, server, &suffix)));
        }
        if was_down && !self.is_down(server) {
            out.push(self.event("-sdown", server, ""));
        }
    }

    pub(super) fn lose(&mut self, server: &Endpoint) {
        if let Some(seen) = self.servers.get_mut(server) {
            seen.is_connected = false;
        }
    }

    pub(super) fn tally(&mut self, now: Duration, other_votes: usize, out: &mut Vec<Output>) {
        let (master, quorum) = (&self.set.master, self.set.tuning.quorum as usize);
        let votes = other_votes + usize::from(self.is_down(master));
        match (self.objectively_down, votes >= quorum) {
            (None, true) => out.push(self.event("+odown", master, &format!(" #quorum {votes}/{quorum}"))),
            (Some(_), false) => out.push(self.event("-odown", master, "")),
            _ => return,
        }
        (self.objectively_down, self.is_stranded) = ((votes >= quorum).then_some(now), false);
    }
}
