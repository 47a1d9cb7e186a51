//! Finding the node or shard that an operator names.

use picket_control::topology::{Node, Shard};
use picket_control::{ShardId, Topology};

use crate::exit::Refused;

/// Shorter prefixes of an id would be mistaken for shard numbers, and match by chance.
const SHORTEST_ID_PREFIX: usize = 6;

/// By `host:port`, by the address that clients are given, by its host alone, or by the start of its id.
pub fn find_node<'a>(topology: &'a Topology, name: &str) -> Result<&'a Node, Refused> {
    let is_named = |node: &&Node| {
        node.address.to_string() == name
            || node.address.host == name
            || format!("{}:{}", node.announced.ip, node.announced.port) == name
            || (name.len() >= SHORTEST_ID_PREFIX && node.id.to_string().starts_with(name))
    };
    match topology.nodes.values().filter(is_named).collect::<Vec<_>>()[..] {
        [node] => Ok(node),
        [] => Err(Refused(format!("the cluster has no {name}; `picket status` lists what it has"))),
        _ => Err(Refused(format!("{name} fits several nodes; give the id"))),
    }
}

/// By its name or number, or by one of its nodes.
pub fn find_shard<'a>(topology: &'a Topology, name: &str) -> Result<&'a Shard, Refused> {
    if let Some(shard) = ShardId::from_name(name).and_then(|id| topology.shards.get(&id)) {
        return Ok(shard);
    }
    topology.shard_of(find_node(topology, name)?.id).ok_or_else(|| Refused(format!("{name} is in no shard")))
}
