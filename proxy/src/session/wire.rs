//! The client's socket and its two buffers.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::task::{Context, Poll};
use std::time::Duration;

use picket_control::transport::Connection;
use picket_proto::resp::encode_command;
use tokio::io::{AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::table::Args;

/// What a buffer shrinks back to, and how much output gathers before it is sent.
pub const KEPT_BYTES: usize = 64 << 10;

/// With this much output unread, no more of the client's requests are run.
const THROTTLE_BYTES: usize = 8 << 20;

const LINGER: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Input {
    bytes: Vec<u8>,
    consumed: usize,
    /// Bytes have come that the session has not been woken for.
    is_fresh: bool,
}

impl Input {
    #[inline]
    pub fn unread_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.consumed..]
    }

    #[inline]
    pub fn consume(&mut self, len: usize) {
        self.consumed += len;
    }

    fn make_room(&mut self) {
        let was_full = self.bytes.len() == self.bytes.capacity();
        if self.consumed >= self.bytes.len() / 2 {
            self.bytes.drain(..std::mem::take(&mut self.consumed));
        }
        if self.bytes.is_empty() {
            self.bytes.shrink_to(KEPT_BYTES);
        }
        self.bytes.reserve(if was_full { (2 * self.bytes.capacity()).clamp(1024, KEPT_BYTES) } else { 512 });
    }
}

pub struct Wire {
    socket: Connection,
    input: Input,
    input_limit: usize,
    pub output: Vec<u8>,
    sent: usize,
    /// The client will send no more.
    pub has_ended: bool,
}

impl Wire {
    pub fn new(socket: Connection, input_limit: usize) -> Self {
        Self { socket, input: Input::default(), input_limit, output: Vec::new(), sent: 0, has_ended: false }
    }

    /// Lends the input out, so that requests can borrow it while the session changes.
    pub fn take_input(&mut self) -> Input {
        std::mem::take(&mut self.input)
    }

    pub fn put_input(&mut self, input: Input) {
        self.input = input;
    }

    pub fn unread(&mut self) -> &[u8] {
        self.input.unread_mut()
    }

    pub fn consume(&mut self, len: usize) {
        self.input.consume(len);
    }

    /// Has a request read again, ahead of the rest.
    pub fn put_back(&mut self, args: Args<'_>) {
        let mut request = Vec::new();
        encode_command(&mut request, args.from(0));
        self.input.bytes.splice(..std::mem::take(&mut self.input.consumed), request);
    }

    pub fn discard_output(&mut self) {
        (self.output, self.sent) = (Vec::new(), 0);
    }

    pub fn unsent(&self) -> usize {
        self.output.len() - self.sent
    }

    /// Ready when the output is small enough to go on and, with `needs_input`, more has come.
    ///
    /// It reads even while it cannot write, since a client may send a whole pipeline before reading any of it.
    pub fn poll(&mut self, cx: &mut Context<'_>, needs_input: bool) -> Poll<io::Result<()>> {
        let _ = self.poll_send(cx)?;
        let mut has_input = !needs_input || self.has_ended || self.input.is_fresh;
        while !has_input || self.unsent() > THROTTLE_BYTES {
            std::task::ready!(self.poll_receive(cx))?;
            has_input = true;
        }
        self.input.is_fresh = false;
        Poll::Ready(Ok(()))
    }

    /// Moves bytes both ways. Ready, with an error, only once the client has gone.
    pub fn poll_gone(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let _ = self.poll_send(cx)?;
        while !self.has_ended {
            std::task::ready!(self.poll_receive(cx))?;
        }
        Poll::Ready(Err(io::ErrorKind::UnexpectedEof.into()))
    }

    fn poll_receive(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.has_ended {
            return Poll::Pending;
        }
        if self.input.unread_mut().len() > self.input_limit {
            return Poll::Ready(Err(io::Error::other("what it has sent passes client-query-buffer-limit")));
        }
        self.input.make_room();
        self.has_ended = std::task::ready!(pin!(self.socket.read_buf(&mut self.input.bytes)).poll(cx))? == 0;
        self.input.is_fresh = true;
        Poll::Ready(Ok(()))
    }

    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.output.len() {
            match Pin::new(&mut self.socket).poll_write(cx, &self.output[self.sent..])? {
                Poll::Ready(0) => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                Poll::Ready(written) => self.sent += written,
                Poll::Pending if self.sent > self.output.len() / 2 => {
                    self.output.drain(..std::mem::take(&mut self.sent));
                    return Poll::Pending;
                }
                Poll::Pending => return Poll::Pending,
            }
        }
        self.sent = 0;
        self.output.clear();
        self.output.shrink_to(KEPT_BYTES);
        Pin::new(&mut self.socket).poll_flush(cx)
    }

    /// Sends what is left, unless the client takes too long to read it.
    pub async fn close(&mut self) {
        let finish = async {
            poll_fn(|cx| self.poll_send(cx)).await?;
            self.socket.shutdown().await
        };
        drop(tokio::time::timeout(LINGER, finish).await);
    }
}
