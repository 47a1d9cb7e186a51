//! `LATENCY`: the spikes of each kind of event, and each command's histogram.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Flag, Reply, excerpt};

use crate::client::ClientId;
use crate::server::Server;
use crate::table::{Row, ServerCommand};

const MAX_SPIKES: usize = 160;
const GRAPH_ROWS: u64 = 4;

const FLAGS: &[Flag] = &[Admin, NoScript, Loading, Stale];
const TIPS: &[&str] = &["nondeterministic_output", "request_policy:all_nodes", "response_policy:special"];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("latency|doctor", 2, doctor)
        .flags(FLAGS)
        .tips(TIPS)
        .summary("Sums the spikes up in words."),
    ServerCommand::new("latency|graph", 3, graph).flags(FLAGS).tips(TIPS).summary("Draws an event's spikes."),
    ServerCommand::new("latency|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("latency|histogram", -2, histogram)
        .flags(FLAGS)
        .tips(TIPS)
        .summary("Gives the distribution of commands' durations."),
    ServerCommand::new("latency|history", 3, history)
        .flags(FLAGS)
        .tips(TIPS)
        .summary("Gives an event's spikes."),
    ServerCommand::new("latency|latest", 2, latest)
        .flags(FLAGS)
        .tips(TIPS)
        .summary("Gives each event's latest and worst spike."),
    ServerCommand::new("latency|reset", -2, reset)
        .flags(FLAGS)
        .tips(&["request_policy:all_nodes", "response_policy:agg_sum"])
        .summary("Forgets the spikes of some or all events."),
];

#[derive(Default)]
struct Spikes {
    /// Unix seconds and milliseconds, oldest first; the worst of each second.
    recent: VecDeque<(u64, u64)>,
    worst_ms: u64,
}

impl Spikes {
    fn millis(&self) -> impl Iterator<Item = u64> + Clone {
        self.recent.iter().map(|(_, millis)| *millis)
    }
}

#[derive(Default)]
pub struct Events(BTreeMap<&'static str, Spikes>);

impl Server {
    /// Notes that `event` held the executor up, if for as long as `latency-monitor-threshold`.
    pub fn record_latency(&mut self, event: &'static str, took: Duration) {
        let (millis, threshold) = (took.as_millis() as u64, self.config.diagnostics.latency_threshold_ms);
        if threshold == 0 || millis < threshold {
            return;
        }
        let (spikes, second) = (self.latency.0.entry(event).or_default(), self.clock.unix().as_secs());
        spikes.worst_ms = spikes.worst_ms.max(millis);
        let same_second = spikes.recent.pop_back_if(|(at, _)| *at == second).map_or(0, |(_, millis)| millis);
        spikes.recent.push_back((second, millis.max(same_second)));
        if spikes.recent.len() > MAX_SPIKES {
            spikes.recent.pop_front();
        }
    }
}

fn latest(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.array(server.latency.0.len());
    for (event, spikes) in &server.latency.0 {
        let (second, millis) = spikes.recent.back().copied().unwrap_or_default();
        reply.array(4);
        reply.bulk(event);
        [second, millis, spikes.worst_ms].into_iter().for_each(|number| reply.integer(number));
    }
    Ok(())
}

fn history(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let recent = server.latency.0.get(&*excerpt(&args[2])).map(|spikes| &spikes.recent);
    reply.array(recent.map_or(0, VecDeque::len));
    for (second, millis) in recent.into_iter().flatten() {
        reply.array(2);
        reply.integer(*second);
        reply.integer(*millis);
    }
    Ok(())
}

fn reset(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let before = server.latency.0.len();
    server.latency.0.retain(|event, _| args.len() > 2 && !(2..args.len()).any(|index| args.is(index, event)));
    reply.integer(before - server.latency.0.len());
    Ok(())
}

fn graph(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let event = excerpt(&args[2]);
    let spikes = server
        .latency
        .0
        .get(&*event)
        .ok_or_else(|| format!("ERR No samples available for event '{event}'"))?;
    let (high, low) = (spikes.millis().max().unwrap_or(0), spikes.millis().min().unwrap_or(0));
    let mut text = format!("{event} - high {high} ms, low {low} ms (all time high {} ms)\n", spikes.worst_ms);
    for row in (0..GRAPH_ROWS).rev() {
        text.extend(
            spikes
                .millis()
                .map(|millis| if millis * GRAPH_ROWS > high * row { '#' } else { ' ' })
                .chain(['\n']),
        );
    }
    reply.text(text);
    Ok(())
}

fn doctor(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let describe = |(event, spikes): (&&str, &Spikes)| {
        let (count, worst) = (spikes.recent.len() as u64, spikes.worst_ms);
        let advice = if event.ends_with("command") { " SLOWLOG GET names the commands." } else { "" };
        format!(
            "{event}: {count} spikes, {} ms on average, {worst} ms at worst.{advice}\n",
            spikes.millis().sum::<u64>() / count.max(1)
        )
    };
    reply.text(match server.config.diagnostics.latency_threshold_ms {
        _ if !server.latency.0.is_empty() => server.latency.0.iter().map(describe).collect(),
        0 => "Latency monitoring is off. Turn it on with CONFIG SET latency-monitor-threshold <milliseconds>.\n".to_owned(),
        threshold => format!("Nothing has taken {threshold} ms or longer.\n"),
    });
    Ok(())
}

fn histogram(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let is_wanted = |row: &Row| {
        let container = row.name().split('|').next().unwrap_or_default();
        args.len() == 2
            || (2..args.len()).any(|index| args.is(index, row.name()) || args.is(index, container))
    };
    let rows = server.table.rows().iter().filter(|row| is_wanted(row));
    let found: Vec<_> =
        rows.filter_map(|row| Some((row, server.stats.commands[row.id].durations.as_ref()?))).collect();
    reply.map(found.len());
    for (row, durations) in found {
        let (mut buckets, mut counted) = (BTreeMap::new(), 0);
        for (nanos, count) in durations.cumulative() {
            if std::mem::replace(&mut counted, count) < count {
                buckets.insert(nanos.div_ceil(1000).next_power_of_two(), count);
            }
        }
        reply.field(row.name()).map(2);
        reply.field("calls").integer(durations.count());
        reply.field("histogram_usec").map(buckets.len());
        buckets.into_iter().flat_map(<[u64; 2]>::from).for_each(|number| reply.integer(number));
    }
    Ok(())
}
