//! `picket rebalance`.

use anyhow::Context as _;
use picket_control::Topology;
use picket_control::topology::SLOT_COUNT;
use picket_proto::resp::Frame;
use serde_json::json;

use crate::Context;
use crate::data::{Link, Login};
use crate::output::count;
use crate::reshape::{self, Cluster};

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Measure {
    Slots,
    Memory,
}

#[derive(clap::Args)]
pub struct Options {
    /// What to even out
    #[arg(long, default_value = "slots")]
    by: Measure,

    /// Say what would move, and change nothing
    #[arg(long)]
    dry_run: bool,

    #[command(flatten)]
    login: Login,
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let mut cluster = Cluster::follow(context).await?;
    let topology = cluster.require_served()?;
    let mut weights = vec![1; usize::from(SLOT_COUNT)];
    if options.by == Measure::Memory {
        add_memory(&mut weights, &topology, &options.login, context).await?;
    }
    let weight = |slot: u16| weights[usize::from(slot)];
    if options.dry_run {
        reshape::show_plan(context, &topology, |_| true, weight);
    } else {
        let moved = cluster.balance(|_| true, weight).await?;
        context
            .output
            .result(&json!({ "slots_moved": moved }), format_args!("{} moved.", count(moved, "slot")));
    }
    Ok(())
}

/// Nodes do not count bytes by slot, so each key is taken to be of its shard's average size.
async fn add_memory(
    weights: &mut [u64],
    topology: &Topology,
    login: &Login,
    context: &Context,
) -> anyhow::Result<()> {
    for shard in topology.shards.values() {
        let mut link = Link::to_node(&topology.nodes[&shard.master], login, context).await?;
        let stats = link.call(&["CLUSTER", "SLOT-STATS", "SLOTSRANGE", "0", "16383"]).await?;
        let keys_of = |row: &Frame| {
            let [slot, stats] = row.as_list()? else { return None };
            Some((slot.as_integer()? as usize, stats.get("key-count")?.as_integer()? as u64))
        };
        let keys: Vec<(usize, u64)> =
            stats.as_list().unwrap_or_default().iter().filter_map(keys_of).collect();
        let bytes: u64 = link.info("used_memory_dataset").await?.parse().context("used_memory_dataset")?;
        let average = bytes / keys.iter().map(|(_, keys)| keys).sum::<u64>().max(1);
        for (slot, keys) in keys {
            weights.get_mut(slot).into_iter().for_each(|weight| *weight += keys * average);
        }
    }
    Ok(())
}
