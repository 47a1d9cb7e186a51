//! `picket sentinel`. Adding one needs no command: it joins when it starts.

use picket_control::Address;
use serde_json::json;

use crate::Context;

#[derive(clap::Subcommand)]
pub enum Action {
    /// Take a sentinel out of the group for good, so that it no longer counts toward a quorum
    Remove {
        /// Its address, as `picket status` shows it
        address: Address,
    },
}

pub async fn run(Action::Remove { address }: Action, context: &Context) -> anyhow::Result<()> {
    context.connection.sentinels()?.remove_sentinel(&address, context.connection.patience()).await?;
    let text = format!("Removed {address}. Stop it, and take it out of every server's `sentinels`.");
    context.output.result(&json!({ "removed": address.to_string() }), text);
    Ok(())
}
