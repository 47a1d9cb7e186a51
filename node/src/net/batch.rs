//! What one pass over the readable sockets found: parsed requests that borrow one read buffer.

use std::ops::Range;

use bytes::Bytes;
use picket_commands::{Args, HashedKey};
use picket_keyspace::Layout;
use picket_keyspace::table::prefetch;
use picket_proto::resp::{ProtocolError, Span};

use crate::client::ClientId;
use crate::table::Row;

/// A batch stops growing here, so that it is still in the cache when it runs.
const FULL_BYTES: usize = 128 << 10;

pub struct Batch {
    /// The I/O thread that fills it; 0 is the executor's own loop.
    pub(super) thread: usize,
    pub(super) buffer: ReadBuffer,
    pub(super) spans: Vec<Span>,
    pub requests: Vec<Request>,
    pub runs: Vec<Run>,
    /// Output buffers on their way back to the executor.
    pub(super) sent_buffers: Vec<Vec<u8>>,
}

pub struct Request {
    /// `None` for an unknown command.
    pub row: Option<&'static Row>,
    pub key: HashedKey,
    /// The hash of the field or member that the command looks up, or 0.
    pub member_hash: u64,
    pub(super) start: usize,
    pub(super) spans: Range<u32>,
}

/// What one connection had to say: some requests, and then perhaps news of the connection itself.
pub struct Run {
    pub client: ClientId,
    pub requests: Range<usize>,
    pub ending: Option<Ending>,
    /// A large request arrives in a buffer of its own.
    pub own_buffer: Option<Bytes>,
}

#[derive(Clone, Copy, Debug)]
pub enum Ending {
    /// Reading has stopped at a frame that is malformed, or too large before logging in.
    Refused(ProtocolError),
    /// An unfinished request has passed `client-query-buffer-limit`.
    Overflow,
    /// The peer will send no more, but may still read.
    EndOfInput,
    /// All output has been sent, and [`Order::ReportDrained`](super::Order) asked to be told.
    Drained,
    /// The socket is gone. Every connection ends with exactly one of these.
    Closed,
}

impl Batch {
    pub(super) fn new(thread: usize) -> Self {
        let buffer = ReadBuffer::default();
        Self {
            thread,
            buffer,
            spans: Vec::new(),
            requests: Vec::new(),
            runs: Vec::new(),
            sent_buffers: Vec::new(),
        }
    }

    #[inline]
    pub fn args<'a>(&'a self, run: &'a Run, request: &Request, layout: Layout) -> Args<'a> {
        let bytes = &run.own_buffer.as_deref().unwrap_or(&self.buffer.data)[request.start..];
        let spans = &self.spans[request.spans.start as usize..request.spans.end as usize];
        Args::new(bytes, spans, layout).with_hashed_key(request.key)
    }

    /// Starts loading the requests' arguments, if another core's cache has them.
    #[inline]
    pub fn prefetch_arguments(&self, requests: &[Request]) {
        if self.thread != 0 {
            for request in requests {
                prefetch(self.buffer.data.as_ptr().wrapping_add(request.start));
                prefetch(self.spans.as_ptr().wrapping_add(request.spans.start as usize));
            }
        }
    }

    pub(super) fn is_full(&self, own_bytes: usize) -> bool {
        self.buffer.filled + own_bytes / 4 >= FULL_BYTES
    }

    pub(super) fn clear(&mut self) {
        self.runs.clear();
        self.buffer.filled = 0;
        self.requests.clear();
        self.spans.clear();
        self.spans.shrink_to(FULL_BYTES);
    }
}

/// Bytes read so far, followed by room that was zeroed only once.
#[derive(Default)]
pub struct ReadBuffer {
    data: Vec<u8>,
    pub filled: usize,
}

impl ReadBuffer {
    pub fn bytes(&mut self) -> &mut [u8] {
        &mut self.data[..self.filled]
    }

    pub fn room(&mut self, len: usize) -> &mut [u8] {
        let end = self.filled + len;
        if self.data.len() < end {
            self.data.resize(end, 0);
        }
        &mut self.data[self.filled..end]
    }

    pub fn append(&mut self, bytes: &[u8]) {
        self.room(bytes.len()).copy_from_slice(bytes);
        self.filled += bytes.len();
    }
}
