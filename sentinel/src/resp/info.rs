//! A sentinel's `INFO`.

use std::fmt::Display;

use picket_proto::{REDIS_VERSION, VERSION};

use crate::lock;
use crate::sentinel::Sentinel;

type Section = (&'static str, fn(&Sentinel, &mut Fields));

const SECTIONS: &[Section] = &[("Server", server), ("Raft", raft), ("Sentinel", masters)];

struct Fields(String);

impl Fields {
    fn add(&mut self, name: impl Display, value: impl Display) {
        self.0 += &format!("{name}:{value}\r\n");
    }
}

pub fn render(sentinel: &Sentinel, wanted: &[String]) -> String {
    let is_wanted = |title: &str| {
        let names = [&title.to_ascii_lowercase(), "all", "default", "everything"];
        wanted.is_empty() || wanted.iter().any(|name| names.contains(&name.as_str()))
    };
    let section = |(title, fill): &Section| {
        let mut fields = Fields(format!("# {title}\r\n"));
        fill(sentinel, &mut fields);
        fields.0
    };
    SECTIONS.iter().filter(|(title, _)| is_wanted(title)).map(section).collect::<Vec<_>>().join("\r\n")
}

fn server(sentinel: &Sentinel, fields: &mut Fields) {
    fields.add("redis_version", REDIS_VERSION);
    fields.add("picket_version", VERSION);
    fields.add("redis_mode", "sentinel");
    fields.add("process_id", std::process::id());
    fields.add("run_id", format_args!("{:040x}", sentinel.consensus.id));
    fields.add("tcp_port", sentinel.config.port);
    fields.add("uptime_in_seconds", sentinel.started.elapsed().as_secs());
}

fn raft(sentinel: &Sentinel, fields: &mut Fields) {
    let consensus = &sentinel.consensus;
    let (members, leader, (term, applied)) = (consensus.members(), consensus.leader(), consensus.position());
    let leader = members.iter().find(|member| Some(member.id) == leader);
    fields.add("raft_role", consensus.role());
    fields.add("raft_term", term);
    fields.add("raft_applied_index", applied);
    fields.add("raft_leader", leader.map(|leader| leader.address.to_string()).unwrap_or_default());
    fields.add("raft_voters", members.iter().filter(|member| member.is_voter).count());
    fields.add("raft_current", u8::from(sentinel.is_current()));
    fields.add("topology_version", consensus.topology().version);
}

fn masters(sentinel: &Sentinel, fields: &mut Fields) {
    let (topology, sentinels) = (sentinel.consensus.topology(), sentinel.consensus.members().len());
    let machine = lock(&sentinel.machine);
    fields.add("sentinel_masters", topology.shards.len());
    for (index, shard) in topology.shards.values().enumerate() {
        let Some(master) = topology.nodes.get(&shard.master) else { continue };
        let is_suspected = machine.observation(master.id).is_some_and(|seen| seen.is_subjectively_down());
        let status = match (topology.is_served(shard), is_suspected) {
            (false, _) => "odown",
            (true, true) => "sdown",
            (true, false) => "ok",
        };
        let (ip, port, replicas) = (&master.announced.ip, master.announced.port, shard.replicas.len());
        fields.add(
            format_args!("master{index}"),
            format_args!(
                "name={},status={status},address={ip}:{port},slaves={replicas},sentinels={sentinels}",
                shard.id
            ),
        );
    }
}
