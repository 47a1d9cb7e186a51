use proptest::collection::vec;
use proptest::prelude::*;

use super::*;

const FIRST: ShardId = ShardId(0);
const SECOND: ShardId = ShardId(1);

fn node(number: u32) -> NodeId {
    NodeId::from_number(number)
}

fn register(number: u32, incarnation: Incarnation) -> Change {
    let address = format!("host{number}:6379").parse().unwrap();
    Change::Register(Registration::new(node(number), incarnation, address))
}

fn configure(policy: Policy) -> Change {
    Change::Configure { cluster_id: ClusterId::from_number(1), policy }
}

/// Shards of nodes 0, 1, 2 and of nodes 3, 4, all in sync, with node 5 to spare.
fn cluster() -> Topology {
    let mut topology = Topology::default();
    topology.apply(configure(Policy { shards: Some(2), ..Policy::default() })).unwrap();
    (0..6).for_each(|number| topology.apply(register(number, 1)).unwrap());
    let shards = vec![vec![node(0), node(1), node(2)], vec![node(3), node(4)]];
    topology.apply(Change::Form { shards }).unwrap();
    topology.apply(set_in_sync(&topology, FIRST, &[1, 2])).unwrap();
    topology.apply(set_in_sync(&topology, SECOND, &[4])).unwrap();
    assert!(topology.is_healthy());
    topology
}

fn epoch(topology: &Topology, shard: ShardId) -> Epoch {
    topology.shards.get(&shard).map_or(0, |shard| shard.epoch)
}

fn set_in_sync(topology: &Topology, shard: ShardId, replicas: &[u32]) -> Change {
    let replicas = replicas.iter().map(|&number| (node(number), 1)).collect();
    Change::SetInSync { shard, epoch: epoch(topology, shard), replicas }
}

fn promote(topology: &Topology, shard: ShardId, number: u32, succession: Succession) -> Change {
    Change::Promote { shard, epoch: epoch(topology, shard), node: node(number), succession }
}

#[test]
fn a_removal_and_a_promotion_cannot_both_win() {
    let start = cluster();
    let rivals = [set_in_sync(&start, SECOND, &[]), promote(&start, SECOND, 4, Succession::Failover)];
    for (first, second) in [(0, 1), (1, 0)] {
        let mut topology = start.clone();
        topology.apply(rivals[first].clone()).unwrap();
        assert_eq!(topology.apply(rivals[second].clone()), Err(Rejection::StaleEpoch(SECOND)));
    }
}

#[test]
fn only_the_new_master_drops_the_failed_one_from_the_set() {
    let mut topology = cluster();
    topology.apply(promote(&topology, FIRST, 1, Succession::Failover)).unwrap();
    assert_eq!(topology.shards[&FIRST].in_sync, [node(0), node(1), node(2)].into());
    topology.apply(set_in_sync(&topology, FIRST, &[2])).unwrap();
    let back = promote(&topology, FIRST, 0, Succession::Failover);
    assert_eq!(topology.apply(back), Err(Rejection::NotInSync(node(0))));
}

#[test]
fn a_restart_voids_mastership_and_membership() {
    let mut topology = cluster();
    topology.apply(register(3, 2)).unwrap();
    assert_eq!(topology.role(node(3), 1), Role::Unregistered);
    assert!(matches!(topology.role(node(3), 2), Role::Waiting(_)));
    assert!(matches!(topology.role(node(4), 1), Role::Waiting(_)));
    assert_eq!(topology.apply(register(3, 1)), Err(Rejection::StaleIncarnation(node(3))));

    let recovery = Succession::Recovery { intact: false };
    assert!(topology.apply(promote(&topology, SECOND, 3, recovery)).is_err());
    topology.apply(register(4, 2)).unwrap();
    topology.apply(promote(&topology, SECOND, 3, recovery)).unwrap();
    let old_run = set_in_sync(&topology, SECOND, &[4]);
    assert_eq!(topology.apply(old_run), Err(Rejection::StaleIncarnation(node(4))));
}

#[test]
fn a_migration_flips_only_under_the_epochs_it_saw() {
    let mut topology = cluster();
    let (id, slots) = (MigrationId::from_number(1), SlotSet::range(0, 9));
    topology.apply(Change::StartMigration { id, slots, target: node(3) }).unwrap();
    let commit = |topology: &Topology| Change::CommitMigration {
        id,
        source_epoch: epoch(topology, FIRST),
        target_epoch: epoch(topology, SECOND),
    };
    let stale = commit(&topology);
    topology.apply(set_in_sync(&topology, SECOND, &[4])).unwrap();
    assert_eq!(topology.apply(stale), Err(Rejection::StaleEpoch(SECOND)));

    let mut failed_over = topology.clone();
    failed_over.apply(promote(&failed_over, SECOND, 4, Succession::Failover)).unwrap();
    assert_eq!(failed_over.apply(commit(&failed_over)), Err(Rejection::NotRunning(id)));

    topology.apply(commit(&topology)).unwrap();
    assert_eq!(topology.shards[&SECOND].slots.to_string(), "0-9 8192-16383");
}

#[test]
fn a_slot_is_not_assigned_on_an_outdated_count_of_its_keys() {
    let mut topology = cluster();
    let assign =
        |topology: &Topology, to| Change::AssignSlot { slot: 0, node: node(to), seen: topology.version };
    let there = assign(&topology, 3);

    let mut failed_over = topology.clone();
    failed_over.apply(promote(&failed_over, FIRST, 1, Succession::Failover)).unwrap();
    assert_eq!(failed_over.apply(there.clone()), Err(Rejection::StaleEpoch(FIRST)));

    topology.apply(there.clone()).unwrap();
    topology.apply(assign(&topology, 0)).unwrap();
    assert_eq!(topology.apply(there), Err(Rejection::StaleEpoch(FIRST)));
}

#[test]
fn only_a_changed_configuration_overrides_an_operator() {
    let mut topology = cluster();
    let update = PolicyUpdate { replicas: Some(2), ..PolicyUpdate::default() };
    topology.apply(Change::UpdatePolicy(update)).unwrap();
    topology.apply(configure(Policy { down_after_ms: 300, ..topology.configured })).unwrap();
    assert_eq!((topology.policy.replicas, topology.policy.down_after_ms), (2, 300));
}

fn arbitrary_change(topology: &Topology, (kind, a, b, slot): (u8, u32, u32, u16)) -> Change {
    let shard = ShardId(b % 3);
    let (epoch, slots) = (epoch(topology, shard), SlotSet::range(slot, slot + 1));
    let id = MigrationId::from_number(a);
    match kind {
        0 => register(a, u64::from(b)),
        1 => Change::Forget { node: node(a) },
        2 => Change::Remove { node: node(a) },
        3 => Change::RemoveShard { shard },
        4 => Change::Replicate { node: node(a), master: node(b) },
        5 => Change::AddReplica { shard, epoch, node: node(a), replacing: Some(node(slot.into())) },
        6 => set_in_sync(topology, shard, &[a]),
        7 => promote(topology, shard, a, Succession::Failover),
        8 => promote(topology, shard, a, Succession::Handover),
        9 => promote(topology, shard, a, Succession::Recovery { intact: true }),
        10 => promote(topology, shard, a, Succession::Forced),
        11 => Change::AddSlots { node: node(a), slots },
        12 => Change::DeleteSlots { slots },
        13 => Change::SetMigrating { slot, node: node(a), target: node(b) },
        14 => Change::SetImporting { slot, node: node(a), source: node(b) },
        15 => Change::AssignSlot { slot, node: node(a), seen: topology.version },
        16 => Change::StartMigration { id, slots, target: node(b) },
        _ => Change::CommitMigration { id, source_epoch: self::epoch(topology, FIRST), target_epoch: epoch },
    }
}

fn assert_consistent(topology: &Topology) {
    let mut owned = SlotSet::default();
    for shard in topology.shards.values() {
        assert!(owned.intersection(&shard.slots).is_empty());
        owned = owned.union(&shard.slots);
        let members: BTreeSet<_> = shard.members().collect();
        let claimed = topology.nodes.values().filter(|node| node.shard == Some(shard.id));
        assert_eq!(members, claimed.map(|node| node.id).collect());
        assert!(!shard.replicas.contains(&shard.master));
        assert!(members.is_superset(&(&shard.in_sync | &shard.restarted)));
        let mut partners = shard.migrating.values().chain(shard.importing.values());
        assert!(partners.all(|partner| topology.shards.contains_key(partner)));
    }
    for migration in topology.running_migrations() {
        assert!(migration.slots.difference(&topology.shards[&migration.source].slots).is_empty());
        assert!(topology.shards.contains_key(&migration.target));
    }
}

proptest! {
    #[test]
    fn any_history_stays_consistent(steps in vec((0..18u8, 0..7u32, 0..7u32, 0..6u16), 0..60)) {
        let mut topology = cluster();
        for step in steps {
            let before = topology.clone();
            if topology.apply(arbitrary_change(&before, step)).is_err() {
                prop_assert_eq!(&topology, &before);
            }
            assert_consistent(&topology);
        }
        let encoded = serde_json::to_vec(&topology).unwrap();
        prop_assert_eq!(serde_json::from_slice::<Topology>(&encoded).unwrap(), topology);
    }
}
