//! One node's part in moving whole slots.
//!
//! The target pulls from the source a copy of the slots, then their later writes, and applies both as
//! its own writes. The source puts numbered marks into that stream; the target echoes a mark once it and
//! its in-sync replicas hold all that came before. When an echo is prompt, the source freezes the slots
//! and sends a last mark, and on its echo proposes the change of owner.
//!
//! Three rules make this safe. A source gives away only what it is serving. From that proposal on, the slots stay frozen until the topology says how
//! the migration ended. And keys are dropped only on the topology's word.

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use picket_control::topology::{Change, Migration, MigrationState, SlotSet, Topology};
use picket_control::{Epoch, MigrationId, NodeId, ShardId};

/// An echo this prompt means that a freeze will be short.
const PROMPT_ECHO: Duration = Duration::from_millis(10);
/// After so many marks the slots are frozen anyway, since the link itself may be slow.
const MAX_CATCH_UP_MARKS: u32 = 10;
/// After so many, a target that keeps letting the freeze run out is given up on.
const MAX_MARKS: u32 = 15;
const FREEZE_LIMIT: Duration = Duration::from_millis(1000);
const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const PROPOSE_AGAIN_AFTER: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    Tick,
    /// On the source: the target has connected, and whether this node may serve clients at present.
    Pulled {
        id: MigrationId,
        is_serving: bool,
    },
    /// On the source: the whole copy is in the stream.
    Copied(MigrationId),
    /// On the source: the target has echoed this mark.
    Echoed(MigrationId, u32),
    /// On the target: it has applied everything before a mark, which brought it to `offset`.
    Marked {
        id: MigrationId,
        mark: u32,
        offset: u64,
    },
    /// This node's own writes up to an offset are as safe as acknowledged ones.
    Secured(u64),
    /// The stream broke, or cannot go on.
    Failed(MigrationId, String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Start the stream: a copy of the slots as they are now, then every later write to them.
    Copy(MigrationId, SlotSet),
    /// Put a mark into the stream, after every write so far.
    Mark(MigrationId, u32),
    /// Connect to the source and apply its stream.
    Pull {
        id: MigrationId,
        source: NodeId,
    },
    Echo(MigrationId, u32),
    /// End the stream, and apply no more of it.
    Close(MigrationId),
    Propose(Change),
    /// Some slots are no longer frozen.
    Thaw,
    /// Delete the keys of these slots, on the replicas too.
    Drop(SlotSet),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Phase {
    AwaitingTarget,
    Copying,
    CatchingUp {
        mark: u32,
    },
    Frozen {
        mark: u32,
    },
    Committing,
    /// With the mark that waits for an offset to be secured.
    Receiving {
        unechoed: Option<(u32, u64)>,
    },
    Aborting {
        reason: String,
    },
}

#[derive(Debug)]
struct Job {
    slots: SlotSet,
    phase: Phase,
    since: Instant,
    /// The source's and the target's, as last seen.
    epochs: (Epoch, Epoch),
}

#[derive(Debug, Default)]
pub struct Mover {
    led: Option<ShardId>,
    jobs: BTreeMap<MigrationId, Job>,
    frozen: SlotSet,
    secured: u64,
    actions: VecDeque<Action>,
}

impl Mover {
    /// Takes a version of the topology, and the shard whose writes this node now makes, if any.
    pub fn observe(&mut self, now: Instant, topology: &Topology, led: Option<ShardId>) {
        let shard = led.and_then(|shard| topology.shards.get(&shard));
        let takes_office = std::mem::replace(&mut self.led, led) != led;
        let is_mine = |migration: &&Migration| led == Some(migration.source) || led == Some(migration.target);
        let running: Vec<&Migration> = topology.running_migrations().filter(is_mine).collect();

        let mut leftovers = SlotSet::default();
        for (id, job) in self.jobs.extract_if(.., |id, _| running.iter().all(|migration| migration.id != *id))
        {
            self.actions.push_back(Action::Close(id));
            leftovers = leftovers.union(&job.slots);
        }
        if let Some(shard) = shard {
            if takes_office {
                self.secured = 0;
                // A predecessor may have died before it could clean up.
                let ended = topology
                    .migrations
                    .iter()
                    .filter(is_mine)
                    .filter(|it| it.state != MigrationState::Running);
                leftovers = ended.fold(leftovers, |all, migration| all.union(&migration.slots));
                leftovers = leftovers.difference(&shard.importing.keys().copied().collect());
            }
            // Slots that a later migration is bringing back are cleared when it starts.
            let incoming = self.jobs.values().map(|job| &job.slots);
            leftovers = incoming.chain([&shard.slots]).fold(leftovers, |left, kept| left.difference(kept));
            self.actions.extend((!leftovers.is_empty()).then_some(Action::Drop(leftovers)));
        }
        running.into_iter().for_each(|migration| self.track(now, topology, migration));
        self.update_frozen();
    }

    fn track(&mut self, now: Instant, topology: &Topology, migration: &Migration) {
        let Migration { id, ref slots, source, target, .. } = *migration;
        let (Some(source), Some(target)) = (topology.shards.get(&source), topology.shards.get(&target))
        else {
            return;
        };
        let epochs = (source.epoch, target.epoch);
        let job = self.jobs.entry(id).or_insert_with(|| {
            let mut phase = Phase::AwaitingTarget;
            if self.led == Some(target.id) {
                let pull = Action::Pull { id, source: source.master };
                self.actions.extend([Action::Drop(slots.clone()), pull]);
                phase = Phase::Receiving { unechoed: None };
            }
            Job { slots: slots.clone(), phase, since: now, epochs }
        });
        job.epochs = epochs;
    }

    pub fn step(&mut self, now: Instant, event: Event) {
        let only = match event {
            Event::Tick => None,
            Event::Secured(offset) => {
                self.secured = offset;
                None
            }
            Event::Copied(id) | Event::Echoed(id, _) | Event::Failed(id, _) => Some(id),
            Event::Pulled { id, .. } | Event::Marked { id, .. } => Some(id),
        };
        for (&id, job) in self.jobs.iter_mut().filter(|(id, _)| only.is_none_or(|only| only == **id)) {
            if let Some(phase) = job.next_phase(now, &event) {
                job.enter(id, phase, now, &mut self.actions);
            }
            if let Phase::Receiving { unechoed } = &mut job.phase
                && let Some((mark, _)) = unechoed.take_if(|(_, offset)| *offset <= self.secured)
            {
                self.actions.push_back(Action::Echo(id, mark));
            }
        }
        self.update_frozen();
    }

    pub fn next_action(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    /// The slots on which no command may run, not even a read.
    pub fn frozen(&self) -> &SlotSet {
        &self.frozen
    }

    pub fn phase(&self, id: MigrationId) -> Option<&Phase> {
        self.jobs.get(&id).map(|job| &job.phase)
    }

    /// The migrations that this node takes part in.
    pub fn ids(&self) -> impl Iterator<Item = MigrationId> {
        self.jobs.keys().copied()
    }

    /// Whether there is nothing to tell it.
    pub fn is_idle(&self) -> bool {
        self.jobs.is_empty()
    }

    fn update_frozen(&mut self) {
        let frozen =
            self.jobs.values().filter(|job| matches!(job.phase, Phase::Frozen { .. } | Phase::Committing));
        let frozen = frozen.fold(SlotSet::default(), |all, job| all.union(&job.slots));
        if !std::mem::replace(&mut self.frozen, frozen).difference(&self.frozen).is_empty() {
            self.actions.push_back(Action::Thaw);
        }
    }
}

impl Job {
    fn next_phase(&self, now: Instant, event: &Event) -> Option<Phase> {
        use {Event::*, Phase::*};
        let waited = now.saturating_duration_since(self.since);
        let abort = |reason: &str| Aborting { reason: reason.to_owned() };
        Some(match (&self.phase, event) {
            // Until a new master serves, its predecessor may still do so under a lease.
            (AwaitingTarget, Pulled { is_serving: true, .. }) => Copying,
            (AwaitingTarget, Tick) if waited >= CONNECT_LIMIT => abort("the target did not connect"),
            (Copying, Copied(_)) => CatchingUp { mark: 1 },
            (&CatchingUp { mark }, &Echoed(_, echo)) if echo == mark => {
                let is_close = waited <= PROMPT_ECHO || mark >= MAX_CATCH_UP_MARKS;
                if is_close { Frozen { mark: mark + 1 } } else { CatchingUp { mark: mark + 1 } }
            }
            (&Frozen { mark }, &Echoed(_, echo)) if echo == mark => Committing,
            (&Frozen { mark }, Tick) if waited >= FREEZE_LIMIT && mark < MAX_MARKS => {
                CatchingUp { mark: mark + 1 }
            }
            (Frozen { .. }, Tick) if waited >= FREEZE_LIMIT => abort("the target could not catch up"),
            (Committing | Aborting { .. }, Tick) if waited >= PROPOSE_AGAIN_AFTER => self.phase.clone(),
            // The commit may have won already, so only the topology can end this phase.
            (Committing | Aborting { .. }, _) => return None,
            (Receiving { .. }, &Marked { mark, offset, .. }) => Receiving { unechoed: Some((mark, offset)) },
            (_, Failed(_, reason)) => abort(reason),
            _ => return None,
        })
    }

    fn enter(&mut self, id: MigrationId, phase: Phase, now: Instant, actions: &mut VecDeque<Action>) {
        let (source_epoch, target_epoch) = self.epochs;
        actions.extend(match &phase {
            Phase::AwaitingTarget | Phase::Receiving { .. } => None,
            Phase::Copying => Some(Action::Copy(id, self.slots.clone())),
            Phase::CatchingUp { mark } | Phase::Frozen { mark } => Some(Action::Mark(id, *mark)),
            // A change of master aborts the migration, and a replica joins the in-sync set only with all
            // that is secured. So the echo still holds under later epochs.
            Phase::Committing => {
                Some(Action::Propose(Change::CommitMigration { id, source_epoch, target_epoch }))
            }
            Phase::Aborting { reason } => {
                Some(Action::Propose(Change::AbortMigration { id, reason: reason.clone() }))
            }
        });
        (self.phase, self.since) = (phase, now);
    }
}
