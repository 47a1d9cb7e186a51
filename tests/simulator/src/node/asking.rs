//! A node's side of the key-by-key protocol. A key that has never been written, or has left, has version 0.

use picket_control::ShardId;
use picket_control::topology::{Role, Shard};
use picket_replication::Position;
use picket_replication::shard::Admission;

use super::Node;
use crate::data::slot_of;
use crate::network::Network;

impl Node {
    /// Whether this node would run a command on `key` now.
    pub fn serves(&self, key: usize, net: &Network) -> bool {
        self.served_shard(net).is_some_and(|shard| shard.slots.contains(slot_of(key)))
            && self.asks(key, net).is_none()
    }

    /// The same for a command that follows `ASKING`.
    pub fn serves_asking(&self, key: usize, net: &Network) -> bool {
        self.served_shard(net).is_some_and(|shard| shard.importing.contains_key(&slot_of(key)))
    }

    /// Where this node's `ASK` would send a command on `key`.
    pub fn asks(&self, key: usize, net: &Network) -> Option<ShardId> {
        self.migrates(key, net).filter(|_| self.data[key] == 0)
    }

    pub fn migrates(&self, key: usize, net: &Network) -> Option<ShardId> {
        self.served_shard(net)?.migrating.get(&slot_of(key)).copied()
    }

    /// Whether no failover can change what this node holds of `key`.
    pub fn has_settled(&self, key: usize) -> bool {
        self.has_committed(Position { id: self.history.id, offset: self.frontier.seen_by_read(slot_of(key)) })
    }

    /// Whether this node still leads the stream that it wrote `position` to, and that write has committed.
    pub fn has_committed(&self, position: Position) -> bool {
        self.leads(position) && self.member.committed() >= Some(position.offset)
    }

    pub fn leads(&self, position: Position) -> bool {
        self.history.id == position.id && self.member.committed().is_some()
    }

    fn served_shard(&self, net: &Network) -> Option<&Shard> {
        let Role::Master(shard) = self.role() else { return None };
        (self.member.admission(self.now(net)) == Admission::Serve).then_some(shard)
    }
}
