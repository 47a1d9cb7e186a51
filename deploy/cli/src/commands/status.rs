//! `picket status`.

use std::fmt;

use indicatif::{HumanBytes, HumanCount};
use picket_control::overview::{NodeView, Overview};

use crate::Context;
use crate::output::{Table, count};

const MAX_RANGES_SHOWN: usize = 3;

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let report = context.connection.sentinels()?.report(context.connection.patience()).await?;
    let overview = Overview::new(&report);
    context.output.result(&overview, fmt::from_fn(|f| describe(&overview, f)));
    Ok(())
}

fn describe(overview: &Overview, f: &mut fmt::Formatter<'_>) -> fmt::Result {
    let shards = count(overview.shards.len(), "shard");
    writeln!(f, "The cluster is {}: {shards}, {} slots served.", overview.state, overview.served_slots)?;
    if !overview.current {
        writeln!(f, "This may be out of date: sentinel {} is cut off from the others.", overview.reporter)?;
    }

    let mut nodes =
        Table::new(["SHARD", "SLOTS", "NODE", "ADDRESS", "ROLE", "STATE", "LAG", "KEYS", "MEMORY"]);
    for shard in &overview.shards {
        let slots = match shard.slots.ranges().count() {
            0 => "none".into(),
            1..=MAX_RANGES_SHOWN => shard.slots.to_string(),
            ranges => format!("{} in {ranges} ranges", shard.slots.len()),
        };
        let mut lead = [shard.name.clone(), slots];
        for node in &shard.nodes {
            nodes.row(node_row(std::mem::take(&mut lead), node));
        }
    }
    for spare in &overview.spares {
        nodes.row(node_row(Default::default(), spare));
    }
    writeln!(f, "\n{nodes}")?;

    for moving in &overview.moves {
        writeln!(
            f,
            "Moving {} from {} to {}.\n",
            count(moving.slots.len(), "slot"),
            moving.source,
            moving.target
        )?;
    }

    let mut sentinels = Table::new(["SENTINEL", "ROLE", "STATE"]);
    for sentinel in &overview.sentinels {
        let state = if sentinel.reachable { "up" } else { "unreachable" };
        sentinels.row([sentinel.address.clone(), sentinel.role.into(), state.into()]);
    }
    write!(f, "{sentinels}")
}

fn node_row([shard, slots]: [String; 2], node: &NodeView) -> [String; 9] {
    let bytes = |bytes: Option<u64>| bytes.map_or("-".into(), |bytes| HumanBytes(bytes).to_string());
    [
        shard,
        slots,
        node.id.to_string().chars().take(8).collect(),
        node.address.clone(),
        node.role.into(),
        node.state.to_string(),
        bytes(node.lag_bytes),
        node.keys.map_or("-".into(), |keys| HumanCount(keys).to_string()),
        bytes(node.used_memory),
    ]
}
