//! The topology in the shapes that cluster clients read.

use std::fmt::Write;

use picket_commands::Reply;
use picket_control::topology::{Node, Registration, Role, Shard};
use picket_control::{NodeId, Topology};

/// `cluster-preferred-endpoint-type`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Endpoint {
    #[default]
    Ip,
    Hostname,
    /// Clients are to use the host that they reached this node at.
    Unknown,
}

impl Endpoint {
    pub fn of(self, node: &Registration) -> Option<&str> {
        match self {
            Self::Ip => Some(&node.announced.ip),
            Self::Hostname => Some(node.announced.hostname.as_deref().unwrap_or("?")),
            Self::Unknown => None,
        }
    }
}

/// What one node shows of the cluster.
pub struct View<'a> {
    pub topology: &'a Topology,
    /// This node, even before the topology has it.
    me: Node,
    endpoint: Endpoint,
}

impl<'a> View<'a> {
    pub fn new(topology: &'a Topology, me: &Registration, endpoint: Endpoint) -> Self {
        let (shard, joined) =
            topology.nodes.get(&me.id).map_or((None, false), |node| (node.shard, node.joined));
        Self { topology, me: Node { registration: me.clone(), shard, joined, down: false }, endpoint }
    }

    pub fn my_id(&self) -> NodeId {
        self.me.id
    }

    /// Until it joins, a node and the cluster do not see each other.
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        if id == self.me.id {
            return Some(&self.me);
        }
        self.topology.nodes.get(&id).filter(|node| node.joined && self.me.joined)
    }

    pub fn nodes(&self) -> impl Iterator<Item = &Node> {
        let others = self.topology.nodes.keys().filter(|&&id| id != self.me.id);
        [&self.me].into_iter().chain(others.filter_map(|&id| self.node(id)))
    }

    pub fn shards(&self) -> impl Iterator<Item = &'a Shard> {
        self.topology.shards.values().filter(|shard| self.node(shard.master).is_some())
    }

    fn is_registered(&self) -> bool {
        self.topology.role(self.me.id, self.me.incarnation) != Role::Unregistered
    }

    /// Down, or a master whose restart voided its mastership.
    pub fn has_failed(&self, node: &Node) -> bool {
        let is_void = |shard: &Shard| {
            shard.serving_master().is_none() || (node.id == self.me.id && !self.is_registered())
        };
        node.down
            || self.topology.shard_of(node.id).is_some_and(|shard| shard.master == node.id && is_void(shard))
    }

    fn health(&self, node: &Node) -> &'static str {
        let is_in_sync = self.topology.shard_of(node.id).is_none_or(|shard| shard.in_sync.contains(&node.id));
        if self.has_failed(node) {
            "fail"
        } else if is_in_sync && (node.id != self.me.id || self.is_registered()) {
            "online"
        } else {
            "loading"
        }
    }

    /// `CLUSTER INFO`.
    pub fn info(&self) -> String {
        let is_failed =
            |shard: &&Shard| self.node(shard.master).is_some_and(|master| self.has_failed(master));
        let assigned: usize = self.shards().map(|shard| shard.slots.len()).sum();
        let failed: usize = self.shards().filter(is_failed).map(|shard| shard.slots.len()).sum();
        let is_ok = self.is_registered() && assigned - failed == picket_proto::slot::SLOT_COUNT;
        let my_epoch = self.topology.shard_of(self.me.id).map_or(0, |shard| shard.master_epoch);
        let fields: [(&str, &dyn std::fmt::Display); 10] = [
            ("state", &if is_ok { "ok" } else { "fail" }),
            ("slots_assigned", &assigned),
            ("slots_ok", &(assigned - failed)),
            ("slots_pfail", &0),
            ("slots_fail", &failed),
            ("known_nodes", &self.nodes().count()),
            ("size", &self.shards().filter(|shard| !shard.slots.is_empty()).count()),
            ("current_epoch", &self.topology.epoch),
            ("my_epoch", &my_epoch),
            ("topology_version", &self.topology.version),
        ];
        fields.iter().map(|(name, value)| format!("cluster_{name}:{value}\r\n")).collect()
    }

    /// A line of `CLUSTER NODES`, without its end. There is no gossip, so no ping has a time.
    pub fn line(&self, node: &Node) -> String {
        let shard = self.topology.shard_of(node.id);
        let master = shard.map(|shard| shard.master).filter(|&master| master != node.id);
        let is_me = node.id == self.me.id;
        let announced = &node.announced;
        let mut line = format!(
            "{} {}:{}@{}{} {}{}{} {} 0 0 {} {}",
            node.id,
            announced.ip,
            announced.port,
            node.address.control_port,
            announced.hostname.as_ref().map(|name| format!(",{name}")).unwrap_or_default(),
            if is_me { "myself," } else { "" },
            if master.is_some() { "slave" } else { "master" },
            if self.has_failed(node) { ",fail" } else { "" },
            master.map_or("-".to_owned(), |master| master.to_string()),
            shard.map_or(0, |shard| shard.master_epoch),
            if node.down { "disconnected" } else { "connected" },
        );
        let Some(shard) = shard.filter(|_| master.is_none()) else { return line };
        if !shard.slots.is_empty() {
            let _ = write!(line, " {}", shard.slots);
        }
        for (markers, arrow) in
            [(&shard.migrating, "->-"), (&shard.importing, "-<-")].into_iter().filter(|_| is_me)
        {
            for (slot, partner) in
                markers.iter().filter_map(|(slot, id)| Some((slot, self.topology.shards.get(id)?)))
            {
                let _ = write!(line, " [{slot}{arrow}{}]", partner.master);
            }
        }
        line
    }

    /// `CLUSTER SLOTS`. It names only the replicas that are fit to read from.
    pub fn write_slots(&self, reply: &mut Reply<'_>) {
        let mut ranges: Vec<_> =
            self.shards().flat_map(|shard| shard.slots.ranges().map(move |range| (range, shard))).collect();
        ranges.sort_by_key(|(range, _)| *range.start());
        reply.array(ranges.len());
        for (range, shard) in ranges {
            let members = shard.members().filter_map(|id| self.node(id));
            let members: Vec<_> =
                members.filter(|node| node.id == shard.master || self.health(node) == "online").collect();
            reply.array(2 + members.len());
            reply.integer(*range.start());
            reply.integer(*range.end());
            members.into_iter().for_each(|node| self.write_slot_holder(node, reply));
        }
    }

    fn write_slot_holder(&self, node: &Node, reply: &mut Reply<'_>) {
        reply.array(4);
        reply.bulk_or_null(self.endpoint.of(node));
        reply.integer(node.announced.port);
        reply.bulk(node.id.to_string());
        let ip = Some(("ip", &node.announced.ip)).filter(|_| self.endpoint != Endpoint::Ip);
        let hostname = node.announced.hostname.as_ref().filter(|_| self.endpoint != Endpoint::Hostname);
        let extras: Vec<_> = ip.into_iter().chain(hostname.map(|name| ("hostname", name))).collect();
        reply.map(extras.len());
        extras.into_iter().for_each(|(name, value)| reply.field(name).bulk(value));
    }

    /// `CLUSTER SHARDS`. Of replication offsets, a node knows only its own.
    pub fn write_shards(&self, own_offset: u64, reply: &mut Reply<'_>) {
        let shards = self
            .shards()
            .map(|shard| (Some(shard), shard.members().filter_map(|id| self.node(id)).collect()));
        let spares = self.nodes().filter(|node| node.shard.is_none()).map(|spare| (None, vec![spare]));
        let groups: Vec<(Option<&Shard>, Vec<&Node>)> = shards.chain(spares).collect();
        reply.array(groups.len());
        for (shard, members) in groups {
            let ranges: Vec<_> = shard.iter().flat_map(|shard| shard.slots.ranges()).collect();
            reply.map(2);
            reply.field("slots").array(2 * ranges.len());
            ranges
                .iter()
                .flat_map(|range| [*range.start(), *range.end()])
                .for_each(|bound| reply.integer(bound));
            reply.field("nodes").array(members.len());
            for (index, node) in members.into_iter().enumerate() {
                reply.map(7 + usize::from(node.announced.hostname.is_some()));
                reply.field("id").bulk(node.id.to_string());
                reply.field("port").integer(node.announced.port);
                reply.field("ip").bulk(&node.announced.ip);
                reply.field("endpoint").bulk(self.endpoint.of(node).unwrap_or_default());
                if let Some(hostname) = &node.announced.hostname {
                    reply.field("hostname").bulk(hostname);
                }
                reply.field("role").bulk(if index == 0 { "master" } else { "replica" });
                reply.field("replication-offset").integer(if node.id == self.me.id { own_offset } else { 0 });
                reply.field("health").bulk(self.health(node));
            }
        }
    }
}
