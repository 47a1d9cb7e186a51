//! A node's part in keeping every acknowledged write of its shard. The scheme is PacificA's, with
//! the sentinels' Raft log as the configuration manager. It rests on three rules:
//!
//! 1. A master waits for every replica that the log names as in sync, *or might come to name*
//!    through a proposal still in flight. So whichever of them is promoted holds every
//!    acknowledged write.
//! 2. It serves only while it holds a lease from each of those, and a promoted replica waits out
//!    the leases it gave. So two masters never serve at once.
//! 3. Every change is conditional on the shard's epoch and raises it. So of a removal and a
//!    promotion only one wins, and a new epoch ends all doubt about older proposals.

mod frontier;
mod lease;
mod master;
mod member;
mod replica;
#[cfg(test)]
mod tests;
mod timeline;
mod view;

pub use frontier::Frontier;
pub use lease::{Grantor, Lease, renewal_interval};
pub use member::Member;
use picket_control::topology::{Change, Shard};
use picket_control::{Epoch, Incarnation, NodeId};

/// One master's unbroken time in charge of one shard.
/// It is named by the epoch at which it began, which no other shard shares.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reign(pub Epoch);

impl Reign {
    pub fn of(shard: &Shard) -> Self {
        Self(shard.master_epoch)
    }
}

/// One run of one node. What a process acknowledged says nothing about the next in its directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Process {
    pub node: NodeId,
    pub incarnation: Incarnation,
}

/// What happens to a master. A node in another role ignores these.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    /// The time of [`Member::next_tick`] has come.
    Tick,
    /// The stream now ends at this offset.
    Wrote(u64),
    /// A replica's link opened: at the offset it holds, or with none for a full sync.
    Attached(Process, Option<u64>),
    Acknowledged(Process, u64),
    Granted(Process, Lease),
    Detached(Process),
}

/// What the driver must do, in the order given.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    /// Close every link, then replicate from this master.
    Follow(NodeId, Reign),
    /// Close every link and keep the data.
    StandBy,
    /// Stop acknowledging, apply everything received, then call [`Member::take_over`].
    Lead,
    /// Send this to the sentinels. It may get lost: the outcome is read from the topology.
    Propose(Change),
    /// Send the replies held for offsets up to this one.
    Release(u64),
    /// Answer every held reply with `-UNCERTAIN`.
    Abandon,
}

/// What to do with a command for one of this node's slots, before it runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Serve,
    /// The obstacle is likely to pass in a moment.
    Wait,
    Refuse,
}
