//! `SLOWLOG` and `COMMANDLOG`: the latest slow commands, large requests and large replies.

use std::collections::VecDeque;
use std::time::Duration;

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Flag, Reply};
use picket_proto::number::parse_i64;

use super::Settings;
use crate::client::{ClientId, listing};
use crate::server::Server;
use crate::table::{Row, ServerCommand};

const MAX_ARGS: usize = 32;
const MAX_ARG_BYTES: usize = 128;

const FLAGS: &[Flag] = &[Admin, Loading, Stale];
const GET: &[&str] = &["request_policy:all_nodes", "nondeterministic_output"];
const LEN: &[&str] = &["request_policy:all_nodes", "response_policy:agg_sum", "nondeterministic_output"];
const RESET: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("commandlog|get", 4, get::<true>)
        .flags(FLAGS)
        .tips(GET)
        .summary("Gives the latest entries of one log."),
    ServerCommand::new("commandlog|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("commandlog|len", 3, len::<true>)
        .flags(FLAGS)
        .tips(LEN)
        .summary("Counts the entries of one log."),
    ServerCommand::new("commandlog|reset", 3, reset::<true>)
        .flags(FLAGS)
        .tips(RESET)
        .summary("Empties one log."),
    ServerCommand::new("slowlog|get", -2, get::<false>)
        .flags(FLAGS)
        .tips(GET)
        .summary("Gives the latest slow commands."),
    ServerCommand::new("slowlog|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("slowlog|len", 2, len::<false>)
        .flags(FLAGS)
        .tips(LEN)
        .summary("Counts the logged slow commands."),
    ServerCommand::new("slowlog|reset", 2, reset::<false>)
        .flags(FLAGS)
        .tips(RESET)
        .summary("Empties the log of slow commands."),
];

struct Entry {
    id: u64,
    unix_seconds: u64,
    measure: u64,
    args: Vec<Vec<u8>>,
    address: String,
    client_name: String,
}

#[derive(Default)]
struct Log {
    /// In the unit that is measured; `u64::MAX` when the log is off.
    threshold: u64,
    max_len: usize,
    next_id: u64,
    /// Newest first.
    entries: VecDeque<Entry>,
}

#[derive(Default)]
pub struct CommandLogs {
    /// Slow commands, large requests, large replies.
    logs: [Log; 3],
    /// The shortest duration that the slow log or the latency monitor wants.
    slow_ns: u64,
}

impl CommandLogs {
    pub fn configure(&mut self, settings: &Settings) {
        for (log, settings) in
            self.logs.iter_mut().zip([settings.slow, settings.large_request, settings.large_reply])
        {
            (log.threshold, log.max_len) =
                (u64::try_from(settings.threshold).unwrap_or(u64::MAX), settings.max_len);
            log.entries.truncate(log.max_len);
        }
        let monitored_ms = Some(settings.latency_threshold_ms).filter(|ms| *ms > 0).unwrap_or(u64::MAX);
        self.slow_ns =
            self.logs[0].threshold.saturating_mul(1000).min(monitored_ms.saturating_mul(1_000_000));
    }

    #[inline]
    pub fn may_want(&self, nanos: u64, reply_bytes: usize, args: Args<'_>) -> bool {
        nanos >= self.slow_ns
            || args.extent() as u64 >= self.logs[1].threshold
            || reply_bytes as u64 >= self.logs[2].threshold
    }
}

#[cold]
pub fn record(
    server: &mut Server,
    id: ClientId,
    row: &'static Row,
    args: Args<'_>,
    nanos: u64,
    reply_bytes: usize,
) {
    server
        .record_latency(if row.has(Fast) { "fast-command" } else { "command" }, Duration::from_nanos(nanos));
    for (index, measure) in [nanos / 1000, args.extent() as u64, reply_bytes as u64].into_iter().enumerate() {
        if measure < server.command_logs.logs[index].threshold || row.has(SkipSlowlog) {
            continue;
        }
        let client = &server.clients[id];
        let (address, client_name) = (listing::addresses(server, client).0, client.name.clone());
        let (log, unix_seconds) = (&mut server.command_logs.logs[index], server.clock.unix().as_secs());
        log.entries.push_front(Entry {
            id: log.next_id,
            unix_seconds,
            measure,
            args: shortened(row, args),
            address,
            client_name,
        });
        log.next_id += 1;
        log.entries.truncate(log.max_len);
    }
}

fn shortened(row: &'static Row, args: Args<'_>) -> Vec<Vec<u8>> {
    let shorten = |arg: &[u8]| match arg.split_at_checked(MAX_ARG_BYTES) {
        Some((head, tail @ [_, ..])) => {
            [head, format!("... ({} more bytes)", tail.len()).as_bytes()].concat()
        }
        _ => arg.to_vec(),
    };
    let mut kept: Vec<Vec<u8>> = super::redacted(row, args).take(MAX_ARGS).map(shorten).collect();
    if args.len() > MAX_ARGS {
        kept[MAX_ARGS - 1] = format!("... ({} more arguments)", args.len() - MAX_ARGS + 1).into_bytes();
    }
    kept
}

/// `COMMANDLOG` names its log last; `SLOWLOG` has only the one.
fn chosen<'a>(server: &'a mut Server, args: Args<'_>, is_named: bool) -> Result<&'a mut Log, Error> {
    let names = [("slow", 0), ("large-request", 1), ("large-reply", 2)];
    let index = if is_named { args.rest(args.len() - 1).choice(&names) } else { Some(0) };
    let index = index
        .ok_or(Error::new("ERR type should be one of the following: slow, large-request, large-reply"))?;
    Ok(&mut server.command_logs.logs[index])
}

fn get<const NAMED: bool>(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if !NAMED && args.len() > 3 {
        return Err(crate::introspection::bad_subcommand(args));
    }
    let count = args.get(2).map_or(Some(10), parse_i64).filter(|count| *count >= -1);
    let count = count.ok_or(Error::new("ERR count should be greater than or equal to -1"))?;
    let entries =
        chosen(server, args, NAMED)?.entries.iter().take(usize::try_from(count).unwrap_or(usize::MAX));
    reply.array(entries.len());
    for entry in entries {
        reply.array(6);
        [entry.id, entry.unix_seconds, entry.measure].into_iter().for_each(|number| reply.integer(number));
        reply.bulks(&entry.args);
        reply.bulk(&entry.address);
        reply.bulk(&entry.client_name);
    }
    Ok(())
}

fn len<const NAMED: bool>(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    reply.integer(chosen(server, args, NAMED)?.entries.len());
    Ok(())
}

fn reset<const NAMED: bool>(
    server: &mut Server,
    _: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    chosen(server, args, NAMED)?.entries.clear();
    reply.ok();
    Ok(())
}
