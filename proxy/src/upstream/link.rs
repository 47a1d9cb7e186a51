//! One pipelined connection to a node. Many sessions may write to it; each gets its own replies back.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use picket_control::transport::{self, Io};
use picket_proto::resp::FrameScanner;
use picket_proto::tls::Tls;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::sync::{oneshot, watch};
use tokio::task::AbortHandle;

use crate::proxy::lock;
use crate::registry::{Client, Event};
use crate::routes::{Endpoint, Routes};

const READ_BYTES: usize = 64 << 10;
const KEPT_BYTES: usize = 1 << 20;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// What every link needs.
#[derive(Clone)]
pub struct Dialer {
    pub tls: Option<Tls>,
    pub routes: watch::Receiver<Arc<Routes>>,
    pub timeout: Duration,
    /// With several threads, a link is woken ahead of the other sessions, and must let them add theirs.
    pub gathers: bool,
}

/// What one link is for.
#[derive(Clone, Default)]
pub struct Purpose {
    /// Commands that must all succeed before it carries anything, and how many they are.
    pub handshake: (Vec<u8>, usize),
    /// Who gets its pushes, and whether they are invalidations.
    pub listener: Option<(Arc<Client>, bool)>,
    /// It carries blocking commands, so silence means nothing.
    pub may_block: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    NotSent,
    /// Sent, or perhaps sent, and not answered.
    Lost,
    /// The node will not have this user or database.
    Refused(String),
}

/// The replies to one submission, or as many as came.
#[derive(Default)]
pub struct Delivery {
    pub bytes: Vec<u8>,
    /// Where each reply ends.
    pub ends: Vec<usize>,
    pub failure: Option<Failure>,
}

struct Pending {
    replies: usize,
    /// How many bytes the link had been given before it.
    offset: u64,
    delivery: Delivery,
    sender: oneshot::Sender<Delivery>,
}

#[derive(Default)]
struct State {
    outbox: Vec<u8>,
    submitted_bytes: u64,
    /// Bytes taken from the outbox, which the node may have seen.
    taken_bytes: u64,
    received_bytes: u64,
    pending: VecDeque<Pending>,
    writer: Option<Waker>,
    is_closed: bool,
}

/// Dropping it closes the connection.
pub struct Link {
    pub node: Endpoint,
    state: Arc<Mutex<State>>,
    task: AbortHandle,
}

impl Link {
    /// Returns at once. What is submitted meanwhile waits for the connection.
    pub fn open(node: Endpoint, dialer: Dialer, purpose: Purpose) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let task = tokio::spawn(Driver { node: node.clone(), dialer, purpose, state: state.clone() }.run());
        Self { node, state, task: task.abort_handle() }
    }

    pub fn is_closed(&self) -> bool {
        lock(&self.state).is_closed
    }

    /// Queues whatever `write` appends, in one piece, and expects so many replies.
    pub fn submit(&self, replies: usize, write: impl FnOnce(&mut Vec<u8>)) -> Receipt {
        let (sender, receiver) = oneshot::channel();
        let state = &mut *lock(&self.state);
        if !state.is_closed {
            let (offset, before) = (state.submitted_bytes, state.outbox.len());
            write(&mut state.outbox);
            state.submitted_bytes += (state.outbox.len() - before) as u64;
            state.pending.push_back(Pending { replies, offset, delivery: Delivery::default(), sender });
            state.writer.take().into_iter().for_each(Waker::wake);
        }
        Receipt { receiver, was_queued: !state.is_closed }
    }
}

/// Resolves to the replies. Dropping it lets them go unread.
pub struct Receipt {
    receiver: oneshot::Receiver<Delivery>,
    was_queued: bool,
}

impl Future for Receipt {
    type Output = Delivery;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Delivery> {
        let failure = Some(if self.was_queued { Failure::Lost } else { Failure::NotSent });
        Pin::new(&mut self.receiver)
            .poll(cx)
            .map(|delivery| delivery.unwrap_or(Delivery { failure, ..Delivery::default() }))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Driver {
    node: Endpoint,
    dialer: Dialer,
    purpose: Purpose,
    state: Arc<Mutex<State>>,
}

impl Driver {
    async fn run(self) {
        let mut routes = self.dialer.routes.clone();
        let mut was_open = false;
        let cause = tokio::select! {
            Err(cause) = self.connect_and_carry(&mut was_open) => cause,
            _ = routes.wait_for(|routes| !routes.is_up(&self.node)) => io::Error::other("the sentinels hold it down"),
        };
        tracing::debug!("Lost the link to {}:{}: {cause}", self.node.host, self.node.port);
        let refusal =
            (cause.kind() == io::ErrorKind::PermissionDenied && !was_open).then(|| cause.to_string());
        let state = &mut *lock(&self.state);
        state.is_closed = true;
        state.outbox = Vec::new();
        for Pending { offset, mut delivery, sender, .. } in state.pending.drain(..) {
            let unanswered = if offset < state.taken_bytes { Failure::Lost } else { Failure::NotSent };
            delivery.failure = Some(refusal.clone().map_or(unanswered, Failure::Refused));
            drop(sender.send(delivery));
        }
        if let Some((client, was_tracking)) = self.purpose.listener.as_ref().filter(|_| was_open) {
            client.post(Event::LinkLost { was_tracking: *was_tracking });
        }
    }

    async fn connect_and_carry(&self, was_open: &mut bool) -> io::Result<()> {
        let connecting = transport::connect(&self.node.host, self.node.port, self.dialer.tls.as_ref());
        let (reader, mut writer) =
            tokio::io::split(tokio::time::timeout(CONNECT_TIMEOUT, connecting).await??);
        let mut reader =
            Reader { socket: reader, buffer: Vec::new(), start: 0, scanner: FrameScanner::default() };
        tokio::time::timeout(self.dialer.timeout, self.shake_hands(&mut reader, &mut writer)).await??;
        *was_open = true;
        tokio::try_join!(self.read(reader), self.write(writer), self.watch_for_silence()).map(drop)
    }

    async fn shake_hands(&self, reader: &mut Reader, writer: &mut WriteHalf<Box<dyn Io>>) -> io::Result<()> {
        let (commands, mut missing) = (&self.purpose.handshake.0, self.purpose.handshake.1);
        writer.write_all(commands).await?;
        writer.flush().await?;
        while missing > 0 {
            match reader.next_frame()? {
                Some([b'-', error @ ..]) => {
                    let error = String::from_utf8_lossy(error.trim_ascii_end());
                    let is_final = ["NOAUTH", "WRONGPASS", "NOPERM", "DENIED", "ERR"]
                        .iter()
                        .any(|code| error.starts_with(code))
                        && error != picket_proto::refusals::TOO_MANY_CLIENTS;
                    return Err(io::Error::new(
                        if is_final { io::ErrorKind::PermissionDenied } else { io::ErrorKind::Other },
                        error,
                    ));
                }
                Some(_) => missing -= 1,
                None => drop(reader.fill().await?),
            }
        }
        Ok(())
    }

    async fn write(&self, mut socket: WriteHalf<Box<dyn Io>>) -> io::Result<()> {
        let mut sending = Vec::new();
        loop {
            poll_fn(|cx| {
                let mut state = lock(&self.state);
                if !state.outbox.is_empty() {
                    return Poll::Ready(());
                }
                state.writer = Some(cx.waker().clone());
                Poll::Pending
            })
            .await;
            if self.dialer.gathers {
                tokio::task::yield_now().await;
            }
            {
                let state = &mut *lock(&self.state);
                std::mem::swap(&mut state.outbox, &mut sending);
                state.taken_bytes = state.submitted_bytes;
            }
            socket.write_all(&sending).await?;
            socket.flush().await?;
            sending.clear();
            sending.shrink_to(KEPT_BYTES);
        }
    }

    async fn read(&self, mut reader: Reader) -> io::Result<()> {
        let mut received = 0;
        loop {
            {
                let state = &mut *lock(&self.state);
                state.received_bytes += received as u64;
                while let Some(frame) = reader.next_frame()? {
                    self.hand_over(state, frame)?;
                }
            }
            received = reader.fill().await?;
        }
    }

    #[inline]
    fn hand_over(&self, state: &mut State, frame: &[u8]) -> io::Result<()> {
        if frame[0] == b'>' && (state.pending.is_empty() || !confirms_subscription(frame)) {
            let listener = self.purpose.listener.iter();
            listener.for_each(|(client, _)| client.post(Event::Push(self.node.id, frame.to_vec())));
            return Ok(());
        }
        let Pending { delivery, replies, .. } =
            state.pending.front_mut().ok_or_else(|| io::Error::other("it sent a reply to nothing"))?;
        if delivery.ends.is_empty() {
            delivery.ends.reserve_exact(*replies);
            delivery.bytes.reserve(frame.len() + 32 * *replies);
        }
        delivery.bytes.extend_from_slice(frame);
        delivery.ends.push(delivery.bytes.len());
        if let Some(Pending { delivery, sender, .. }) =
            state.pending.pop_front_if(|next| next.delivery.ends.len() == next.replies)
        {
            // The session may have ended meanwhile.
            drop(sender.send(delivery));
        }
        Ok(())
    }

    /// The sentinels may reach a node that this proxy cannot.
    async fn watch_for_silence(&self) -> io::Result<()> {
        let mut before = None;
        loop {
            tokio::time::sleep(self.dialer.timeout).await;
            let state = lock(&self.state);
            let now = (!state.pending.is_empty() && !self.purpose.may_block).then_some(state.received_bytes);
            if now.is_some() && now == before {
                return Err(io::ErrorKind::TimedOut.into());
            }
            before = now;
        }
    }
}

/// These pushes are the replies to their commands.
fn confirms_subscription(push: &[u8]) -> bool {
    push.split(|byte| *byte == b'\n').nth(2).is_some_and(|kind| kind.ends_with(b"subscribe\r"))
}

struct Reader {
    socket: ReadHalf<Box<dyn Io>>,
    buffer: Vec<u8>,
    start: usize,
    scanner: FrameScanner,
}

impl Reader {
    #[inline]
    fn next_frame(&mut self) -> io::Result<Option<&[u8]>> {
        let len = self.scanner.scan(&self.buffer[self.start..]).map_err(io::Error::other)?;
        let start = self.start;
        self.start += len.unwrap_or(0);
        Ok(len.map(|_| &self.buffer[start..self.start]))
    }

    async fn fill(&mut self) -> io::Result<usize> {
        let was_full = self.buffer.len() == self.buffer.capacity();
        self.buffer.drain(..std::mem::take(&mut self.start));
        if self.buffer.is_empty() {
            self.buffer.shrink_to(KEPT_BYTES);
        }
        // An idle link, of which there may be one for each subscriber, keeps a small buffer.
        self.buffer.reserve(if was_full {
            (2 * self.buffer.capacity()).clamp(1024, READ_BYTES)
        } else {
            512
        });
        match self.socket.read_buf(&mut self.buffer).await? {
            0 => Err(io::ErrorKind::UnexpectedEof.into()),
            received => Ok(received),
        }
    }
}
