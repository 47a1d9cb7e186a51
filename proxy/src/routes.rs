//! One version of the topology, arranged for routing.

use std::collections::BTreeMap;

use picket_control::{Incarnation, NodeId, ShardId, Topology};
use picket_proto::proxying::ScanCursor;
use picket_proto::slot::Slot;

/// Where a request must run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Slot(Slot),
    /// A replica of the slot's shard will do.
    Copy(Slot),
    Master(ShardId),
    Node(NodeId),
    Scan(ScanCursor),
    Any,
}

/// One run of a node.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Endpoint {
    pub id: NodeId,
    pub incarnation: Incarnation,
    pub host: String,
    pub port: u16,
    /// As the node's redirections name it.
    announced: Vec<String>,
}

pub struct Shard {
    pub id: ShardId,
    /// An index into the nodes; `None` during a failover.
    master: Option<usize>,
    replicas: Vec<usize>,
    /// The shards that its slots are moving to, key by key.
    migrating: BTreeMap<Slot, ShardId>,
}

#[derive(Default)]
pub struct Routes {
    /// Those that are up.
    pub nodes: Vec<Endpoint>,
    /// Those that hold keys, or may.
    pub shards: Vec<Shard>,
    /// Each slot's index into `shards`.
    owners: Vec<Option<u16>>,
    pub is_available: bool,
}

impl Routes {
    pub fn new(topology: &Topology) -> Self {
        let up = topology.nodes.values().filter(|node| node.joined && !node.down);
        let nodes: Vec<Endpoint> = up
            .map(|node| {
                let names = node.announced.hostname.iter().chain([&node.announced.ip]);
                let announced = names.map(|name| format!("{name}:{}", node.announced.port)).collect();
                let (host, port) = (node.address.host.clone(), node.address.port);
                Endpoint { id: node.id, incarnation: node.incarnation, host, port, announced }
            })
            .collect();
        let index = |id: NodeId| nodes.binary_search_by_key(&id, |node| node.id).ok();
        let holding =
            topology.shards.values().filter(|shard| !shard.slots.is_empty() || !shard.importing.is_empty());
        let shards: Vec<Shard> = holding
            .map(|shard| Shard {
                id: shard.id,
                master: shard.serving_master().and_then(index),
                replicas: shard.in_sync_replicas().filter_map(index).collect(),
                migrating: shard.migrating.clone(),
            })
            .collect();
        let place =
            |id: ShardId| shards.binary_search_by_key(&id, |shard| shard.id).ok().map(|index| index as u16);
        let owners = topology.slot_table().into_iter().map(|owner| owner.and_then(place)).collect();
        Self { nodes, shards, owners, is_available: topology.is_available() }
    }

    /// The index of the node for `target`, if one serves it now. `spread` picks among equals.
    #[inline]
    pub fn resolve(&self, target: Target, spread: usize) -> Option<usize> {
        match target {
            Target::Slot(slot) => self.owner(slot)?.master,
            Target::Copy(slot) => {
                let Shard { replicas, master, .. } = self.owner(slot)?;
                spread.checked_rem(replicas.len()).map(|index| replicas[index]).or(*master)
            }
            Target::Master(id) => self.shards.iter().find(|shard| shard.id == id)?.master,
            Target::Node(id) => self.index_of(id),
            Target::Scan(cursor) => {
                let moving_to =
                    self.owner(cursor.slot)?.migrating.get(&cursor.slot).filter(|_| cursor.at_target);
                self.resolve(moving_to.map_or(Target::Slot(cursor.slot), |id| Target::Master(*id)), spread)
            }
            Target::Any => {
                let mut masters = self.shards.iter().filter_map(|shard| shard.master);
                let nth = spread.checked_rem(masters.clone().count());
                nth.and_then(|nth| masters.nth(nth)).or(spread.checked_rem(self.nodes.len()))
            }
        }
    }

    #[inline]
    pub fn owner(&self, slot: Slot) -> Option<&Shard> {
        self.shards.get(usize::from((*self.owners.get(usize::from(slot))?)?))
    }

    pub fn index_of(&self, id: NodeId) -> Option<usize> {
        self.nodes.binary_search_by_key(&id, |node| node.id).ok()
    }

    pub fn masters(&self) -> impl Iterator<Item = &Endpoint> {
        self.shards.iter().filter_map(|shard| Some(&self.nodes[shard.master?]))
    }

    /// The node that a `MOVED` or `ASK` names.
    pub fn announced_as(&self, address: &str) -> Option<NodeId> {
        self.nodes.iter().find(|node| node.announced.iter().any(|name| name == address)).map(|node| node.id)
    }

    pub fn is_up(&self, process: &Endpoint) -> bool {
        self.index_of(process.id).is_some_and(|index| self.nodes[index].incarnation == process.incarnation)
    }

    pub fn has_processes_of(&self, other: &Self) -> bool {
        other.nodes.iter().all(|process| self.is_up(process))
    }
}
