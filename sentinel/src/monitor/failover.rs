//! The leader's decisions about one monitored master: whom to promote, and whom to point at it.
//!
//! A failover is two entries in the log. `Elect` names a replica, which is then told
//! `REPLICAOF NO ONE`; `Switch` sends clients there once it reports that it is a master. A new
//! leader carries on from either.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::time::Duration;

use picket_control::topology::{Endpoint, MonitorChange, Monitored};

use super::machine::Output;
use super::report::{Link, Report, Upstream};
use super::watch::Watch;

/// A replica that lost its master this many `down-after`s before the sentinels did is too far behind.
const STALE_LINK_FACTOR: u32 = 10;
const ORDER_PAUSE: Duration = Duration::from_secs(1);

impl Watch {
    /// The replica to promote: by priority, then offset, then run id.
    pub fn successor(&self, now: Duration) -> Option<&Endpoint> {
        let outage = self.objectively_down.map_or(Duration::ZERO, |since| now.saturating_sub(since));
        let patience = outage + self.set.tuning.down_after() * STALE_LINK_FACTOR;
        let has_the_data = |upstream: &Upstream| match upstream.link {
            Link::Up => true,
            Link::DownFor(time) => time <= patience,
            // It has only what it read from its files. An empty one reports an offset of 0 or 1.
            Link::NeverUp => upstream.offset > 1,
        };
        let others = self.set.replicas.iter().filter(|replica| self.set.elected.as_ref() != Some(*replica));
        let ranked = others.filter_map(|replica| {
            let report = self.report(replica)?;
            let upstream = report
                .upstream
                .as_ref()
                .filter(|upstream| upstream.priority != 0 && has_the_data(upstream))?;
            Some((upstream.priority, Reverse(upstream.offset), &report.run_id, replica))
        });
        ranked.min().map(|(.., replica)| replica)
    }

    pub(super) fn plan(&mut self, now: Duration, out: &mut Vec<Output>) -> Option<MonitorChange> {
        let (epoch, is_down) = (self.set.epoch, self.objectively_down.is_some());
        let elect = |replica: Option<&Endpoint>| MonitorChange::Elect { epoch, replica: replica.cloned() };
        if let Some(elected) = &self.set.elected {
            if self.is_master(elected) {
                return Some(MonitorChange::Switch { epoch });
            }
            let is_late = now.saturating_sub(self.elected_at) >= self.set.tuning.failover_timeout();
            return match (is_late || self.is_down(elected), is_down) {
                (false, _) => None,
                (true, true) => self.successor(now).map(|other| elect(Some(other))),
                (true, false) => Some(elect(None)),
            };
        }
        if is_down {
            if let Some(replica) = self.usurper().or_else(|| self.successor(now)) {
                return Some(elect(Some(replica)));
            }
            if !std::mem::replace(&mut self.is_stranded, true) {
                out.push(self.event("-failover-abort-no-good-slave", &self.set.master, ""));
            }
        }
        self.newcomers().map(MonitorChange::AddReplicas)
    }

    /// Tells a server that has just reported to change its role, if it has the wrong one.
    pub(super) fn direct(&mut self, now: Duration, server: &Endpoint, out: &mut Vec<Output>) {
        let (Some(report), Some(seen)) = (self.report(server), self.servers.get(server)) else { return };
        let mut resyncing_since = seen.resyncing_since;
        let order = if self.set.elected.as_ref() == Some(server) {
            (!report.is_master()).then_some(("+failover-state-send-slaveof-noone", None))
        } else if self.follows_master(server, report) {
            let is_linked = report.upstream.as_ref().is_some_and(|upstream| upstream.link == Link::Up);
            if resyncing_since.take_if(|_| is_linked).is_some() {
                out.push(self.event("+slave-reconf-done", server, ""));
            }
            None
        } else if self.may_redirect(now, server, report) {
            resyncing_since.get_or_insert(now);
            let channel = if report.is_master() { "+convert-to-slave" } else { "+slave-reconf-sent" };
            Some((channel, Some(self.set.master.clone())))
        } else {
            None
        };
        let mut next_order = seen.next_order;
        if let Some((channel, master)) = order.filter(|_| now >= next_order) {
            out.extend([self.event(channel, server, ""), Output::ReplicaOf(master)]);
            next_order = now + ORDER_PAUSE;
        }
        if let Some(seen) = self.servers.get_mut(server) {
            (seen.resyncing_since, seen.next_order) = (resyncing_since, next_order);
        }
    }

    fn is_master(&self, server: &Endpoint) -> bool {
        self.report(server).is_some_and(Report::is_master)
    }

    /// The server that the master itself now follows, as after a `FAILOVER` command.
    fn usurper(&self) -> Option<&Endpoint> {
        let followed = &self.last_report(&self.set.master)?.upstream.as_ref()?.master;
        self.is_master(followed).then_some(followed)
    }

    /// The servers that the master names and the log lacks.
    fn newcomers(&self) -> Option<BTreeSet<Endpoint>> {
        let report = self
            .last_report(&self.set.master)
            .filter(|_| self.set.replicas.len() < Monitored::MAX_REPLICAS)?;
        let named = report.replicas.iter().chain(report.upstream.as_ref().map(|upstream| &upstream.master));
        let found: BTreeSet<_> =
            named.filter(|server| !self.servers.contains_key(*server)).cloned().collect();
        (!found.is_empty()).then_some(found)
    }

    /// A replica may know the master by another name; then the master lists it.
    fn follows_master(&self, server: &Endpoint, report: &Report) -> bool {
        let is_listed =
            || self.report(&self.set.master).is_some_and(|master| master.replicas.contains(server));
        report.upstream.as_ref().is_some_and(|upstream| {
            upstream.master == self.set.master || (upstream.link == Link::Up && is_listed())
        })
    }

    /// Following a master costs a server its own data, so the master must be beyond doubt.
    fn may_redirect(&self, now: Duration, server: &Endpoint, report: &Report) -> bool {
        let (master, tuning) = (&self.set.master, self.set.tuning);
        let (Some(master_seen), Some(seen)) = (self.servers.get(master), self.servers.get(server)) else {
            return false;
        };
        // The same run id is the master itself, perhaps under a second name.
        let is_sound =
            self.report(master).is_some_and(|master| master.is_master() && master.run_id != report.run_id)
                && master_seen.reported_at > seen.steady_since
                && self.objectively_down.is_none()
                && self.set.elected.is_none();
        let resyncing = self.servers.iter().filter(|(other, seen)| {
            let is_recent = |since| now.saturating_sub(since) < tuning.failover_timeout();
            *other != server && !self.is_down(other) && seen.resyncing_since.is_some_and(is_recent)
        });
        // A stray master takes writes that will be lost, so it does not wait its turn.
        is_sound && (report.is_master() || resyncing.count() < tuning.parallel_syncs as usize)
    }
}
