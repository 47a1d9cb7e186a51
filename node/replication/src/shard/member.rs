//! Turns each version of the topology into this node's role.

use std::collections::VecDeque;
use std::time::Instant;

use picket_control::NodeId;
use picket_control::topology::{self, Topology};

use super::master::{Accession, Master};
use super::view::View;
use super::{Action, Admission, Event, Grantor, Process, Reign};

/// One node's view of its shard. Feed it topologies and events; after each, drain its actions.
#[derive(Debug)]
pub struct Member {
    me: Process,
    started_at: Instant,
    role: Role,
    grantor: Grantor,
    min_replicas: usize,
    actions: VecDeque<Action>,
}

#[derive(Debug)]
enum Role {
    /// In no shard, or in one that has no master.
    Idle,
    Replica(NodeId, Reign),
    /// Promoted, and applying what it still holds from its predecessor.
    Heir(View, Accession),
    Master(Box<Master>),
}

impl Member {
    pub fn new(now: Instant, me: Process) -> Self {
        let (role, grantor, actions) = (Role::Idle, Grantor::new(now), VecDeque::new());
        Self { me, started_at: now, role, grantor, min_replicas: 0, actions }
    }

    pub fn process(&self) -> Process {
        self.me
    }

    /// The handle that answers a master's requests for a lease.
    pub fn grantor(&self) -> Grantor {
        self.grantor.clone()
    }

    /// `min-replicas-to-write`: with fewer in sync, no write is acknowledged.
    pub fn set_min_replicas(&mut self, count: usize) {
        self.min_replicas = count;
    }

    /// Takes a version of the topology, which must not be older than the one before.
    pub fn observe(&mut self, now: Instant, topology: &Topology) {
        let view = match topology.role(self.me.node, self.me.incarnation) {
            topology::Role::Master(shard) => View::of(topology, shard),
            topology::Role::Replica(shard) => return self.follow(shard.master, Reign::of(shard)),
            _ => return self.stand_by(),
        };
        match &mut self.role {
            Role::Master(master) if master.reign() == view.reign => {
                master.observe(now, view, self.min_replicas, &mut self.actions);
            }
            Role::Heir(known, _) if known.reign == view.reign => *known = view,
            _ => self.inherit(now, view),
        }
    }

    /// Completes [`Action::Lead`], with the offset at which this node's data stands.
    pub fn take_over(&mut self, now: Instant, offset: u64) {
        if let Role::Heir(view, accession) = &self.role {
            self.role = Role::Master(Box::new(Master::new(now, view.clone(), *accession, offset)));
            self.step(now, Event::Tick);
        }
    }

    pub fn step(&mut self, now: Instant, event: Event) {
        if let Role::Master(master) = &mut self.role {
            master.step(now, event, &mut self.actions);
        }
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// When [`Event::Tick`] is due.
    pub fn next_tick(&self) -> Option<Instant> {
        self.master().map(Master::next_tick)
    }

    /// `now` must have been read after the command was received.
    #[inline]
    pub fn admission(&self, now: Instant) -> Admission {
        match &self.role {
            Role::Master(master) => master.admission(now),
            Role::Heir(..) => Admission::Wait,
            Role::Idle | Role::Replica(..) => Admission::Refuse,
        }
    }

    /// The reign in which this node is master. Only replicas that name it may attach.
    pub fn reign(&self) -> Option<Reign> {
        self.master().map(Master::reign)
    }

    /// Whether this master knows `process` as one of its replicas.
    pub fn expects(&self, process: Process) -> bool {
        self.master().is_some_and(|master| master.expects(process))
    }

    /// The offset that every replica which could be promoted holds, on a master.
    pub fn committed(&self) -> Option<u64> {
        self.master().map(Master::committed)
    }

    /// Whether replies wait for their offset to commit. While they do not, the driver must report
    /// [`Event::Wrote`] ahead of any other input, so that a joining replica is held to those writes.
    pub fn holds_replies(&self) -> bool {
        self.master().is_some_and(Master::holds_replies)
    }

    /// How many replicas the sentinels know to be in sync with this master.
    pub fn replicas_in_sync(&self) -> usize {
        self.master().map_or(0, Master::replicas_in_sync)
    }

    fn master(&self) -> Option<&Master> {
        match &self.role {
            Role::Master(master) => Some(master),
            _ => None,
        }
    }

    fn stand_by(&mut self) {
        if !matches!(self.role, Role::Idle) {
            self.grantor.turn_to(None);
            self.assume(Role::Idle, Action::StandBy);
        }
    }

    fn follow(&mut self, master: NodeId, reign: Reign) {
        if !matches!(self.role, Role::Replica(_, followed) if followed == reign) {
            self.grantor.turn_to(Some(reign));
            self.assume(Role::Replica(master, reign), Action::Follow(master, reign));
        }
    }

    fn inherit(&mut self, now: Instant, view: View) {
        let promised_until = self.grantor.turn_to(None);
        let accession = if view.handed_over {
            Accession { serve_from: now, failed: None }
        } else {
            Accession {
                // This node's last process may have given a lease just before it ended.
                serve_from: promised_until.max(self.started_at + view.lease),
                failed: if let Role::Replica(master, _) = self.role { Some(master) } else { None },
            }
        };
        self.assume(Role::Heir(view, accession), Action::Lead);
    }

    fn assume(&mut self, role: Role, action: Action) {
        if self.master().is_some() {
            self.actions.push_back(Action::Abandon);
        }
        self.role = role;
        self.actions.push_back(action);
    }
}
