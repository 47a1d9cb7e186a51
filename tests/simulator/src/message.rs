//! Everything that travels between the simulated hosts.

use std::collections::BTreeSet;
use std::sync::Arc;

use picket_control::api::Vitals;
use picket_control::topology::{Change, Topology};
use picket_control::{MigrationId, NodeId};
use picket_replication::shard::{Lease, Process, Reign};
use picket_replication::{Position, ReplicationId};
use picket_sentinel::machine::Run;

use crate::data::{Data, Version};

/// Numbers one connection from a replica to a master.
pub type LinkId = u64;

/// A part of a migration's stream.
#[derive(Clone, Copy, Debug)]
pub enum Item {
    Write(usize, Version),
    Mark(u32),
}

#[derive(Clone, Debug)]
pub enum Message {
    /// To a sentinel, which passes it on to its leader.
    Propose(Change),
    /// Asks a sentinel for the topology if it has a later version than this, now or in future.
    Subscribe {
        version: u64,
    },
    Topology(Arc<Topology>),

    Ballot(BTreeSet<Run>),
    Ping(Run),
    Pong(NodeId, Vitals),
    /// The answer of a host on which no process runs.
    Refused(Run),

    Psync {
        link: LinkId,
        replica: Process,
        reign: Reign,
        position: Position,
    },
    Continue {
        link: LinkId,
        id: ReplicationId,
    },
    FullSync {
        link: LinkId,
        position: Position,
        data: Data,
    },
    Stream {
        link: LinkId,
        offset: u64,
        bytes: Vec<u8>,
    },
    Ack {
        link: LinkId,
        offset: u64,
    },
    Close {
        link: LinkId,
    },

    /// Asks for a migration's stream from an index on, and repeats the last echo.
    Pull {
        id: MigrationId,
        from: usize,
        echoed: u32,
    },
    Parcel {
        id: MigrationId,
        from: usize,
        items: Vec<Item>,
    },

    RequestLease {
        replica: Process,
        reign: Reign,
        lease: Lease,
    },
    GrantLease {
        replica: Process,
        reign: Reign,
        lease: Lease,
    },
}
