//! A cluster with each server on a host of its own, and the means to hurt and heal it.

use std::fs;
use std::path::Path;

use anyhow::{Context, ensure};
use picket_tests::{Cluster, Server, Signal, eventually};

use crate::Options;
use crate::faults::{Action, Role};
use crate::network::Network;

const SENTINELS: usize = 3;

/// Servers are numbered as their hosts are: the nodes, and then the sentinels.
pub struct Testbed {
    pub cluster: Cluster,
    network: Network,
    replicas: usize,
}

/// Who plays which role in one fault.
pub struct Cast {
    pub master: usize,
    pub replicas: Vec<usize>,
    pub target: usize,
    pub pick: usize,
}

impl Testbed {
    pub fn start(options: &Options) -> Self {
        let (shards, replicas) = (options.shards.into(), options.replicas.into());
        let nodes = shards * (1 + replicas);
        let network = Network::build(nodes + SENTINELS);
        let plan = Cluster::plan(shards, replicas)
            .each_node(network.placer(0))
            .node_set("appendonly", if options.durable { "yes" } else { "no" })
            .node_set("appendfsync", "always");
        let cluster = match options.peer {
            Some(peer) => plan
                .node_set("cluster-node-timeout", options.down_after_milliseconds)
                .node_set("cluster-replica-validity-factor", 0)
                .node_set("cluster-allow-replica-migration", "no")
                .node_set("repl-ping-replica-period", 1)
                .start_peers(peer),
            None => plan
                .sentinels(SENTINELS)
                .each_sentinel(network.placer(nodes))
                .sentinel_set("down-after-milliseconds", options.down_after_milliseconds)
                .sentinel_set("replication-mode", &options.replication_mode)
                .start(),
        };
        Self { cluster, network, replicas }
    }

    fn servers(&self) -> impl Iterator<Item = &Server> {
        self.cluster.nodes.iter().chain(&self.cluster.sentinels)
    }

    fn server(&mut self, number: usize) -> &mut Server {
        self.cluster.nodes.iter_mut().chain(&mut self.cluster.sentinels).nth(number).expect("a server")
    }

    pub fn name(&self, number: usize) -> String {
        match number.checked_sub(self.cluster.nodes.len()) {
            Some(sentinel) => format!("sentinel-{sentinel}"),
            None => format!("node-{number}"),
        }
    }

    pub fn playing(&self, role: Role, cast: &Cast) -> Vec<usize> {
        let (nodes, servers) = (self.cluster.nodes.len(), self.servers().count());
        match role {
            Role::Master => vec![cast.master],
            Role::Replica => vec![cast.replicas[cast.pick % cast.replicas.len()]],
            Role::Replicas => cast.replicas.clone(),
            Role::Target => vec![cast.target],
            Role::Leader => vec![nodes + self.cluster.leader()],
            Role::Follower => {
                vec![nodes + (self.cluster.leader() + 1 + cast.pick % (SENTINELS - 1)) % SENTINELS]
            }
            Role::Sentinels => (nodes..servers).collect(),
            Role::Others => (0..servers).collect(),
        }
    }

    pub fn strike(&mut self, action: Action, victims: &[usize], cast: &Cast) {
        let hosts = |role| -> (Vec<_>, Vec<_>) {
            let others = self.playing(role, cast);
            let all = || self.servers().map(|server| server.host().to_owned()).enumerate();
            let inside = all().filter(|(it, _)| victims.contains(it));
            let outside = all().filter(|(it, _)| others.contains(it) && !victims.contains(it));
            (inside.map(|(_, host)| host).collect(), outside.map(|(_, host)| host).collect())
        };
        let (inside, outside) = hosts(if let Action::Cut(role) = action { role } else { Role::Others });
        match action {
            Action::Cut(_) => self.network.cut(&[(&inside, &outside), (&outside, &inside)]),
            Action::Deafen => self.network.cut(&[(&outside, &inside)]),
            Action::Mute => self.network.cut(&[(&inside, &outside)]),
            Action::Switch => {
                let successor = self.playing(Role::Replica, cast)[0];
                self.server(successor).client().wait_for("CLUSTER FAILOVER", "OK");
            }
            Action::Freeze => self.each(victims, |victim| victim.freeze()),
            Action::Terminate => self.each(victims, |victim| assert!(victim.terminate().success())),
            Action::Kill => {
                // Together, so that none has time to notice the end of another.
                self.each(victims, |victim| victim.signal(Signal::STOP));
                self.each(victims, |victim| victim.kill());
            }
            // A peer that forgets its identity needs an operator, so it loses only its data.
            Action::Wipe if self.cluster.sentinels.is_empty() => self.each(victims, lose_data),
            Action::Wipe => self.each(victims, Server::wipe),
            Action::RestartEmpty => self.each(victims, |victim| {
                lose_data(victim);
                victim.respawn();
            }),
        }
    }

    pub fn heal(&mut self, action: Action, victims: &[usize]) {
        match action {
            Action::Cut(_) | Action::Deafen | Action::Mute => self.network.mend(),
            Action::Freeze => self.each(victims, |victim| victim.thaw()),
            Action::Kill | Action::Wipe | Action::Terminate => self.each(victims, Server::respawn),
            Action::RestartEmpty | Action::Switch => {}
        }
    }

    fn each(&mut self, victims: &[usize], act: impl Fn(&mut Server)) {
        victims.iter().for_each(|&victim| act(self.server(victim)));
    }

    /// Waits until the cluster is whole, since the guarantee covers one fault at a time.
    pub fn wait_until_whole(&self) {
        eventually("the cluster is whole", || {
            for (number, server) in self.servers().enumerate() {
                assert!(server.is_running(), "{} has exited", self.name(number));
            }
            self.check_sentinels().and_then(|()| self.check_nodes()).map_err(|error| format!("{error:#}"))
        });
        self.cluster.wait_until_healthy();
    }

    fn check_sentinels(&self) -> anyhow::Result<()> {
        for sentinel in &self.cluster.sentinels {
            let info = info(sentinel)?;
            let is_voter = info.contains("raft_role:leader") || info.contains("raft_role:follower");
            let is_current =
                info.contains(&format!("raft_voters:{SENTINELS}")) && info.contains("raft_current:1");
            let is_calm = !info.contains("status=sdown") && !info.contains("status=odown");
            ensure!(is_voter && is_current && is_calm, "{} says {info}", sentinel.addr());
        }
        Ok(())
    }

    fn check_nodes(&self) -> anyhow::Result<()> {
        let field = if self.cluster.sentinels.is_empty() { "connected_slaves" } else { "in_sync_replicas" };
        let has_replicas = format!("{field}:{}\r", self.replicas);
        for node in &self.cluster.nodes {
            let info = info(node)?;
            let is_whole = info.contains("master_link_status:up")
                || info.contains("role:master") && info.contains(&has_replicas);
            ensure!(is_whole, "{} says {info}", node.addr());
        }
        Ok(())
    }

    pub fn save_logs(&self, directory: &Path) -> std::io::Result<()> {
        let path = |number| directory.join(format!("{}.log", self.name(number)));
        self.servers().enumerate().try_for_each(|(number, server)| fs::write(path(number), server.log()))
    }
}

fn info(server: &Server) -> anyhow::Result<String> {
    let reply = server.try_client().and_then(|mut client| client.try_call("INFO"));
    let reply = reply.with_context(|| format!("no answer from {}", server.addr()))?;
    ensure!(!reply.is_error(""), "{} says {reply}", server.addr());
    Ok(reply.text())
}

fn lose_data(node: &mut Server) {
    node.kill();
    let (snapshot, log) = (node.dir().join("dump.rdb"), node.dir().join("appendonlydir"));
    if snapshot.exists() {
        fs::remove_file(snapshot).expect("remove the snapshot");
    }
    if log.exists() {
        fs::remove_dir_all(log).expect("remove the append-only files");
    }
}
