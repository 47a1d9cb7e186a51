//! What can go wrong, and the order in which a seed makes it go wrong.

use rand::rngs::StdRng;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};

use Action::*;
use Role::*;

/// Servers, named by their part in the chosen shard at the time of the fault.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Master,
    Replica,
    Replicas,
    /// The master that a slot is moving to.
    Target,
    Leader,
    Follower,
    Sentinels,
    /// All servers but the victims.
    Others,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Action {
    Kill,
    /// Kills it and empties its directory.
    Wipe,
    /// Kills it, and starts it at once with its identity but no data.
    RestartEmpty,
    Terminate,
    Freeze,
    /// Has a replica ask for its place.
    Switch,
    Cut(Role),
    /// Drops only what the others send to it.
    Deafen,
    /// Drops only what it sends to the others.
    Mute,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Move {
    KeyByKey,
    WholeSlot,
}

pub struct Fault {
    pub name: &'static str,
    /// A slot that sets out from the shard just before the action.
    pub moves: Option<Move>,
    pub action: Action,
    pub victims: &'static [Role],
}

const fn fault(name: &'static str, action: Action, victims: &'static [Role]) -> Fault {
    Fault { name, moves: None, action, victims }
}

const fn moving(how: Move, name: &'static str, victims: &'static [Role]) -> Fault {
    Fault { name, moves: Some(how), action: Kill, victims }
}

pub const FAULTS: &[Fault] = &[
    fault("kill-master", Kill, &[Master]),
    fault("wipe-master", Wipe, &[Master]),
    fault("restart-master-empty", RestartEmpty, &[Master]),
    fault("freeze-master", Freeze, &[Master]),
    fault("isolate-master", Cut(Others), &[Master]),
    fault("deafen-master", Deafen, &[Master]),
    fault("mute-master", Mute, &[Master]),
    fault("cut-master-from-replicas", Cut(Replicas), &[Master]),
    fault("cut-master-from-sentinels", Cut(Sentinels), &[Master]),
    fault("terminate-master", Terminate, &[Master]),
    fault("switch-master", Switch, &[Master]),
    fault("kill-replica", Kill, &[Replica]),
    fault("wipe-replica", Wipe, &[Replica]),
    fault("freeze-replica", Freeze, &[Replica]),
    fault("isolate-replica", Cut(Others), &[Replica]),
    fault("kill-shard", Kill, &[Master, Replicas]),
    fault("kill-leader", Kill, &[Leader]),
    fault("wipe-follower", Wipe, &[Follower]),
    fault("freeze-leader", Freeze, &[Leader]),
    fault("deafen-leader", Deafen, &[Leader]),
    fault("kill-sentinels", Kill, &[Sentinels]),
    fault("kill-master-and-leader", Kill, &[Master, Leader]),
    fault("isolate-master-and-leader", Cut(Others), &[Master, Leader]),
    moving(Move::KeyByKey, "move-keys", &[]),
    moving(Move::KeyByKey, "move-keys-kill-source", &[Master]),
    moving(Move::KeyByKey, "move-keys-kill-target", &[Target]),
    moving(Move::WholeSlot, "move-slot", &[]),
    moving(Move::WholeSlot, "move-slot-kill-source", &[Master]),
    moving(Move::WholeSlot, "move-slot-kill-target", &[Target]),
    moving(Move::WholeSlot, "move-slot-kill-leader", &[Leader]),
];

impl Fault {
    pub fn needs_sentinels(&self) -> bool {
        self.action == Cut(Sentinels)
            || self.victims.iter().any(|role| matches!(role, Leader | Follower | Sentinels))
    }

    /// Whether it stops every copy of a shard, so that only disks hold the data and nothing can take over.
    pub fn stops_shard(&self) -> bool {
        self.victims == [Master, Replicas]
    }

    /// Whether its victims must lose their work to others. One that is cut from only some may keep it.
    pub fn displaces_victims(&self) -> bool {
        !matches!(self.action, Cut(Replicas | Sentinels))
    }
}

/// One fault of a schedule.
#[derive(Clone, Copy)]
pub struct Step {
    pub fault: &'static Fault,
    pub shard: usize,
    /// Chooses among replicas, followers and targets.
    pub pick: usize,
    /// Between 0 and 1: how far a move gets before the action, and how long a brief fault lasts.
    pub timing: f64,
    /// Ends without waiting for the cluster to get over it, which is often in the middle of a failover.
    pub is_brief: bool,
}

/// Deals every fault once in a shuffled order, and then again. The first deal has no brief ones.
pub fn schedule(seed: u64, mut deck: Vec<&'static Fault>, shards: usize) -> impl Iterator<Item = Step> {
    let mut rng = StdRng::seed_from_u64(seed);
    (0..).flat_map(move |deal: u64| {
        deck.shuffle(&mut rng);
        let step = |&fault: &&'static Fault| Step {
            fault,
            shard: rng.random_range(0..shards),
            pick: rng.random::<u16>().into(),
            timing: rng.random(),
            is_brief: deal > 0 && rng.random_ratio(1, 3),
        };
        deck.iter().map(step).collect::<Vec<_>>()
    })
}
