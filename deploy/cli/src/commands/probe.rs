//! `picket probe`: the health check of an image that has no shell and no curl.

use anyhow::{Context as _, ensure};
use picket_control::transport;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::Context;

const MAX_RESPONSE_BYTES: u64 = 4096;

#[derive(clap::Args)]
pub struct Options {
    /// The server's http-port
    #[arg(long, env = "PICKET_HTTP_PORT")]
    http_port: u16,

    /// Ask only whether it is alive
    #[arg(long)]
    alive: bool,
}

pub async fn run(options: Options, context: &Context) -> anyhow::Result<()> {
    let path = if options.alive { "/healthz" } else { "/readyz" };
    let fetch = async {
        let mut stream = transport::connect("127.0.0.1", options.http_port, None).await?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: localhost\r\n\r\n").as_bytes()).await?;
        let mut response = String::new();
        stream.take(MAX_RESPONSE_BYTES).read_to_string(&mut response).await.map(|_| response)
    };
    let response =
        timeout(context.connection.patience(), fetch).await.unwrap_or_else(|late| Err(late.into()));
    let response = response.with_context(|| format!("no answer on port {}", options.http_port))?;
    let (head, body) = response.split_once("\r\n\r\n").context("the answer is not HTTP")?;
    ensure!(head.split(' ').nth(1) == Some("200"), "{}", body.trim());
    context.output.result(&serde_json::json!({ "ok": true }), body);
    Ok(())
}
