//! The history that the epoch check exists for. Random faults take about a thousand seeds to find it.

use std::time::Duration;

use picket_control::Change;

use crate::message::Message;
use crate::network::Host;
use crate::node::host_of;
use crate::{Failure, Sabotage, Scenario, Violation, World};

/// A master drops its replica and is then cut off. Only now does its old proposal to add that replica arrive.
fn add_a_replica_too_late(sabotage: Option<Sabotage>) -> Result<(), Failure> {
    let mut world =
        World::new(Scenario { shards: 1, replicas: 1, spares: 0, sabotage, ..Scenario::from_seed(0) });
    world.settle()?;
    let topology = world.consensus.committed.clone();
    let shard = topology.shards.values().next().expect("a shard");
    let replicas: Vec<_> = shard.replicas.iter().map(|id| (*id, topology.nodes[id].incarnation)).collect();
    let (master, replica) = (host_of(&topology, shard.master), host_of(&topology, replicas[0].0));

    for others in [vec![replica], world.hosts()] {
        world.net.cuts.extend(others.into_iter().flat_map(|other| [(master, other), (other, master)]));
        world.observe(Duration::from_secs(2))?;
    }
    let leader = Host::Sentinel(world.consensus.leader.expect("a leader"));
    let late = Change::SetInSync { shard: shard.id, epoch: shard.epoch, replicas };
    world.net.send(leader, leader, Message::Propose(late));
    world.observe(Duration::from_secs(2))?;
    world.net.cuts.clear();
    world.settle()
}

#[test]
fn a_late_proposal_does_no_harm() {
    assert_eq!(add_a_replica_too_late(None), Ok(()));
}

#[test]
fn a_missing_epoch_check_is_caught() {
    let failure = add_a_replica_too_late(Some(Sabotage::NoEpochCheck)).unwrap_err();
    assert!(matches!(failure.violation, Violation::TwoMasters(..)), "{failure}");
}
