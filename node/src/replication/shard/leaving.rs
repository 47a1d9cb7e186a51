//! What a cluster node does before it exits: a master first hands over.

use std::time::{Duration, Instant};

use picket_control::topology::Role;
use picket_control::{Change, Epoch};

use crate::replication;
use crate::server::Server;

/// Past this, the sentinels evidently have no quorum, and exiting is no worse than a crash.
const HANDOVER_DEADLINE: Duration = Duration::from_secs(3);
/// How long a former master tries to reach its successor.
const FAREWELL_DEADLINE: Duration = Duration::from_millis(500);

pub(super) struct Leaving {
    deadline: Instant,
    asked_at: Option<Epoch>,
}

pub fn ready_to_stop(server: &mut Server) -> bool {
    let (now, offset) = (server.clock.now(), replication::offset(server));
    let (Some(cluster), Some(shard)) = (&server.cluster, &mut server.replication.shard) else { return true };
    let leaving = shard.leaving.get_or_insert(Leaving { deadline: now + HANDOVER_DEADLINE, asked_at: None });
    if now >= leaving.deadline {
        return true;
    }
    match cluster.role() {
        Role::Master(own) => {
            if !cluster.is_connected() || cluster.topology().preferred_successor(own).is_none() {
                return shard.member.committed() == Some(offset);
            }
            if leaving.asked_at.replace(own.epoch) != Some(own.epoch) {
                cluster.propose(Change::RequestHandover { shard: own.id, epoch: own.epoch, to: None });
            }
            false
        }
        // The successor waits for this node as for any in-sync replica, until it sees its link close.
        Role::Replica(_) if leaving.asked_at.is_some() => {
            leaving.deadline = leaving.deadline.min(now + FAREWELL_DEADLINE);
            server.replication.upstream.as_ref().is_some_and(|upstream| upstream.is_up())
        }
        _ => true,
    }
}
