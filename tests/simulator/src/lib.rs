//! Replays a whole cluster from a seed.
//!
//! The sentinels' detection, voting, failover and placement, the topology, and the nodes' leases,
//! in-sync sets, migrations, backlog and PSYNC decision are the product's own code. Sockets, disks, the
//! keyspace, `ASK`, `MIGRATE` and Raft are models. Faults strike for a while, then everything is
//! repaired and the cluster must heal.

mod consensus;
mod data;
mod faults;
#[cfg(test)]
mod late_proposal;
mod message;
mod network;
mod node;
mod oracle;
mod reshard;
mod sentinel;
mod world;

use std::num::NonZero;
use std::ops::Range;
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{Rng, SeedableRng};

pub use self::faults::Outage;
pub use self::network::Traffic;
pub use self::world::World;

/// How long faults strike in one run.
const STORM: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("nodes {0:?} both serve key {1}")]
    TwoMasters([usize; 2], usize),
    #[error("an acknowledged value of key {key} was lost, or a stale one was read")]
    LostWrite { key: usize },
    #[error("a promotion gave up data although every disk was durable")]
    NeedlessLoss,
    #[error("the cluster did not heal")]
    NoConvergence,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "seed {seed} at {at:.3?}: {violation}\nreplay it with: cargo run -p picket-simulator -- --seed {seed}"
)]
pub struct Failure {
    pub seed: u64,
    pub at: Duration,
    pub violation: Violation,
}

/// A safeguard to take out, to show that the checks notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Sabotage {
    /// `replication-mode async`.
    Async,
    /// Masters take every lease to last for ever, and so never stop serving.
    NoLease,
    /// Changes are applied whatever epoch they name.
    NoEpochCheck,
    /// A migration's source goes on serving the slots that it has frozen.
    NoFreeze,
    /// `ASK` is answered before the key's deletion has committed.
    EarlyAsk,
    /// A key-by-key move is ended whatever has changed since its source was found empty.
    LateAssign,
}

#[derive(Clone, Copy, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub shards: u32,
    pub replicas: u32,
    pub spares: u32,
    pub sentinels: usize,
    /// Whether nodes find their data again after a crash. If so, no loss is ever excused.
    pub durable: bool,
    pub sabotage: Option<Sabotage>,
    /// Prints faults and changes as they happen.
    pub trace: bool,
}

impl Scenario {
    /// Small clusters, since there faults meet each other most often.
    pub fn from_seed(seed: u64) -> Self {
        let mut rng = SmallRng::seed_from_u64(!seed);
        let mut one_of = |choices: &[u32]| choices.choose(&mut rng).copied().unwrap_or_default();
        Self {
            seed,
            shards: one_of(&[1, 2, 2]),
            replicas: one_of(&[1, 1, 2]),
            spares: one_of(&[0, 0, 1]),
            sentinels: one_of(&[3, 3, 3, 5]) as usize,
            durable: rng.random(),
            sabotage: None,
            trace: false,
        }
    }

    /// Forms the cluster, strikes it, repairs it, and returns how many replies were checked.
    pub fn run(self) -> Result<u64, Failure> {
        let mut world = World::new(self);
        world.settle()?;
        world.storm(STORM)?;
        world.settle()?;
        Ok(world.replies())
    }
}

/// Runs `seeds` on every core, and returns how many replies were checked.
pub fn search(seeds: Range<u64>, sabotage: Option<Sabotage>) -> Result<u64, Failure> {
    let threads = std::thread::available_parallelism().map_or(1, NonZero::get);
    let run = |seed| Scenario { sabotage, ..Scenario::from_seed(seed) }.run();
    std::thread::scope(|scope| {
        let share = |first| seeds.clone().skip(first).step_by(threads);
        let workers: Vec<_> = (0..threads)
            .map(share)
            .map(|share| scope.spawn(move || share.map(run).sum::<Result<u64, _>>()))
            .collect();
        workers
            .into_iter()
            .map(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .sum()
    })
}
