//! Changing a cluster's shape. The servers do the work; this only proposes it and watches.

mod plan;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context as _, bail};
use indicatif::{ProgressBar, ProgressStyle};
use picket_control::topology::MigrationState;
use picket_control::{Change, MigrationId, Sentinels, ShardId, Topology};
use serde_json::{Value, json};
use tokio::sync::watch;

use plan::{Holder, Move, plan};

use crate::Context;
use crate::exit::Refused;
use crate::output::count;

/// A failover calls a migration off. After so many tries, something else is wrong.
const ROUNDS: usize = 4;

/// The sentinels, and the topology as it changes.
pub struct Cluster {
    sentinels: Sentinels,
    latest: watch::Receiver<Arc<Topology>>,
    patience: Duration,
}

impl Cluster {
    pub async fn follow(context: &Context) -> anyhow::Result<Self> {
        let (sentinels, patience) = (context.connection.sentinels()?, context.connection.patience());
        let latest = sentinels.follow(Arc::new(sentinels.report(patience).await?.topology));
        Ok(Self { sentinels, latest, patience })
    }

    pub fn topology(&self) -> Arc<Topology> {
        self.latest.borrow().clone()
    }

    pub fn require_served(&self) -> Result<Arc<Topology>, Refused> {
        let advice = "not every slot is served; `picket check` says why";
        Some(self.topology()).filter(|topology| topology.is_available()).ok_or_else(|| Refused(advice.into()))
    }

    /// Returns once [`Self::topology`] shows the change, which `is_made` must recognise.
    pub async fn change(
        &mut self,
        change: Change,
        is_made: impl Fn(&Topology) -> bool,
    ) -> anyhow::Result<()> {
        match self.sentinels.propose(&change, self.patience).await {
            Ok(version) => {
                self.wait("the change is not seen yet", |topology| topology.version >= version).await
            }
            // The proposal may have been delivered twice, and its first copy have done the work.
            Err(_) if is_made(&self.sentinels.report(self.patience).await?.topology) => {
                self.wait("the change is not seen yet", is_made).await
            }
            Err(error) => Err(error.into()),
        }
    }

    pub async fn wait(&mut self, complaint: &str, holds: impl Fn(&Topology) -> bool) -> anyhow::Result<()> {
        let waiting = self.latest.wait_for(|topology| holds(topology));
        tokio::time::timeout(self.patience, waiting).await.with_context(|| complaint.to_owned())??;
        Ok(())
    }

    /// Moves slots until the shards that `stays` picks carry equal weights, and the others none.
    pub async fn balance(
        &mut self,
        stays: impl Fn(ShardId) -> bool,
        weight: impl Fn(u16) -> u64,
    ) -> anyhow::Result<usize> {
        let running = self.topology().running_migrations().map(|migration| migration.id).collect::<Vec<_>>();
        let (mut moved, mut failure) = self.see_through(&running).await?;
        for _ in 0..ROUNDS {
            self.wait("a shard has no master", |topology| {
                topology.shards.values().all(|shard| topology.is_served(shard))
            })
            .await?;
            let (topology, mut started) = (self.topology(), Vec::new());
            // All are proposed at once, so that they go on if this command is interrupted.
            for Move { to, slots, .. } in plan(&holders(&topology, &stays), &weight) {
                let (id, target) = (MigrationId::random(), topology.shards[&to].master);
                let is_made =
                    |topology: &Topology| topology.migrations.iter().any(|migration| migration.id == id);
                self.change(Change::StartMigration { id, slots, target }, is_made).await?;
                started.push(id);
            }
            let outcome = self.see_through(&started).await?;
            (moved, failure) = (moved + outcome.0, outcome.1);
            if failure.is_none() {
                break;
            }
        }
        match failure {
            Some(reason) => bail!("a move was called off: {reason}"),
            None => Ok(moved),
        }
    }

    /// Waits for migrations to end. Gives the slots that moved, and why any did not.
    async fn see_through(&mut self, ids: &[MigrationId]) -> anyhow::Result<(usize, Option<String>)> {
        let bar = progress_bar("{bar:40} {pos}/{len} slots moved, {elapsed}");
        let mut states = std::collections::BTreeMap::new();
        loop {
            let topology = self.latest.borrow_and_update().clone();
            // Only the latest ended ones are listed, so each is remembered as last seen.
            let ours = topology.migrations.iter().filter(|migration| ids.contains(&migration.id));
            states.extend(
                ours.map(|migration| (migration.id, (migration.slots.len(), migration.state.clone()))),
            );
            let done = states
                .values()
                .filter(|(_, state)| *state == MigrationState::Done)
                .map(|(slots, _)| slots)
                .sum::<usize>();
            bar.set_length(states.values().map(|(slots, _)| *slots as u64).sum());
            bar.set_position(done as u64);
            if !topology.running_migrations().any(|migration| ids.contains(&migration.id)) {
                bar.finish_and_clear();
                let reason = |(_, state)| {
                    if let MigrationState::Aborted { reason } = state { Some(reason) } else { None }
                };
                return Ok((done, states.into_values().find_map(reason)));
            }
            self.latest.changed().await?;
        }
    }

    /// Turns a shard without slots into spares.
    pub async fn dissolve(&mut self, shard: ShardId) -> anyhow::Result<()> {
        self.change(Change::RemoveShard { shard }, |topology| !topology.shards.contains_key(&shard)).await
    }
}

fn holders(topology: &Topology, stays: impl Fn(ShardId) -> bool) -> Vec<Holder> {
    topology
        .shards
        .values()
        .map(|shard| Holder { shard: shard.id, slots: shard.slots.clone(), stays: stays(shard.id) })
        .collect()
}

/// Prints what a dry run would move.
pub fn show_plan(
    context: &Context,
    topology: &Topology,
    stays: impl Fn(ShardId) -> bool,
    weight: impl Fn(u16) -> u64,
) {
    let moves = plan(&holders(topology, stays), weight);
    let line = |Move { from, to, slots }: &Move| {
        format!("{} would move from {from} to {to}.\n", count(slots.len(), "slot"))
    };
    let record = |Move { from, to, slots }: &Move| json!({ "from": from.to_string(), "to": to.to_string(), "slots": slots.len() });
    let text =
        if moves.is_empty() { "No slot would move.".to_owned() } else { moves.iter().map(line).collect() };
    context
        .output
        .result(&json!({ "dry_run": true, "moves": moves.iter().map(record).collect::<Vec<Value>>() }), text);
}

/// Drawn on standard error, and only if that is a terminal.
pub fn progress_bar(template: &str) -> ProgressBar {
    let bar = ProgressBar::new(0)
        .with_style(ProgressStyle::with_template(template).unwrap_or_else(|_| ProgressStyle::default_bar()));
    bar.enable_steady_tick(Duration::from_millis(200));
    bar
}
