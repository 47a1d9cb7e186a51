//! The master's decisions: what is committed, whether to serve, and who belongs in the in-sync set.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use picket_control::NodeId;
use picket_control::topology::{Change, Succession};

use super::replica::{Link, Replica, Standing};
use super::timeline::Timeline;
use super::view::View;
use super::{Action, Admission, Event, Process, Reign, renewal_interval};

/// Held replies are given up after this long: with a tick's delay, still before the two seconds
/// at which clients begin to time out and send a write again.
const COMMIT_DEADLINE: Duration = Duration::from_millis(1700);
/// How long commands wait for service to resume before they are refused.
const PATIENCE: Duration = Duration::from_secs(1);
/// How long a planned switch may pause the shard for its replicas to catch up.
const SWITCH_DEADLINE: Duration = Duration::from_millis(500);
const PROPOSAL_RETRY: Duration = Duration::from_millis(200);

/// The terms on which a master comes to office.
#[derive(Clone, Copy, Debug)]
pub(super) struct Accession {
    /// Until then the predecessor may hold a lease from this node.
    pub serve_from: Instant,
    /// The predecessor, if the sentinels gave it up. There is no point in waiting for it.
    pub failed: Option<NodeId>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Switch {
    None,
    Draining {
        since: Duration,
    },
    /// The successor may be serving already, so only a new epoch ends this state.
    Proposed {
        to: NodeId,
    },
    Cancelled,
}

#[derive(Debug)]
pub(super) struct Master {
    view: View,
    serve_from: Instant,
    /// Members that restarted under the predecessor still count as sources for a recovery. Their
    /// offsets are of another stream, and must never be weighed against writes of this reign.
    rival_disks: bool,
    replicas: BTreeMap<Process, Replica>,
    timeline: Timeline,
    committed: u64,
    /// A write has missed its deadline. Nothing more runs until it commits.
    overdue: bool,
    stalled_since: Option<Duration>,
    /// As of the last input, which every command would otherwise work out again.
    may_serve_until: Option<Instant>,
    switch: Switch,
    proposal: Option<(Change, Duration)>,
}

impl Master {
    pub fn new(now: Instant, view: View, accession: Accession, offset: u64) -> Self {
        let expect = |process: &Process| {
            let link = if Some(process.node) == accession.failed { Link::Closed } else { Link::Awaited };
            (*process, Replica::new(Standing::InSync, link, Duration::ZERO))
        };
        Self {
            replicas: view.in_sync.iter().map(expect).collect(),
            rival_disks: view.has_restarted,
            view,
            serve_from: accession.serve_from,
            timeline: Timeline::new(now, offset),
            committed: 0,
            overdue: false,
            stalled_since: None,
            may_serve_until: None,
            switch: Switch::None,
            proposal: None,
        }
    }

    pub fn reign(&self) -> Reign {
        self.view.reign
    }

    pub fn expects(&self, process: Process) -> bool {
        self.view.replicas.contains(&process)
    }

    pub fn committed(&self) -> u64 {
        self.committed
    }

    pub fn holds_replies(&self) -> bool {
        self.view.synchronous && self.replicas.values().any(|replica| replica.standing >= Standing::Joining)
    }

    pub fn replicas_in_sync(&self) -> usize {
        self.view.in_sync.len()
    }

    pub fn next_tick(&self) -> Instant {
        let last_seen = self.timeline.last_seen();
        let regular = last_seen + renewal_interval(self.view.lease);
        if self.serve_from > last_seen { regular.min(self.serve_from) } else { regular }
    }

    #[inline]
    pub fn admission(&self, now: Instant) -> Admission {
        if self.may_serve_until.is_some_and(|until| now < until) {
            Admission::Serve
        } else {
            self.work_out_admission(now)
        }
    }

    fn work_out_admission(&self, now: Instant) -> Admission {
        if self.may_serve(now) {
            Admission::Serve
        } else if self.overdue
            || self.stalled_since.is_some_and(|since| self.timeline.since(since) >= PATIENCE)
        {
            Admission::Refuse
        } else {
            Admission::Wait
        }
    }

    pub fn observe(&mut self, now: Instant, view: View, min_replicas: usize, actions: &mut VecDeque<Action>) {
        self.advance(now);
        let before = std::mem::replace(&mut self.view, view);
        if self.view.epoch != before.epoch {
            self.begin_epoch();
        }
        if self.view.synchronous && !before.synchronous {
            // Everything so far has been acknowledged, so a replica must have it all to join.
            self.committed = self.timeline.offset();
            actions.push_back(Action::Release(self.committed));
        }
        if self.replicas_in_sync() < min_replicas && self.view.in_sync.len() < before.in_sync.len() {
            // These would commit next, on fewer copies than the operator asked for.
            actions.push_back(Action::Abandon);
        }
        self.review(now, actions);
    }

    pub fn step(&mut self, now: Instant, event: Event, actions: &mut VecDeque<Action>) {
        self.advance(now);
        let awake = self.timeline.awake();
        match event {
            Event::Tick => {}
            Event::Wrote(offset) => self.timeline.extend(offset),
            Event::Attached(process, offset) => {
                if self.expects(process) {
                    let stranger = || Replica::new(Standing::Learner, Link::Awaited, awake);
                    self.replicas.entry(process).or_insert_with(stranger).attach(offset);
                }
            }
            Event::Acknowledged(process, offset) => {
                if let Some(replica) = self.replicas.get_mut(&process) {
                    replica.acknowledge(offset.min(self.timeline.offset()));
                }
            }
            Event::Granted(process, lease) => {
                if let Some(replica) = self.replicas.get_mut(&process) {
                    let age = now.saturating_duration_since(lease.requested_at);
                    replica.grant(lease, awake.saturating_sub(age));
                }
            }
            Event::Detached(process) => {
                if let Some(replica) = self.replicas.get_mut(&process) {
                    replica.link = Link::Closed;
                }
            }
        }
        self.review(now, actions);
    }

    fn advance(&mut self, now: Instant) {
        self.timeline.advance(now, 2 * renewal_interval(self.view.lease));
    }

    /// No proposal of an earlier epoch can succeed any more, so the set is known exactly.
    fn begin_epoch(&mut self) {
        (self.switch, self.proposal) = (Switch::None, None);
        self.rival_disks &= self.view.has_restarted;
        self.replicas.retain(|process, _| self.view.replicas.contains(process));
        for (process, replica) in &mut self.replicas {
            if !self.view.in_sync.contains(process) {
                replica.standing = replica.standing.min(Standing::Joining);
            }
        }
        for process in &self.view.in_sync {
            let unseen = || Replica::new(Standing::InSync, Link::Awaited, self.timeline.awake());
            self.replicas.entry(*process).or_insert_with(unseen).standing = Standing::InSync;
        }
    }

    fn review(&mut self, now: Instant, actions: &mut VecDeque<Action>) {
        self.review_learners(now);
        self.commit(actions);
        self.review_switch(now);
        if let Some(change) = self.wanted_change(now) {
            let is_fresh = |(last, at): &(Change, Duration)| {
                *last == change && self.timeline.since(*at) < PROPOSAL_RETRY
            };
            if !self.proposal.as_ref().is_some_and(is_fresh) {
                self.proposal = Some((change.clone(), self.timeline.awake()));
                actions.push_back(Action::Propose(change));
            }
        }
        let may_serve = self.may_serve(now);
        self.stalled_since =
            if may_serve { None } else { self.stalled_since.or(Some(self.timeline.awake())) };
        let promotable = self.replicas.values().filter(|replica| replica.is_promotable());
        let expiries = promotable.filter_map(Replica::lease_expiry);
        self.may_serve_until = may_serve.then(|| expiries.fold(now + self.view.lease, Instant::min));
    }

    fn review_learners(&mut self, now: Instant) {
        self.replicas.retain(|_, replica| replica.is_promotable() || replica.is_connected());
        for replica in self.replicas.values_mut() {
            let fit = replica.is_fit(&self.timeline, self.view.lease);
            replica.standing = match replica.standing {
                Standing::Learner if fit && replica.has_lease(now) && replica.is_near(&self.timeline) => {
                    Standing::Joining
                }
                Standing::Joining if !fit => Standing::Learner,
                unchanged => unchanged,
            };
        }
    }

    fn commit(&mut self, actions: &mut VecDeque<Action>) {
        let awaited = self.replicas.values().filter(|replica| replica.standing >= Standing::Joining);
        let held_by_all = awaited.map(|replica| replica.acknowledged).fold(self.timeline.offset(), u64::min);
        if held_by_all > self.committed {
            self.committed = held_by_all;
            actions.push_back(Action::Release(held_by_all));
        }
        let overdue = self.view.synchronous && self.timeline.lag(self.committed) >= COMMIT_DEADLINE;
        if overdue && !self.overdue {
            actions.push_back(Action::Abandon);
        }
        self.overdue = overdue;
    }

    fn review_switch(&mut self, now: Instant) {
        let Some(to) = self.view.successor else {
            if !matches!(self.switch, Switch::Proposed { .. }) {
                self.switch = Switch::None;
            }
            return;
        };
        if self.switch == Switch::None {
            self.switch = Switch::Draining { since: self.timeline.awake() };
        }
        let Switch::Draining { since } = self.switch else { return };
        let offset = self.timeline.offset();
        let is_ready = |(process, replica): (&Process, &Replica)| {
            process.node == to
                && replica.standing == Standing::InSync
                && replica.is_connected()
                && replica.has_lease(now)
        };
        // The successor will not wait for any lease, so the one before this reign must be over.
        if now >= self.serve_from && self.committed == offset && self.replicas.iter().any(is_ready) {
            self.switch = Switch::Proposed { to };
        } else if self.timeline.since(since) >= SWITCH_DEADLINE {
            self.switch = Switch::Cancelled;
        }
    }

    /// The change that would bring the log in line with what this master sees.
    fn wanted_change(&mut self, now: Instant) -> Option<Change> {
        let (shard, epoch) = (self.view.shard, self.view.epoch);
        if let Switch::Proposed { to } = self.switch {
            return Some(Change::Promote { shard, epoch, node: to, succession: Succession::Handover });
        }
        // A newcomer gave the predecessor no lease, and so would not wait for that to end.
        let may_add = now >= self.serve_from && self.switch == Switch::None;
        let mut needed = self.switch == Switch::Cancelled || self.rival_disks;
        for replica in self.replicas.values_mut() {
            if may_add && replica.standing == Standing::Joining && replica.acknowledged >= self.committed {
                replica.standing = Standing::Proposed;
            }
            needed |= match replica.standing {
                Standing::Learner | Standing::Joining => false,
                Standing::Proposed => true,
                Standing::InSync => !replica.is_fit(&self.timeline, self.view.lease),
            };
        }
        needed.then(|| {
            let kept = self.replicas.iter().filter(|(_, replica)| {
                replica.is_promotable() && replica.is_fit(&self.timeline, self.view.lease)
            });
            let replicas = kept.map(|(process, _)| (process.node, process.incarnation)).collect();
            Change::SetInSync { shard, epoch, replicas }
        })
    }

    fn may_serve(&self, now: Instant) -> bool {
        let leased = || {
            let mut promotable = self.replicas.values().filter(|replica| replica.is_promotable());
            now >= self.serve_from
                && !self.rival_disks
                && !self.overdue
                && promotable.all(|replica| replica.has_lease(now))
        };
        matches!(self.switch, Switch::None | Switch::Cancelled) && (!self.view.synchronous || leased())
    }
}
