//! `MEMORY` and its subcommands.

use picket_commands::Flag::*;
use picket_commands::KeyFlag::RO;
use picket_commands::{Args, Error, Keys, Reply};
use picket_proto::number::human_size;

use super::allocator;
use super::report::{Breakdown, ratio};
use crate::client::ClientId;
use crate::server::Server;
use crate::table::ServerCommand;

const PER_NODE: &[&str] =
    &["nondeterministic_output", "request_policy:all_shards", "response_policy:special"];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("memory|doctor", 2, doctor)
        .tips(PER_NODE)
        .summary("Points out where memory is wasted."),
    ServerCommand::new("memory|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("memory|malloc-stats", 2, malloc_stats)
        .flags(&[Loading])
        .tips(PER_NODE)
        .summary("Gives the allocator's own report."),
    ServerCommand::new("memory|purge", 2, purge)
        .flags(&[Loading])
        .tips(&["request_policy:all_shards", "response_policy:all_succeeded"])
        .summary("Returns unused pages to the system now."),
    ServerCommand::new("memory|stats", 2, stats).tips(PER_NODE).summary("Breaks down the memory in use."),
    ServerCommand::new("memory|usage", -3, usage)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(2, &[RO])])
        .summary("Gives the bytes that a key and its value take."),
];

/// A key's share of its table, at the usual load.
const TABLE_BYTES_PER_KEY: usize = 14;

fn usage(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut options = args.rest(3);
    // Values keep count of their size, so there is nothing to sample.
    while options.option("samples", 1) {
        if options.integer()? < 0 {
            return Err(Error::SYNTAX);
        }
    }
    options.finish()?;
    match server.db.peek(args.key(2)) {
        Some(entry) => reply.integer(entry.memory_usage() + TABLE_BYTES_PER_KEY),
        None => reply.null(),
    }
    Ok(())
}

fn stats(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (memory, keys) = (Breakdown::of(server), server.db.keyspace().total_len());
    let counts = [
        ("peak.allocated", memory.peak),
        ("total.allocated", memory.used),
        ("startup.allocated", memory.at_start),
        ("clients.slaves", memory.replicas),
        ("clients.normal", memory.clients),
        ("overhead.total", memory.overhead()),
        ("keys.count", keys),
        ("keys.bytes-per-key", memory.since_start().checked_div(keys).unwrap_or(0)),
        ("dataset.bytes", memory.dataset()),
        ("allocator.allocated", memory.allocator.allocated),
        ("allocator.active", memory.allocator.active),
        ("allocator.resident", memory.allocator.resident),
    ];
    let shares = [
        ("dataset.percentage", ratio(memory.dataset(), memory.since_start())),
        ("peak.percentage", ratio(memory.used, memory.peak)),
    ];
    reply.map(counts.len() + shares.len() + memory.tables.len() + 2 * memory.layers().len());
    counts.into_iter().for_each(|(name, count)| reply.field(name).integer(count));
    shares.into_iter().for_each(|(name, share)| reply.field(name).double(100.0 * share));
    for (db, (tables, schedules)) in &memory.tables {
        reply.field(&format!("db.{db}")).map(2);
        reply.field("overhead.hashtable.main").integer(*tables);
        reply.field("overhead.hashtable.expires").integer(*schedules);
    }
    for (_, name, takes, holds) in memory.layers() {
        let suffix = if name == "fragmentation" { "" } else { ".ratio" };
        reply.field(&format!("{name}{suffix}")).double(ratio(takes, holds));
        reply.field(&format!("{name}.bytes")).integer(takes as i64 - holds as i64);
    }
    Ok(())
}

fn doctor(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const NOTABLE_BYTES: usize = 16 << 20;
    let memory = Breakdown::of(server);
    let figures = memory.allocator;
    let suspects = [
        (
            figures.active.saturating_sub(figures.allocated),
            "is unused room on partly filled pages. Set activedefrag to yes to pack them.",
        ),
        (
            figures.resident.saturating_sub(figures.active),
            "is on pages that the allocator has yet to return. MEMORY PURGE returns them now.",
        ),
        (
            memory.clients,
            "is in clients' buffers. CLIENT LIST shows whose, and maxmemory-clients bounds them.",
        ),
        (
            memory.uncounted,
            "waits to be sent to replicas or written to disk. Check their links and the disk.",
        ),
    ];
    let notable = suspects.into_iter().filter(|(bytes, _)| *bytes > NOTABLE_BYTES.max(memory.used / 10));
    let findings: String =
        notable.map(|(bytes, advice)| format!("{} {advice}\n", human_size(bytes as u64))).collect();
    reply.text(if findings.is_empty() { "No memory problem was found.\n" } else { &findings });
    Ok(())
}

fn malloc_stats(_: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.text(allocator::report());
    Ok(())
}

fn purge(_: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    allocator::flush_thread_cache();
    if !allocator::purge() {
        return Err(Error::new("ERR Error purging dirty pages"));
    }
    reply.ok();
    Ok(())
}
