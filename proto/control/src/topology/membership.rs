//! Changes to which nodes there are and which shards they belong to.

use std::collections::{BTreeMap, BTreeSet};

use super::{Node, Registration, Rejection, Shard, SlotSet, Succession, Topology};
use crate::address::is_valid_host;
use crate::{Epoch, Incarnation, NodeId, ShardId};

impl Registration {
    /// Whether its texts are fit to print in line-based replies.
    pub fn check(&self) -> Result<(), Rejection> {
        let hosts = [&self.address.host, &self.announced.ip].into_iter().chain(&self.announced.hostname);
        let mut labels = [&self.machine].into_iter().chain(&self.zone);
        let is_valid = hosts.map(String::as_str).all(is_valid_host)
            && labels.all(|label| label.len() <= 255 && !label.contains(char::is_control));
        is_valid
            .then_some(())
            .ok_or_else(|| Rejection::Invalid("a host, machine or zone is malformed".into()))
    }
}

impl Topology {
    pub(super) fn register(&mut self, registration: Registration) -> Result<(), Rejection> {
        registration.check()?;
        let id = registration.id;
        let Some(node) = self.nodes.get_mut(&id) else {
            let joined = self.policy.shards.is_some();
            self.nodes.insert(id, Node { registration, shard: None, joined, down: false });
            return Ok(());
        };
        if registration.incarnation < node.incarnation {
            return Err(Rejection::StaleIncarnation(id));
        }
        let restarted = registration.incarnation > node.incarnation;
        node.registration = registration;
        node.down &= !restarted;
        match node.shard {
            Some(shard) if restarted => self.void_membership(shard, id),
            _ => Ok(()),
        }
    }

    pub(super) fn mark_down(&mut self, id: NodeId, run: Incarnation, down: bool) -> Result<(), Rejection> {
        let node = self.node_mut(id)?;
        if node.incarnation != run {
            return Err(Rejection::StaleIncarnation(id));
        }
        node.down = down;
        Ok(())
    }

    pub(super) fn join(&mut self, nodes: &[NodeId]) -> Result<(), Rejection> {
        nodes.iter().try_for_each(|&id| self.node(id).map(drop))?;
        nodes.iter().try_for_each(|&id| self.node_mut(id).map(|node| node.joined = true))
    }

    pub(super) fn forget(&mut self, id: NodeId) -> Result<(), Rejection> {
        self.node(id)?;
        self.make_spare(id)?;
        self.node_mut(id)?.joined = false;
        Ok(())
    }

    pub(super) fn remove(&mut self, id: NodeId) -> Result<(), Rejection> {
        self.check_spare(id)?;
        self.nodes.remove(&id);
        Ok(())
    }

    pub(super) fn form(&mut self, shards: &[Vec<NodeId>]) -> Result<(), Rejection> {
        if !self.shards.is_empty() {
            return Err(Rejection::Invalid("the cluster is formed already".into()));
        }
        let mut seen = BTreeSet::new();
        for &node in shards.iter().flatten() {
            self.check_spare(node)?;
            if !seen.insert(node) {
                return Err(Rejection::NotSpare(node));
            }
        }
        let shards: Vec<_> = shards.iter().filter_map(|members| members.split_first()).collect();
        for (index, (master, replicas)) in shards.iter().enumerate() {
            let shard = self.shard_led_by(**master)?;
            self.shard_mut(shard)?.slots = SlotSet::share(index, shards.len());
            replicas.iter().try_for_each(|&replica| self.attach(shard, replica))?;
        }
        Ok(())
    }

    pub(super) fn remove_shard(&mut self, id: ShardId) -> Result<(), Rejection> {
        let shard = self.shard(id)?;
        let receiving = self.running_migrations().any(|migration| migration.target == id)
            || self.shards.values().any(|other| other.migrating.values().any(|&target| target == id));
        if !shard.slots.is_empty() || !shard.importing.is_empty() || receiving {
            return Err(Rejection::HoldsSlots(id));
        }
        for member in shard.members().collect::<Vec<_>>() {
            self.node_mut(member)?.shard = None;
        }
        self.shards.remove(&id);
        for shard in self.shards.values_mut() {
            shard.importing.retain(|_, source| *source != id);
        }
        Ok(())
    }

    pub(super) fn replicate(&mut self, node: NodeId, master: NodeId) -> Result<(), Rejection> {
        let current = self.node(node)?.shard;
        let wanted = self.check_can_lead(master)?;
        if node == master {
            return Err(Rejection::Invalid("Can't replicate myself".into()));
        }
        if current.is_some() && current == wanted {
            return Ok(());
        }
        self.make_spare(node)?;
        let shard = self.shard_led_by(master)?;
        self.attach(shard, node)
    }

    pub(super) fn add_replica(
        &mut self,
        shard: ShardId,
        epoch: Epoch,
        node: NodeId,
        replacing: Option<NodeId>,
    ) -> Result<(), Rejection> {
        self.shard_at(shard, epoch)?;
        self.check_spare(node)?;
        if let Some(old) = replacing {
            self.remove_replica(shard, epoch, old)?;
        }
        self.attach(shard, node)
    }

    pub(super) fn remove_replica(
        &mut self,
        id: ShardId,
        epoch: Epoch,
        node: NodeId,
    ) -> Result<(), Rejection> {
        if !self.shard_at(id, epoch)?.replicas.contains(&node) {
            return Err(Rejection::NotReplica(node));
        }
        self.make_spare(node)
    }

    pub(super) fn check_spare(&self, node: NodeId) -> Result<(), Rejection> {
        self.node(node)?.shard.map_or(Ok(()), |_| Err(Rejection::NotSpare(node)))
    }

    /// The shard that `node` is master of, or `None` if it is a spare.
    pub(super) fn check_can_lead(&self, node: NodeId) -> Result<Option<ShardId>, Rejection> {
        match self.node(node)?.shard {
            Some(shard) if self.shard(shard)?.master != node => Err(Rejection::NotMaster(node)),
            shard => Ok(shard),
        }
    }

    /// The shard that `master` leads, founded now if it is a spare.
    pub(super) fn shard_led_by(&mut self, master: NodeId) -> Result<ShardId, Rejection> {
        if let Some(id) = self.check_can_lead(master)? {
            return Ok(id);
        }
        let id = ShardId(self.next_shard);
        self.next_shard += 1;
        self.epoch += 1;
        self.node_mut(master)?.shard = Some(id);
        let shard = Shard {
            id,
            epoch: self.epoch,
            master,
            master_epoch: self.epoch,
            succession: Succession::Founded,
            replicas: BTreeSet::new(),
            in_sync: [master].into(),
            restarted: BTreeSet::new(),
            handover_to: None,
            slots: SlotSet::default(),
            tenure_version: self.version + 1,
            migrating: BTreeMap::new(),
            importing: BTreeMap::new(),
        };
        self.shards.insert(id, shard);
        Ok(id)
    }

    fn attach(&mut self, shard: ShardId, node: NodeId) -> Result<(), Rejection> {
        self.node_mut(node)?.shard = Some(shard);
        self.advance(shard)?.replicas.insert(node);
        Ok(())
    }

    /// Takes `node` out of its shard, unless that would strand slots or the last copy of their data.
    fn make_spare(&mut self, node: NodeId) -> Result<(), Rejection> {
        let Some(shard) = self.shard_of(node) else { return Ok(()) };
        let id = shard.id;
        if shard.master == node {
            return self.remove_shard(id);
        }
        let holds_data = shard.in_sync.contains(&node) || shard.restarted.contains(&node);
        if holds_data && !self.is_served(shard) && !shard.slots.is_empty() {
            return Err(Rejection::NoMaster(id));
        }
        self.detach(id, node)
    }

    fn detach(&mut self, shard: ShardId, node: NodeId) -> Result<(), Rejection> {
        self.node_mut(node)?.shard = None;
        let shard = self.advance(shard)?;
        shard.replicas.remove(&node);
        shard.in_sync.remove(&node);
        shard.restarted.remove(&node);
        Ok(())
    }
}
