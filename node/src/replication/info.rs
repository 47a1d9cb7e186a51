//! Replication's part of `INFO`.

use picket_replication::ReplicationId;

use super::replica::Upstream;
use super::settings::Endpoint;
use super::{failover, good_replicas, offset};
use crate::info::Info;
use crate::server::Server;

#[derive(Default)]
pub struct Stats {
    pub full_syncs: u64,
    pub partial_syncs: u64,
    pub refused_partial_syncs: u64,
    pub input_bytes: u64,
    pub output_bytes: u64,
    /// Commands from the master that failed here.
    pub failed_commands: u64,
}

pub fn stats(server: &Server, info: &mut Info) {
    let stats = &server.replication.stats;
    info.field("sync_full", stats.full_syncs);
    info.field("sync_partial_ok", stats.partial_syncs);
    info.field("sync_partial_err", stats.refused_partial_syncs);
    info.field("total_net_repl_input_bytes", stats.input_bytes);
    info.field("total_net_repl_output_bytes", stats.output_bytes);
    info.field("unexpected_error_replies", stats.failed_commands);
}

pub fn memory(server: &Server, info: &mut Info) {
    info.field("mem_replication_backlog", server.replication.buffer_bytes());
}

pub fn replication(server: &Server, info: &mut Info) {
    let (replication, settings) = (&server.replication, &server.config.replication);
    info.field("role", if replication.is_replica() { "slave" } else { "master" });
    if let Some(upstream) = &replication.upstream {
        describe_link(server, upstream, info);
    }
    info.field("connected_slaves", replication.replicas.iter().len());
    if let Some(good) = good_replicas(server).filter(|_| settings.min_replicas > 0) {
        info.field("min_slaves_good_slaves", good);
    }
    for (index, replica) in replication.replicas.iter().enumerate() {
        let (Endpoint { host, port }, state, offset) =
            (&replica.endpoint, replica.state(), replica.acknowledged);
        let lag = if replica.is_online() { replica.silence(server.clock.now()).as_secs() } else { 0 };
        info.field(
            format_args!("slave{index}"),
            format_args!("ip={host},port={port},state={state},offset={offset},lag={lag}"),
        );
    }
    info.field("master_failover_state", failover::state(server));

    let (stream, parent) = (&replication.stream, replication.stream.history.parent);
    info.field("master_replid", stream.history.id);
    info.field("master_replid2", parent.map_or(ReplicationId::default(), |parent| parent.id));
    info.field("master_repl_offset", offset(server));
    info.field("second_repl_offset", parent.map_or(-1, |parent| i128::from(parent.offset) + 1));
    info.field("repl_backlog_active", u8::from(stream.is_active));
    info.field("repl_backlog_size", settings.backlog_bytes);
    info.field("repl_backlog_first_byte_offset", stream.backlog.start() + u64::from(stream.is_active));
    info.field("repl_backlog_histlen", offset(server) - stream.backlog.start());
    info.field(
        "repl_spilled_bytes",
        replication.replicas.iter().map(|replica| replica.spilled_bytes()).sum::<u64>(),
    );
    if let Some(shard) = &replication.shard {
        shard.describe(server.clock.now(), info);
    }
}

fn describe_link(server: &Server, upstream: &Upstream, info: &mut Info) {
    let seconds_since = |then| server.clock.now().saturating_duration_since(then).as_secs() as i64;
    let settings = &server.config.replication;
    info.field("master_host", &upstream.master.host);
    info.field("master_port", upstream.master.port);
    info.field("master_link_status", if upstream.is_up() { "up" } else { "down" });
    info.field(
        "master_last_io_seconds_ago",
        if upstream.is_up() { seconds_since(upstream.heard_at) } else { -1 },
    );
    info.field("master_sync_in_progress", u8::from(upstream.is_syncing()));
    info.field("slave_read_repl_offset", offset(server) + upstream.unapplied_bytes() as u64);
    info.field("slave_repl_offset", offset(server));
    if !upstream.is_up() {
        info.field("master_link_down_since_seconds", upstream.down_since.map_or(-1, seconds_since));
    }
    info.field("slave_priority", settings.priority);
    info.field("slave_read_only", u8::from(settings.read_only || server.is_cluster()));
}
