//! One module for each subcommand: its `Options`, and the `run` that takes them.

mod backup;
mod check;
mod completions;
mod config;
mod drain;
mod events;
mod failover;
mod import;
mod inspect;
mod probe;
mod rebalance;
mod scale;
mod sentinel;
mod status;
pub mod up;

use crate::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a whole cluster on this machine, until Ctrl-C
    Up(up::Options),
    /// Show the shards, their nodes and the sentinels
    Status,
    /// List what is wrong with the cluster, and fail if anything is
    Check,
    /// Print the sentinels' recent events
    Events(events::Options),
    /// Change the number of shards or replicas, moving slots while they are served
    Scale(scale::Options),
    /// Even out the shards' slots or memory
    Rebalance(rebalance::Options),
    /// Take everything off a node, and the node out of the cluster
    Drain(drain::Options),
    /// Show or change the settings that hold for the whole cluster
    Config(config::Options),
    /// Save every shard's data to a directory
    Backup(backup::Backup),
    /// Load a backup or an RDB file into a cluster of any size
    Restore(backup::Restore),
    /// Copy a running Redis, Valkey or Redis Cluster in, and follow its writes
    Import(import::Options),
    /// Hand a shard to one of its replicas
    Failover(failover::Options),
    /// Change the group of sentinels
    #[command(subcommand)]
    Sentinel(sentinel::Action),
    /// Verify and summarise an RDB or AOF, and salvage a damaged one
    Inspect(inspect::Options),
    /// Ask a server on this machine whether it is ready, as a container's health check does
    Probe(probe::Options),
    /// Print a shell's completion script
    Completions(completions::Options),
    #[command(name = up::TETHER, hide = true)]
    Tether(up::Tether),
}

impl Command {
    pub async fn run(self, context: &Context) -> anyhow::Result<()> {
        match self {
            Self::Up(options) => up::run(options, context).await,
            Self::Status => status::run(context).await,
            Self::Check => check::run(context).await,
            Self::Events(options) => events::run(options, context).await,
            Self::Scale(options) => scale::run(options, context).await,
            Self::Rebalance(options) => rebalance::run(options, context).await,
            Self::Drain(options) => drain::run(options, context).await,
            Self::Config(options) => config::run(options, context).await,
            Self::Backup(options) => backup::backup(options, context).await,
            Self::Restore(options) => backup::restore(options, context).await,
            Self::Import(options) => import::run(options, context).await,
            Self::Failover(options) => failover::run(options, context).await,
            Self::Sentinel(action) => sentinel::run(action, context).await,
            Self::Inspect(options) => inspect::run(&options, context),
            Self::Probe(options) => probe::run(options, context).await,
            Self::Completions(options) => completions::run(options),
            Self::Tether(tether) => tether.exec(),
        }
    }
}
