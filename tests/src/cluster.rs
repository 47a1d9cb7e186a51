//! Sentinels and nodes that form a cluster.

use anyhow::{Context, ensure};
use redis::cluster::{ClusterClient, ClusterConnection};

use crate::{Launch, Peer, Server, ToCommand, Value, eventually, peer_cluster};

type Adjustment = Box<dyn Fn(usize, Launch) -> Launch + Send + Sync>;

/// The shape and settings of a cluster to start.
pub struct ClusterPlan {
    shards: usize,
    replicas: usize,
    spares: usize,
    sentinels: usize,
    node_adjustments: Vec<Adjustment>,
    sentinel_adjustments: Vec<Adjustment>,
}

impl ClusterPlan {
    pub fn spares(self, spares: usize) -> Self {
        Self { spares, ..self }
    }

    /// Three by default. One is quicker, for a test that is not about them.
    pub fn sentinels(self, sentinels: usize) -> Self {
        Self { sentinels, ..self }
    }

    /// Adjusts each node, given its index, before it starts.
    pub fn each_node(mut self, adjust: impl Fn(usize, Launch) -> Launch + Send + Sync + 'static) -> Self {
        self.node_adjustments.push(Box::new(adjust));
        self
    }

    pub fn each_sentinel(mut self, adjust: impl Fn(usize, Launch) -> Launch + Send + Sync + 'static) -> Self {
        self.sentinel_adjustments.push(Box::new(adjust));
        self
    }

    pub fn node_set(self, name: &'static str, value: impl ToString) -> Self {
        let value = value.to_string();
        self.each_node(move |_, node| node.set(name, &value))
    }

    pub fn sentinel_set(self, name: &'static str, value: impl ToString) -> Self {
        let value = value.to_string();
        self.each_sentinel(move |_, sentinel| sentinel.set(name, &value))
    }

    /// Starts everything, and waits until all slots are served and all replicas are in sync.
    #[track_caller]
    pub fn start(self) -> Cluster {
        let cluster = self.spawn();
        cluster.sentinels.iter().chain(&cluster.nodes).for_each(Server::wait_until_ready);
        cluster.wait_until_healthy();
        cluster
    }

    /// Starts a real Valkey or Redis cluster of this shape, which has no sentinels.
    #[track_caller]
    pub fn start_peers(self, peer: Peer) -> Cluster {
        let node = |index| adjusted(&self.node_adjustments, index, Launch::peer(peer));
        Cluster { nodes: peer_cluster(self.shards, self.replicas, node), sentinels: Vec::new(), plan: self }
    }

    /// Starts everything without waiting.
    #[track_caller]
    pub fn spawn(self) -> Cluster {
        let sentinel = || Launch::sentinel().set("shards", self.shards).set("replicas", self.replicas);
        let sentinels: Vec<_> =
            (0..self.sentinels).map(|i| adjusted(&self.sentinel_adjustments, i, sentinel())).collect();
        let list = sentinels.iter().map(Launch::addr).collect::<Vec<_>>().join(",");
        let sentinels =
            sentinels.into_iter().map(|sentinel| sentinel.set("sentinels", &list).spawn()).collect();
        let node_count = self.shards * (1 + self.replicas) + self.spares;
        let mut cluster = Cluster { sentinels, nodes: Vec::new(), plan: self };
        for _ in 0..node_count {
            cluster.nodes.push(cluster.next_node().spawn());
        }
        cluster
    }
}

fn adjusted(adjustments: &[Adjustment], index: usize, launch: Launch) -> Launch {
    adjustments.iter().fold(launch, |launch, adjust| adjust(index, launch))
}

/// A running cluster. Its queries return indexes into `nodes` and `sentinels`, and pass over servers that
/// are dead or frozen.
pub struct Cluster {
    pub nodes: Vec<Server>,
    pub sentinels: Vec<Server>,
    plan: ClusterPlan,
}

impl Cluster {
    pub fn plan(shards: usize, replicas: usize) -> ClusterPlan {
        let (node_adjustments, sentinel_adjustments) = (Vec::new(), Vec::new());
        ClusterPlan { shards, replicas, spares: 0, sentinels: 3, node_adjustments, sentinel_adjustments }
    }

    #[track_caller]
    pub fn start(shards: usize, replicas: usize) -> Self {
        Self::plan(shards, replicas).start()
    }

    /// The value of the `sentinels` directive.
    pub fn sentinel_list(&self) -> String {
        self.sentinels.iter().map(Server::addr).collect::<Vec<_>>().join(",")
    }

    fn next_node(&self) -> Launch {
        let node = Launch::node().set("cluster-enabled", "yes").set("sentinels", self.sentinel_list());
        adjusted(&self.plan.node_adjustments, self.nodes.len(), node)
    }

    /// Starts one more node, and returns its index.
    #[track_caller]
    pub fn add_node(&mut self) -> usize {
        self.nodes.push(self.next_node().start());
        self.nodes.len() - 1
    }

    /// A proxy for this cluster, yet to be started.
    #[track_caller]
    pub fn proxy(&self) -> Launch {
        Launch::proxy().set("sentinels", self.sentinel_list())
    }

    fn awake_nodes(&self) -> impl Iterator<Item = &Server> {
        self.nodes.iter().filter(|node| node.is_awake())
    }

    /// Waits until all nodes agree on the slots, and each shard has its full number of copies in sync.
    #[track_caller]
    pub fn wait_until_healthy(&self) {
        self.wait_for_copies(1 + self.plan.replicas);
    }

    /// Waits until all nodes agree on the slots, and each shard has a master that is awake.
    #[track_caller]
    pub fn wait_until_serving(&self) {
        self.wait_for_copies(1);
    }

    #[track_caller]
    fn wait_for_copies(&self, copies: usize) {
        eventually(&format!("each shard has {copies} copies online"), || {
            let views = self.awake_nodes().map(|node| self.view_from(node, copies));
            let views = views.collect::<anyhow::Result<Vec<_>>>().map_err(|error| format!("{error:#}"))?;
            let agreed = !views.is_empty() && views.iter().all(|view| *view == views[0]);
            if agreed { Ok(()) } else { Err(format!("the nodes disagree: {views:?}")) }
        });
    }

    /// The shards that own slots, as `node` sees them, provided that each has `copies` copies online.
    fn view_from(&self, node: &Server, copies: usize) -> anyhow::Result<Vec<Shard>> {
        let mut client = node.try_client()?;
        let state = client.try_call("CLUSTER INFO")?.to_string();
        ensure!(state.contains("cluster_state:ok"), "{} says {state}", node.addr());
        let reply = client.try_call("CLUSTER SHARDS")?;
        let mut shards = Vec::new();
        for shard in reply.items().iter().filter(|shard| !shard.field("slots").items().is_empty()) {
            let online = |role: &str| -> Vec<usize> {
                let members = shard.field("nodes").items().iter();
                let members =
                    members.filter(|it| *it.field("role") == role && *it.field("health") == "online");
                members.filter_map(|member| self.awake_node_on(member.field("port").int())).collect()
            };
            let master = online("master").pop().with_context(|| format!("no master in {shard}"))?;
            let mut replicas = online("replica");
            replicas.sort_unstable();
            ensure!(1 + replicas.len() >= copies, "too few copies in {shard}");
            let bounds = shard.field("slots").items().iter().map(Value::int).collect();
            shards.push(Shard { bounds, master, replicas });
        }
        shards.sort_by(|a, b| a.bounds.cmp(&b.bounds));
        Ok(shards)
    }

    fn awake_node_on(&self, port: i64) -> Option<usize> {
        self.nodes.iter().position(|node| i64::from(node.port()) == port && node.is_awake())
    }

    #[track_caller]
    fn shards(&self) -> Vec<Shard> {
        eventually("each shard has a master", || {
            let view = self.awake_nodes().find_map(|node| self.view_from(node, 1).ok());
            view.ok_or("no node sees one")
        })
    }

    #[track_caller]
    fn shard_of(&self, key: &str) -> Shard {
        let slot = i64::from(picket_proto::slot::key_slot(key.as_bytes()));
        let owns = |shard: &Shard| shard.bounds.chunks(2).any(|range| (range[0]..=range[1]).contains(&slot));
        self.shards().into_iter().find(owns).expect("an owner for the slot")
    }

    /// The masters, in the order of their slots.
    #[track_caller]
    pub fn masters(&self) -> Vec<usize> {
        self.shards().iter().map(|shard| shard.master).collect()
    }

    /// The master that serves `key`. After a master is killed, this waits for its successor.
    #[track_caller]
    pub fn master_of(&self, key: &str) -> usize {
        self.shard_of(key).master
    }

    /// The in-sync replicas of the shard that serves `key`.
    #[track_caller]
    pub fn replicas_of(&self, key: &str) -> Vec<usize> {
        self.shard_of(key).replicas
    }

    /// One of them. It waits, since nodes hear of a new replica a moment after the sentinels.
    #[track_caller]
    pub fn replica_of(&self, key: &str) -> usize {
        eventually("the shard has a replica", || self.replicas_of(key).first().copied().ok_or("it has none"))
    }

    /// Runs a command on the master that serves `key`.
    #[track_caller]
    pub fn call(&self, key: &str, command: impl ToCommand) -> Value {
        self.nodes[self.master_of(key)].call(command)
    }

    /// The sentinel that leads the Raft group.
    #[track_caller]
    pub fn leader(&self) -> usize {
        let role = |sentinel: &Server| sentinel.try_client().ok()?.try_info("raft_role").ok()?;
        let leads = |sentinel: &Server| sentinel.is_awake() && role(sentinel).as_deref() == Some("leader");
        eventually("a sentinel leads", || self.sentinels.iter().position(leads).ok_or("none does"))
    }

    /// A connection of the `redis` crate's cluster client, with its default options.
    #[track_caller]
    pub fn stock_client(&self) -> ClusterConnection {
        let seeds: Vec<_> = self.awake_nodes().map(Server::url).collect();
        ClusterClient::new(seeds).and_then(|client| client.get_connection()).expect("connect to the cluster")
    }
}

#[derive(Debug, PartialEq)]
struct Shard {
    /// The first and last slot of each range.
    bounds: Vec<i64>,
    master: usize,
    replicas: Vec<usize>,
}
