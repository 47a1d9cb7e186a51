//! `picket events`.

use serde_json::json;

use crate::Context;

#[derive(clap::Args)]
pub struct Options {
    /// Go on printing events as they happen
    #[arg(long, short)]
    follow: bool,
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let mut events =
        context.connection.sentinels()?.events(options.follow, context.connection.patience()).await?;
    while let Some(event) = events.message().await? {
        let (seconds, millis) = (event.unix_ms / 1000, event.unix_ms % 1000);
        let time =
            format!("{:02}:{:02}:{:02}.{millis:03}Z", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60);
        let record = json!({ "unix_ms": event.unix_ms, "event": event.channel, "text": event.text });
        context.output.result(&record, format_args!("{time} {} {}", event.channel, event.text));
    }
    Ok(())
}
