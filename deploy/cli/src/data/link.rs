//! A RESP connection to one server, ours or Redis's.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context as _, bail};
use picket_control::topology::Node;
use picket_control::transport::{self, Io};
use picket_proto::resp::{Frame, FrameScanner, encode_command};
use picket_proto::tls::Tls;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use crate::Context;
use crate::connection::secret;

/// A reply or a replicated command can hold a whole value, but no more than a node would take.
const MAX_BUFFER_BYTES: usize = 1 << 30;

/// Who to be on the nodes' client ports.
#[derive(clap::Args)]
pub struct Login {
    /// The nodes' ACL user to act as
    #[arg(long, default_value = "default")]
    user: String,

    /// A file that holds that user's password; or set PICKET_REQUIREPASS
    #[arg(long, env = "PICKET_REQUIREPASS_FILE", value_name = "FILE")]
    password_file: Option<PathBuf>,
}

/// An error reply.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NodeError(pub String);

pub struct Link {
    pub name: String,
    socket: Box<dyn Io>,
    patience: Duration,
    buffer: Vec<u8>,
    consumed: usize,
    scanner: FrameScanner,
}

impl Link {
    pub async fn to_node(node: &Node, login: &Login, context: &Context) -> anyhow::Result<Self> {
        let password = secret(login.password_file.as_deref(), "PICKET_REQUIREPASS")?;
        let login = password.as_deref().map(|password| (login.user.as_str(), password));
        Self::open(
            &node.address.host,
            node.address.port,
            context.connection.security()?.tls,
            login,
            context.connection.patience(),
        )
        .await
    }

    pub async fn open(
        host: &str,
        port: u16,
        tls: Option<Tls>,
        login: Option<(&str, &str)>,
        patience: Duration,
    ) -> anyhow::Result<Self> {
        let name = format!("{host}:{port}");
        let connecting =
            async { anyhow::Ok(timeout(patience, transport::connect(host, port, tls.as_ref())).await??) };
        let socket = connecting.await.with_context(|| format!("cannot reach {name}"))?;
        let mut link = Self {
            name,
            socket,
            patience,
            buffer: Vec::new(),
            consumed: 0,
            scanner: FrameScanner::default(),
        };
        if let Some((user, password)) = login {
            link.call(&["AUTH", user, password]).await?;
        }
        Ok(link)
    }

    pub async fn call(&mut self, command: &[&str]) -> anyhow::Result<Frame> {
        self.send(command).await?;
        self.reply().await
    }

    pub async fn info(&mut self, field: &str) -> anyhow::Result<String> {
        let info = self.call(&["INFO"]).await?;
        let value = info
            .as_str()
            .unwrap_or_default()
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        Ok(value.with_context(|| format!("{} does not report {field}", self.name))?.to_owned())
    }

    pub async fn send(&mut self, command: &[&str]) -> anyhow::Result<()> {
        let mut bytes = Vec::new();
        encode_command(&mut bytes, command);
        self.write(&bytes).await
    }

    pub async fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let writing = async {
            self.socket.write_all(bytes).await?;
            self.socket.flush().await
        };
        timeout(self.patience, writing)
            .await
            .unwrap_or_else(|late| Err(late.into()))
            .with_context(|| format!("cannot write to {}", self.name))
    }

    /// An error reply becomes a [`NodeError`].
    pub async fn reply(&mut self) -> anyhow::Result<Frame> {
        loop {
            match self.buffered_frame()? {
                Some((Frame::Error(error), _)) => {
                    return Err(NodeError(error)).with_context(|| format!("{} refused", self.name));
                }
                Some((frame, _)) => return Ok(frame),
                None => self.receive().await?,
            }
        }
    }

    /// The next frame and its length, if all of it has come.
    pub fn buffered_frame(&mut self) -> anyhow::Result<Option<(Frame, usize)>> {
        let Some(len) = self.scanner.scan(&self.buffer[self.consumed..])? else { return Ok(None) };
        Ok(Frame::parse(self.take(len))?)
    }

    /// The next line that is not empty. A master sends empty ones while it prepares a snapshot.
    pub async fn line(&mut self) -> anyhow::Result<String> {
        loop {
            match self.buffered().iter().position(|byte| *byte == b'\n') {
                Some(end) => match String::from_utf8_lossy(self.take(end + 1)).trim_end() {
                    "" => {}
                    line => return Ok(line.to_owned()),
                },
                None => self.receive().await?,
            }
        }
    }

    pub fn buffered(&self) -> &[u8] {
        &self.buffer[self.consumed..]
    }

    pub fn take(&mut self, len: usize) -> &[u8] {
        self.consumed += len;
        &self.buffer[self.consumed - len..self.consumed]
    }

    /// Safe to cancel.
    pub async fn receive(&mut self) -> anyhow::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.consumed));
        if self.buffer.len() > MAX_BUFFER_BYTES {
            bail!("{} sent more than 1 GiB in one piece", self.name);
        }
        self.buffer.reserve(256 << 10);
        let reading = timeout(self.patience, self.socket.read_buf(&mut self.buffer)).await;
        match reading
            .unwrap_or_else(|late| Err(late.into()))
            .with_context(|| format!("cannot read from {}", self.name))?
        {
            0 => bail!("{} closed the connection", self.name),
            _ => Ok(()),
        }
    }
}
