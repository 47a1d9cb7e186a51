//! One module for each subcommand: its `Options`, and the `run` that takes them.

mod completions;
mod failover;
mod inspect;
mod probe;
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
            Self::Failover(options) => failover::run(options, context).await,
            Self::Sentinel(action) => sentinel::run(action, context).await,
            Self::Inspect(options) => inspect::run(&options, context),
            Self::Probe(options) => probe::run(options, context).await,
            Self::Completions(options) => completions::run(options),
            Self::Tether(tether) => tether.exec(),
        }
    }
}
