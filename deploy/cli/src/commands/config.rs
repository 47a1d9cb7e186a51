//! `picket config`: the settings that hold for the whole cluster.

use std::collections::BTreeMap;

use anyhow::Context as _;
use picket_control::topology::{Policy, PolicyUpdate, ReplicationMode};
use picket_control::{Change, Topology};
use picket_proto::config::{Bool, Choice, Int, Syntax};
use picket_proto::resp::Frame;
use serde_json::json;

use crate::Context;
use crate::data::{Link, Login, NodeError};
use crate::exit::Refused;
use crate::reshape::Cluster;

const MODES: Choice<'_, ReplicationMode> =
    Choice(&[("sync", ReplicationMode::Sync), ("async", ReplicationMode::Async)]);

#[derive(clap::Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,

    /// Say what would change, and change nothing
    #[arg(long, global = true)]
    dry_run: bool,

    #[command(flatten)]
    login: Login,
}

#[derive(clap::Subcommand)]
enum Action {
    /// List the cluster-wide settings
    Get,
    /// Set a node directive, or replication-mode, down-after-milliseconds or accept-data-loss, everywhere
    Set { name: String, value: String },
    /// Let each node go by its own value of a directive again
    Unset { name: String },
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let mut cluster = Cluster::follow(context).await?;
    let topology = cluster.topology();
    let ask = async |command: &[&str]| {
        let reply = any_node(&topology, &options.login, context).await?.call(command).await;
        reply.map_err(|error| match error.downcast::<NodeError>() {
            Ok(NodeError(text)) if text.starts_with("ERR") => Refused(text).into(),
            other => other.map_or_else(|error| error, Into::into),
        })
    };
    let (name, value) = match &options.action {
        Action::Get => {
            let settings = listing(&topology.policy, &ask(&["CLUSTER", "CONFIG", "GET"]).await?);
            context.output.result(
                &settings,
                settings.iter().map(|(name, value)| format!("{name} {value}\n")).collect::<String>(),
            );
            return Ok(());
        }
        Action::Set { name, value } => (name, Some(value)),
        Action::Unset { name } => (name, None),
    };
    let update = value.and_then(|value| policy_update(name, value).transpose()).transpose();
    match (update.map_err(|cause| Refused(format!("{name}: {cause}")))?, value) {
        _ if options.dry_run => {}
        (Some(update), _) => cluster.change(Change::UpdatePolicy(update), |_| false).await?,
        (None, Some(value)) => drop(ask(&["CLUSTER", "CONFIG", "SET", name, value]).await?),
        (None, None) => drop(ask(&["CLUSTER", "CONFIG", "UNSET", name]).await?),
    }
    let text = format!(
        "{name} {} {} on every node.",
        if options.dry_run { "would be" } else { "is" },
        if value.is_some() { "set" } else { "unset" }
    );
    context.output.result(&json!({ "name": name, "dry_run": options.dry_run }), text);
    Ok(())
}

async fn any_node(topology: &Topology, login: &Login, context: &Context) -> anyhow::Result<Link> {
    Link::to_node(
        topology.nodes.values().find(|node| node.joined && !node.down).context("no node is up")?,
        login,
        context,
    )
    .await
}

/// `None` for a name that is not the sentinels' to keep.
fn policy_update(name: &str, value: &str) -> Result<Option<PolicyUpdate>, String> {
    let mut update = PolicyUpdate::default();
    match name {
        "replication-mode" => update.replication_mode = Some(MODES.parse(value)?),
        "down-after-milliseconds" => update.down_after_ms = Some(Int(0, u64::MAX).parse(value)?),
        "accept-data-loss" => update.accept_data_loss = Some(Bool.parse(value)?),
        _ => return Ok(None),
    }
    Ok(Some(update))
}

fn listing(policy: &Policy, directives: &Frame) -> BTreeMap<String, String> {
    let words = directives
        .as_list()
        .unwrap_or_default()
        .iter()
        .map(|word| word.as_str().unwrap_or_default().to_owned());
    let own = [
        ("replication-mode", MODES.show(&policy.replication_mode)),
        ("down-after-milliseconds", policy.down_after_ms.to_string()),
        ("accept-data-loss", Bool.show(&policy.accepts_data_loss())),
    ];
    words
        .clone()
        .step_by(2)
        .zip(words.skip(1).step_by(2))
        .chain(own.map(|(name, value)| (name.to_owned(), value)))
        .collect()
}
