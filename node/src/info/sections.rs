//! The core's lines in `INFO`.

use picket_proto::{REDIS_VERSION, VERSION};

use super::Info;
use crate::client::{Client, Kind};
use crate::dispatch::pause::Scope as PauseScope;
use crate::pubsub::Scope;
use crate::server::Server;

pub fn server(server: &Server, info: &mut Info) {
    let (config, system) = (&server.config, rustix::system::uname());
    let uptime = (server.clock.now() - server.started_at).as_secs();
    info.field("redis_version", REDIS_VERSION);
    info.field("picket_version", VERSION);
    info.field("redis_mode", server.mode_name());
    info.field(
        "os",
        [system.sysname(), system.release(), system.machine()].map(|part| part.to_string_lossy()).join(" "),
    );
    info.field("arch_bits", usize::BITS);
    info.field("multiplexing_api", "epoll");
    info.field("process_id", std::process::id());
    info.field("run_id", &server.run_id);
    info.field("tcp_port", if config.net.port == 0 { config.tls.port } else { config.net.port });
    info.field("server_time_usec", server.clock.unix().as_micros());
    info.field("uptime_in_seconds", uptime);
    info.field("uptime_in_days", uptime / 86_400);
    info.field("hz", config.server.hz);
    info.field("configured_hz", config.server.hz);
    info.field("executable", std::env::current_exe().unwrap_or_default().display());
    info.field("config_file", server.config_file.clone().unwrap_or_default().display());
    info.field("io_uring_active", u8::from(server.net.uses_io_uring()));
    info.field("io_threads_active", u8::from(config.net.io_threads > 1));
    info.field("availability_zone", config.availability_zone.as_deref().unwrap_or_default());
}

pub fn clients(server: &Server, info: &mut Info) {
    let count = |test: fn(&Client) -> bool| server.clients.iter().filter(|client| test(client)).count();
    let largest = |size: fn(&Client) -> usize| server.clients.iter().map(size).max().unwrap_or(0);
    let (blocking_keys, waking_on_loss) = server.blocking.key_counts();
    info.field("connected_clients", count(|client| client.kind != Kind::Replica));
    info.field("maxclients", server.config.clients.max_clients);
    info.field("client_recent_max_input_buffer", largest(Client::input_bytes));
    info.field("client_recent_max_output_buffer", largest(Client::unsent_bytes));
    info.field("blocked_clients", server.dispatch.blocked_clients);
    info.field("tracking_clients", server.tracking.client_count());
    info.field("pubsub_clients", count(|client| client.subscriptions.any()));
    info.field("watching_clients", count(|client| client.watches.count() > 0));
    info.field("clients_in_timeout_table", server.dispatch.clients_with_deadlines());
    info.field("total_watched_keys", server.watchers.key_count());
    info.field("total_blocking_keys", blocking_keys);
    info.field("total_blocking_keys_on_nokey", waking_on_loss);
    let paused = server
        .pauses
        .scope()
        .map_or("none", |scope| if scope == PauseScope::Writes { "write" } else { "all" });
    info.field("paused_actions", paused);
}

pub fn stats(server: &Server, info: &mut Info) {
    let (stats, data, (read, written)) = (&server.stats, server.db.stats(), server.total_traffic());
    info.field("total_connections_received", stats.connections);
    info.field("total_commands_processed", stats.total_commands());
    info.field("instantaneous_ops_per_sec", stats.rates[0].round());
    info.field("total_net_input_bytes", read - stats.traffic_at_reset.0);
    info.field("total_net_output_bytes", written - stats.traffic_at_reset.1);
    info.field("instantaneous_input_kbps", format_args!("{:.2}", stats.rates[1] / 1024.0));
    info.field("instantaneous_output_kbps", format_args!("{:.2}", stats.rates[2] / 1024.0));
    info.field("rejected_connections", stats.rejected_connections);
    info.field("expired_keys", data.expired_keys);
    info.field("expired_subkeys", data.expired_fields);
    info.field("expired_fields", data.expired_fields);
    info.field("evicted_keys", data.evicted_keys);
    info.field("evicted_clients", stats.evicted_clients);
    info.field("keyspace_hits", data.hits);
    info.field("keyspace_misses", data.misses);
    info.field("pubsub_channels", server.pubsub.count(Scope::Channel));
    info.field("pubsub_patterns", server.pubsub.count(Scope::Pattern));
    info.field("pubsubshard_channels", server.pubsub.count(Scope::Shard));
    server.tracking.counts().into_iter().for_each(|(name, count)| info.field(name, count));
    info.field("total_error_replies", stats.error_replies);
    info.field("client_query_buffer_limit_disconnections", stats.query_limit_disconnections);
    info.field("client_output_buffer_limit_disconnections", stats.output_limit_disconnections);
}

pub fn cpu(_: &Server, info: &mut Info) {
    let ticks_per_second = rustix::param::clock_ticks_per_second() as f64;
    for (path, suffix) in [("/proc/self/stat", ""), ("/proc/thread-self/stat", "_main_thread")] {
        let stat = std::fs::read_to_string(path).unwrap_or_default();
        // User and system time are the 12th and 13th fields after the name, which is in brackets.
        let ticks =
            stat.rsplit(") ").next().unwrap_or_default().split(' ').skip(11).flat_map(str::parse::<f64>);
        for (kind, ticks) in ["user", "sys"].into_iter().zip(ticks) {
            info.field(
                format_args!("used_cpu_{kind}{suffix}"),
                format_args!("{:.6}", ticks / ticks_per_second),
            );
        }
    }
}

pub fn commands(server: &Server, info: &mut Info) {
    for (row, stats) in server.table.rows().iter().zip(&server.stats.commands) {
        let (calls, rejected, failed, micros) =
            (stats.calls, stats.rejected, stats.failed, stats.nanos / 1000);
        if calls + rejected + failed > 0 {
            let each = stats.nanos as f64 / 1000.0 / calls.max(1) as f64;
            info.field(
                format_args!("cmdstat_{}", row.name()),
                format_args!("calls={calls},usec={micros},usec_per_call={each:.2},rejected_calls={rejected},failed_calls={failed}"),
            );
        }
    }
}

pub fn errors(server: &Server, info: &mut Info) {
    for (code, count) in &server.stats.errors {
        info.field(format_args!("errorstat_{code}"), format_args!("count={count}"));
    }
}

pub fn latencies(server: &Server, info: &mut Info) {
    for (row, stats) in server.table.rows().iter().zip(&server.stats.commands) {
        if let Some(durations) = &stats.durations {
            let percentiles = server.config.diagnostics.percentiles.iter();
            let parts = percentiles
                .map(|percent| format!("p{percent}={:.3}", durations.percentile(*percent) as f64 / 1000.0));
            info.field(
                format_args!("latency_percentiles_usec_{}", row.name()),
                parts.collect::<Vec<_>>().join(","),
            );
        }
    }
}
