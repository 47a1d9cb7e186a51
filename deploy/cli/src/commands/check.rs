//! `picket check`.

use picket_control::topology::{SLOT_COUNT, Shard};
use picket_control::{NodeId, Topology};
use serde_json::json;

use crate::Context;
use crate::exit::Reported;
use crate::output::count;

pub async fn run(context: &Context) -> anyhow::Result<()> {
    let report = context.connection.sentinels()?.report(context.connection.patience()).await?;
    let topology = &report.topology;
    let mut problems: Vec<String> =
        topology.shards.values().flat_map(|shard| shard_problems(topology, shard)).collect();
    let unowned = usize::from(SLOT_COUNT) - topology.assigned_slots();
    problems.extend((unowned > 0).then(|| format!("There is no owner for {}.", count(unowned, "slot"))));
    problems.extend(
        (!report.current).then(|| "The sentinels have no quorum, so nothing can fail over.".to_owned()),
    );

    let sound = format!(
        "All {SLOT_COUNT} slots are served by {}, with every copy in sync.",
        count(topology.shards.len(), "shard")
    );
    context.output.result(
        &json!({ "problems": problems }),
        if problems.is_empty() { sound } else { problems.join("\n") },
    );
    if problems.is_empty() { Ok(()) } else { Err(Reported.into()) }
}

fn shard_problems(topology: &Topology, shard: &Shard) -> Vec<String> {
    let (id, address) = (shard.id, |node: NodeId| &topology.nodes[&node].address);
    let mut problems =
        Vec::from_iter((!topology.is_served(shard)).then(|| format!("{id} has no master that serves.")));
    for &replica in &shard.replicas {
        if !topology.is_up(replica) || !shard.in_sync.contains(&replica) {
            let state = if topology.is_up(replica) { "not in sync" } else { "down" };
            problems.push(format!("The replica {} of {id} is {state}.", address(replica)));
        }
    }
    let missing = (topology.policy.replicas as usize).saturating_sub(shard.replicas.len());
    if topology.policy.shards.is_some() && missing > 0 {
        problems.push(format!("{id} lacks {}; start more nodes.", count(missing, "replica")));
    }
    let open = shard.migrating.keys().chain(shard.importing.keys());
    problems.extend(open.map(|slot| format!("Slot {slot} is open for a key-by-key move on {id}.")));
    problems
}
