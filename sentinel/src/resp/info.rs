//! A sentinel's `INFO`.

use std::fmt::Display;

use picket_proto::{REDIS_VERSION, VERSION};

use super::masters;
use crate::sentinel::Sentinel;

type Section = (&'static str, fn(&Sentinel, &mut Fields));

const SECTIONS: &[Section] = &[("Server", server), ("Raft", raft), ("Sentinel", watched)];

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

fn watched(sentinel: &Sentinel, fields: &mut Fields) {
    let (groups, sentinels) = (masters::describe(sentinel, |_| true), sentinel.consensus.members().len());
    fields.add("sentinel_masters", groups.len());
    // A pause is discounted where it happens, so there is no TILT mode; nor are there scripts.
    for name in ["sentinel_tilt", "sentinel_running_scripts", "sentinel_scripts_queue_length"] {
        fields.add(name, 0);
    }
    for (index, group) in groups.iter().enumerate() {
        let (name, address) = (&group.master.name, &group.master.endpoint);
        let (status, replicas) = (group.status(), group.replicas.len());
        fields.add(
            format_args!("master{index}"),
            format_args!(
                "name={name},status={status},address={address},slaves={replicas},sentinels={sentinels}"
            ),
        );
    }
}
