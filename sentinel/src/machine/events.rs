//! What a sentinel publishes, in Redis Sentinel's wording where that has one.

use picket_control::topology::{MigrationState, Shard};
use picket_control::{NodeId, Topology};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Event {
    pub channel: &'static str,
    pub text: String,
}

/// The `ip port` that clients are given for a node.
fn endpoint(topology: &Topology, node: NodeId) -> (&str, u16) {
    topology.nodes.get(&node).map_or(("?", 0), |node| (&node.announced.ip, node.announced.port))
}

pub fn about(channel: &'static str, topology: &Topology, node: NodeId) -> Event {
    let (ip, port) = endpoint(topology, node);
    let text = match topology.shard_of(node) {
        Some(shard) if shard.master == node => format!("master {} {ip} {port}", shard.id),
        Some(shard) => {
            let (master_ip, master_port) = endpoint(topology, shard.master);
            format!("slave {ip}:{port} {ip} {port} @ {} {master_ip} {master_port}", shard.id)
        }
        None => format!("spare {node} {ip} {port}"),
    };
    Event { channel, text }
}

/// As in Redis, only masters are announced as objectively down.
pub fn verdict(topology: &Topology, node: NodeId, votes: usize, quorum: usize) -> Option<Event> {
    topology.shard_of(node).filter(|shard| shard.master == node)?;
    if votes < quorum {
        return Some(about("-odown", topology, node));
    }
    let mut event = about("+odown", topology, node);
    event.text += &format!(" #quorum {votes}/{quorum}");
    Some(event)
}

/// What happened from one version of the topology to a later one.
pub fn between(old: &Topology, new: &Topology) -> Vec<Event> {
    let mut events = Vec::new();
    for node in new.nodes.values() {
        match old.nodes.get(&node.id) {
            None => events.push(about("+node", new, node.id)),
            Some(was) if was.incarnation != node.incarnation => events.push(about("+reboot", new, node.id)),
            Some(_) => {}
        }
    }
    let gone = old.nodes.keys().filter(|node| !new.nodes.contains_key(node));
    events.extend(gone.map(|&node| about("-node", old, node)));
    for shard in new.shards.values() {
        shard_events(old, new, shard, &mut events);
    }
    let gone = old.shards.values().filter(|shard| !new.shards.contains_key(&shard.id));
    events.extend(gone.map(|shard| about("-monitor", old, shard.master)));
    for migration in new.migrations.iter().filter(|migration| !old.migrations.contains(migration)) {
        let text = format!("{} {} {} {}", migration.id, migration.source, migration.target, migration.slots);
        events.push(match &migration.state {
            MigrationState::Running => Event { channel: "+migration-start", text },
            MigrationState::Done => Event { channel: "+migration-end", text },
            MigrationState::Aborted { reason } => {
                Event { channel: "-migration-abort", text: format!("{text} #{reason}") }
            }
        });
    }
    events
}

fn shard_events(old: &Topology, new: &Topology, shard: &Shard, events: &mut Vec<Event>) {
    let Some(was) = old.shards.get(&shard.id) else {
        events.push(about("+monitor", new, shard.master));
        events.extend(shard.replicas.iter().map(|&replica| about("+slave", new, replica)));
        return;
    };
    let (from, to) = (endpoint(old, was.master), endpoint(new, shard.master));
    if was.master != shard.master || from != to {
        let text = format!("{} {} {} {} {}", shard.id, from.0, from.1, to.0, to.1);
        events.push(Event { channel: "+switch-master", text });
    }
    if was.master_epoch != shard.master_epoch
        && shard.succession.may_have_lost_data(new.policy.replication_mode)
    {
        events.push(about("+possible-data-loss", new, shard.master));
    }
    events.extend(shard.replicas.difference(&was.replicas).map(|&node| about("+slave", new, node)));
    events.extend(shard.in_sync.difference(&was.in_sync).map(|&node| about("+in-sync", new, node)));
    events.extend(was.in_sync.difference(&shard.in_sync).map(|&node| about("-in-sync", new, node)));
}
