//! One connection to the master. It runs beside the executor, so a long command delays no acknowledgement.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use bytes::{Buf, Bytes, BytesMut};
use picket_control::transport::{self, Io};
use picket_proto::resp::encode_command;
use picket_proto::tls::Tls;
use picket_replication::{Agreement, Handshake, Introduction, Step, Transfer};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::timeout;

use super::inbox::Inbox;
use super::{Progress, SessionId};
use crate::net::Handle;
use crate::replication::settings::Endpoint;

const READ_BYTES: usize = 256 << 10;
const MAX_LINE_BYTES: usize = 4096;
const SNAPSHOT_CHUNKS_IN_FLIGHT: usize = 8;

pub struct Link {
    pub session: SessionId,
    pub master: Endpoint,
    pub introduction: Introduction,
    pub tls: Option<Tls>,
    pub executor: Handle,
    pub inbox: Arc<Inbox>,
    pub progress: watch::Receiver<Progress>,
    pub timeout: Duration,
    /// Acknowledge what has arrived, rather than what has been applied.
    pub acknowledges_receipt: bool,
}

struct Wire {
    io: Box<dyn Io>,
    input: BytesMut,
    output: Vec<u8>,
    patience: Duration,
}

impl Link {
    /// Runs until the connection fails, and then has the executor try again.
    pub async fn run(mut self) {
        let Err(cause) = self.replicate().await;
        self.executor.run(move |server| super::link_failed(server, self.session, &format!("{cause:#}")));
    }

    async fn replicate(&mut self) -> anyhow::Result<std::convert::Infallible> {
        let io = transport::connect(&self.master.host, self.master.port, self.tls.as_ref()).await?;
        let mut wire = Wire { io, input: BytesMut::new(), output: Vec::new(), patience: self.timeout };
        let session = self.session;
        let offset = match self.shake_hands(&mut wire).await? {
            Agreement::Continue(id) => {
                // Nothing may be acknowledged before the executor is able to apply it.
                let is_ready = self.executor.ask(move |server| super::continued(server, session, id));
                is_ready.await.context("the node is stopping")?;
                self.introduction.position.map_or(0, |position| position.offset)
            }
            Agreement::Full(position) => {
                let (sender, receiver) = mpsc::channel(SNAPSHOT_CHUNKS_IN_FLIGHT);
                let (done, installed) = oneshot::channel();
                self.executor.run(move |server| super::full_sync_agreed(server, session));
                let transfer = wire.transfer().await?;
                let size = if let Transfer::Sized { remaining } = transfer { Some(remaining) } else { None };
                let source = SnapshotReader { receiver, chunk: Bytes::new() };
                self.executor.run(move |server| super::load(server, session, position, source, size, done));
                wire.receive_snapshot(transfer, sender).await?;
                installed.await?;
                while self.acknowledges_receipt && !self.progress.borrow_and_update().is_logged {
                    wire.keep_alive().await?;
                    self.progress.changed().await?;
                }
                position.offset
            }
        };
        self.stream(&mut wire, offset).await
    }

    async fn shake_hands(&self, wire: &mut Wire) -> anyhow::Result<Agreement> {
        let (mut handshake, mut step) = Handshake::start(&self.introduction);
        loop {
            match step {
                Step::Send(words) => wire.send(&words).await?,
                Step::Listen => {}
                Step::Done(agreement) => return Ok(agreement),
            }
            step = handshake.step(&wire.line().await?)?;
        }
    }

    async fn stream(&mut self, wire: &mut Wire, start: u64) -> anyhow::Result<std::convert::Infallible> {
        let (session, mut received, mut must_report) = (self.session, start, true);
        let mut heard_at = tokio::time::Instant::now();
        loop {
            if !wire.input.is_empty() {
                received += wire.input.len() as u64;
                if self.inbox.put(&wire.input).context("the link was closed")? {
                    self.executor.run(move |server| super::apply_received(server, session));
                }
                wire.input.clear();
                must_report |= self.acknowledges_receipt;
                heard_at = tokio::time::Instant::now();
            }
            if std::mem::take(&mut must_report) {
                let Progress { applied, synced, .. } = *self.progress.borrow_and_update();
                wire.acknowledge(
                    if self.acknowledges_receipt { received } else { applied.max(start) },
                    synced,
                )
                .await?;
            }
            tokio::select! {
                biased;
                changed = self.progress.changed() => {
                    changed?;
                    must_report = true;
                    // The executor prompts a report every second, which is often enough to notice silence.
                    if heard_at.elapsed() > self.timeout && self.inbox.bytes() == 0 {
                        bail!("it has been silent for repl-timeout");
                    }
                }
                read = async { self.inbox.room().await; wire.read().await } => read?,
            }
        }
    }
}

impl Wire {
    /// Cancel-safe.
    async fn read(&mut self) -> anyhow::Result<()> {
        self.input.reserve(READ_BYTES);
        if self.io.read_buf(&mut self.input).await? == 0 {
            bail!("it closed the connection");
        }
        Ok(())
    }

    async fn read_in_time(&mut self) -> anyhow::Result<()> {
        timeout(self.patience, self.read()).await.context("it has been silent for repl-timeout")?
    }

    async fn line(&mut self) -> anyhow::Result<String> {
        loop {
            if let Some(end) = self.input.iter().take(MAX_LINE_BYTES).position(|byte| *byte == b'\n') {
                return Ok(String::from_utf8_lossy(&self.input.split_to(end + 1)).trim_end().to_owned());
            }
            if self.input.len() >= MAX_LINE_BYTES {
                bail!("it does not speak the replication protocol");
            }
            self.read_in_time().await?;
        }
    }

    async fn send(&mut self, words: &[impl AsRef<[u8]>]) -> anyhow::Result<()> {
        self.output.clear();
        encode_command(&mut self.output, words);
        self.write_output().await
    }

    /// Shows the master that this node is alive, without acknowledging anything.
    async fn keep_alive(&mut self) -> anyhow::Result<()> {
        self.output = b"\n".to_vec();
        self.write_output().await
    }

    async fn write_output(&mut self) -> anyhow::Result<()> {
        let write = async {
            self.io.write_all(&self.output).await?;
            self.io.flush().await
        };
        Ok(timeout(self.patience, write).await.context("it has read nothing for repl-timeout")??)
    }

    async fn acknowledge(&mut self, offset: u64, synced: Option<u64>) -> anyhow::Result<()> {
        let (mut first, mut second) = (itoa::Buffer::new(), itoa::Buffer::new());
        let words = ["REPLCONF", "ACK", first.format(offset), "FACK", second.format(synced.unwrap_or(0))];
        self.send(&words[..if synced.is_some() { 5 } else { 3 }]).await
    }

    async fn transfer(&mut self) -> anyhow::Result<Transfer> {
        loop {
            let line = self.line().await?;
            if !line.is_empty() {
                return Transfer::parse(&line)
                    .with_context(|| format!("it sent {line:?} in place of a snapshot"));
            }
        }
    }

    async fn receive_snapshot(
        &mut self,
        mut transfer: Transfer,
        loader: mpsc::Sender<Bytes>,
    ) -> anyhow::Result<()> {
        loop {
            let progress = transfer.advance(&self.input);
            let payload = self.input.split_to(progress.consumed).freeze().slice(..progress.payload);
            // A loader stops listening at the snapshot's last byte, or at damage, which it reports itself.
            let _ = loader.send(payload).await;
            if progress.finished {
                return Ok(());
            }
            self.read_in_time().await?;
        }
    }
}

/// The snapshot as the loader's thread reads it. It ends early if the link fails.
pub struct SnapshotReader {
    receiver: mpsc::Receiver<Bytes>,
    chunk: Bytes,
}

impl Read for SnapshotReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            match self.receiver.blocking_recv() {
                Some(chunk) => self.chunk = chunk,
                None => return Ok(0),
            }
        }
        let count = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..count]);
        Ok(count)
    }
}
