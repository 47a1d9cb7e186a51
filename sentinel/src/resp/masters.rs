//! Shards and monitored masters in the one form that Redis Sentinel's clients know.

use picket_control::topology::{Endpoint, Shard};
use picket_control::{NodeId, Topology};
use picket_proto::resp::Reply;

use crate::lock;
use crate::machine::Machine;
use crate::monitor::report::Link;
use crate::monitor::watch::Watch;
use crate::sentinel::Sentinel;

/// A master, a replica or a sentinel.
pub struct Record {
    pub name: String,
    pub endpoint: Endpoint,
    run_id: String,
    flags: Vec<&'static str>,
    details: Vec<(&'static str, String)>,
}

impl Record {
    pub fn new(kind: &'static str, endpoint: Endpoint, run_id: String) -> Self {
        Self { name: endpoint.to_string(), endpoint, run_id, flags: vec![kind], details: Vec::new() }
    }

    pub fn flag(&mut self, flag: &'static str, is_set: bool) {
        if is_set && !self.has(flag) {
            self.flags.push(flag);
        }
    }

    pub fn has(&self, flag: &str) -> bool {
        self.flags.contains(&flag)
    }

    fn detail(&mut self, name: &'static str, value: impl ToString) {
        self.details.push((name, value.to_string()));
    }

    fn describe_replica(&mut self, master: &Endpoint, is_linked: bool, priority: u32) {
        self.detail("master-link-status", if is_linked { "ok" } else { "err" });
        self.detail("master-host", &master.host);
        self.detail("master-port", master.port);
        self.detail("slave-priority", priority);
    }

    pub fn write(&self, reply: &mut Reply<'_>) {
        reply.map(5 + self.details.len());
        reply.field("name").bulk(&self.name);
        reply.field("ip").bulk(&self.endpoint.host);
        reply.field("port").bulk_integer(self.endpoint.port);
        reply.field("runid").bulk(&self.run_id);
        reply.field("flags").bulk(self.flags.join(","));
        for (name, value) in &self.details {
            reply.field(name).bulk(value);
        }
    }
}

pub struct Group {
    pub master: Record,
    pub replicas: Vec<Record>,
    pub quorum: usize,
}

impl Group {
    pub fn status(&self) -> &'static str {
        match (self.master.has("o_down"), self.master.has("s_down")) {
            (true, _) => "odown",
            (false, true) => "sdown",
            (false, false) => "ok",
        }
    }
}

/// Every master whose name is wanted.
pub fn describe(sentinel: &Sentinel, is_wanted: impl Fn(&str) -> bool) -> Vec<Group> {
    let (is_current, topology) = (sentinel.is_current(), sentinel.consensus.topology());
    let other_sentinels = sentinel.consensus.members().len().saturating_sub(1);
    let (cluster, monitor) = (lock(&sentinel.machine), lock(&sentinel.monitor.machine));
    let shards = topology.shards.values().filter(|shard| is_wanted(&shard.id.to_string()));
    let shards =
        shards.filter_map(|shard| Some((shard.id.to_string(), of_shard(&topology, &cluster, shard)?)));
    let watches = monitor.watches().iter().filter(|(name, _)| is_wanted(name));
    let named = shards.chain(watches.map(|(name, watch)| (name.clone(), of_watch(watch))));
    let complete = |(name, mut group): (String, Group)| {
        group.master.name = name;
        group.master.detail("num-slaves", group.replicas.len());
        group.master.detail("num-other-sentinels", other_sentinels);
        group.master.detail("quorum", group.quorum);
        // Clients pass over a server that is flagged so, and ask the next sentinel.
        for record in group.replicas.iter_mut().chain([&mut group.master]) {
            record.flag("s_down", !is_current);
            record.flag("disconnected", !is_current);
        }
        group
    };
    named.map(complete).collect()
}

fn of_shard(topology: &Topology, machine: &Machine, shard: &Shard) -> Option<Group> {
    let record = |kind, id: NodeId| {
        let node = topology.nodes.get(&id)?;
        let endpoint = Endpoint { host: node.announced.ip.clone(), port: node.announced.port };
        let mut record = Record::new(kind, endpoint, id.to_string());
        record.flag(
            "s_down",
            node.down || machine.observation(id).is_some_and(|seen| seen.is_subjectively_down()),
        );
        Some(record)
    };
    let mut master = record("master", shard.master)?;
    master.flag("o_down", !topology.is_served(shard));
    master.flag("failover_in_progress", shard.handover_to.is_some());
    master.detail("down-after-milliseconds", topology.policy.down_after_ms);
    master.detail("config-epoch", shard.master_epoch);
    let replica = |&id: &NodeId| {
        let mut replica = record("slave", id)?;
        replica.describe_replica(
            &master.endpoint,
            shard.in_sync.contains(&id),
            topology.nodes.get(&id)?.priority,
        );
        if let Some(vitals) = machine.observation(id).and_then(|seen| seen.vitals.as_ref()) {
            replica.detail("slave-repl-offset", vitals.offset);
        }
        Some(replica)
    };
    let replicas = shard.replicas.iter().filter_map(replica).collect();
    Some(Group { master, replicas, quorum: machine.quorum() })
}

fn of_watch(watch: &Watch) -> Group {
    let (set, tuning) = (&watch.set, watch.set.tuning);
    let record = |kind, server: &Endpoint| {
        let report = watch.last_report(server);
        let run_id = report.map(|report| report.run_id.clone()).unwrap_or_default();
        let mut record = Record::new(kind, server.clone(), run_id);
        record.flag("s_down", watch.is_down(server));
        record.flag("disconnected", watch.report(server).is_none());
        record.detail("down-after-milliseconds", tuning.down_after_ms);
        record.detail("role-reported", report.map_or(kind, |report| report.role()));
        record
    };
    let mut master = record("master", &set.master);
    master.flag("o_down", watch.objectively_down.is_some());
    master.flag("failover_in_progress", set.elected.is_some());
    master.detail("config-epoch", set.epoch);
    master.detail("failover-timeout", tuning.failover_timeout_ms);
    master.detail("parallel-syncs", tuning.parallel_syncs);
    let replica = |server: &Endpoint| {
        let mut replica = record("slave", server);
        match watch.last_report(server).and_then(|report| report.upstream.as_ref()) {
            Some(upstream) if !upstream.is_announced => return None,
            Some(upstream) => {
                replica.describe_replica(&upstream.master, upstream.link == Link::Up, upstream.priority);
                replica.detail("slave-repl-offset", upstream.offset);
            }
            None => replica.detail("master-link-status", "err"),
        }
        Some(replica)
    };
    Group {
        master,
        replicas: set.replicas.iter().filter_map(replica).collect(),
        quorum: tuning.quorum as usize,
    }
}

/// The other sentinels.
pub fn fellows(sentinel: &Sentinel) -> Vec<Record> {
    let others = sentinel.consensus.members().into_iter().filter(|member| member.id != sentinel.consensus.id);
    let machine = lock(&sentinel.machine);
    let records = others.map(|member| {
        let (id, endpoint) = (
            format!("{:040x}", member.id),
            Endpoint { host: member.address.host, port: member.address.port },
        );
        let mut record = Record { name: id.clone(), ..Record::new("sentinel", endpoint, id) };
        record.flag("s_down", !machine.hears(member.id));
        record
    });
    records.collect()
}
