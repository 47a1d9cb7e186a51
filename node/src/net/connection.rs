//! One socket as its I/O loop sees it: the unfinished request and the unsent output.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use picket_commands::Args;
use picket_proto::resp::{Limits, ProtocolError, RequestParser, Span};

use super::Parsing;
use super::batch::{Batch, Ending, REUSABLE_BYTES, ReadBuffer, Request, Run};
use super::ring::SHARE_BYTES;
use super::transport::Transport;
use crate::client::ClientId;

/// The most that one connection adds to a batch, so that a flood leaves room for the others.
const READ_BYTES: usize = 64 << 10;

/// An unfinished request of this size is read into a buffer of its own, not copied from batch to batch.
const LARGE_REQUEST_BYTES: usize = 32 << 10;

/// Counters that the I/O loop writes and the executor reads.
#[derive(Default)]
pub struct Traffic {
    pub read_bytes: AtomicU64,
    pub written_bytes: AtomicU64,
    pub unparsed_bytes: AtomicUsize,
    pub query_buffer_bytes: AtomicUsize,
}

pub struct Connection {
    pub(super) client: ClientId,
    pub(super) transport: Transport,
    traffic: Arc<Traffic>,
    parser: RequestParser,
    unparsed: ReadBuffer,
    unsent: VecDeque<Vec<u8>>,
    /// How much of the first unsent buffer has gone.
    sent_of_first: usize,
    /// The last read brought more than a shared one could.
    is_bulky: bool,
    pub(super) authenticated: bool,
    /// Cleared once the input has ended or been refused.
    pub(super) reading: bool,
    /// In the loop's queue of connections to read.
    pub(super) queued: bool,
    /// The peer has shut its side, so reading must go on to the end.
    pub(super) hung_up: bool,
    /// In the loop's list of connections to write.
    pub(super) has_fresh_output: bool,
    pub(super) awaits_writable: bool,
    pub(super) report_drained: bool,
    pub(super) close_when_drained: bool,
}

impl Connection {
    pub(super) fn new(client: ClientId, transport: Transport, traffic: Arc<Traffic>) -> Self {
        Self {
            client,
            transport,
            traffic,
            parser: RequestParser::default(),
            unparsed: ReadBuffer::default(),
            unsent: VecDeque::new(),
            sent_of_first: 0,
            is_bulky: false,
            authenticated: false,
            reading: true,
            queued: false,
            hung_up: false,
            has_fresh_output: false,
            awaits_writable: false,
            report_drained: false,
            close_when_drained: false,
        }
    }

    /// The socket, if its next read is likely to be small enough to share a system call.
    #[inline]
    pub(super) fn next_small_read(&self) -> Option<BorrowedFd<'_>> {
        self.transport.plain().filter(|_| self.reading && !self.is_bulky)
    }

    #[inline]
    pub(super) fn is_amid_large_request(&self) -> bool {
        self.unparsed.filled >= LARGE_REQUEST_BYTES
    }

    /// Adds the whole requests of one read to `batch`. Returns whether there may be more to read.
    /// `shared` is the outcome of that read, if it has been made already.
    pub(super) fn read(
        &mut self,
        shared: Option<io::Result<&[u8]>>,
        batch: &mut Batch,
        parsing: &Parsing,
        large: &mut Vec<ReadBuffer>,
    ) -> io::Result<bool> {
        let is_large = self.is_amid_large_request();
        let mut own = std::mem::take(&mut self.unparsed);
        let (buffer, start, wanted) = if is_large {
            // Room follows the bytes that have come, never a declared length.
            let wanted = own.filled.clamp(4 * READ_BYTES, REUSABLE_BYTES / 4);
            (&mut own, 0, wanted)
        } else {
            let start = batch.buffer.filled;
            batch.buffer.append(own.bytes());
            (&mut batch.buffer, start, READ_BYTES)
        };

        let wanted = if shared.is_some() { SHARE_BYTES } else { wanted };
        let outcome = match shared {
            Some(shared) => shared.map(|bytes| {
                buffer.room(bytes.len()).copy_from_slice(bytes);
                bytes.len()
            }),
            None => self.transport.read(buffer.room(wanted)),
        };
        let (received, more, mut ending) = match outcome {
            Ok(0) => (0, false, Some(Ending::EndOfInput)),
            Ok(len) => (len, len == wanted || self.hung_up || !self.transport.short_read_drains(), None),
            Err(error) if error.kind() == ErrorKind::WouldBlock => (0, false, None),
            Err(error) if error.kind() == ErrorKind::Interrupted => (0, true, None),
            Err(error) => return Err(error),
        };
        buffer.filled += received;
        self.is_bulky = received >= SHARE_BYTES;
        add(&self.traffic.read_bytes, received);

        let first = batch.requests.len();
        let mut end = start;
        if let Err(error) =
            self.parse(buffer.bytes(), &mut end, parsing, &mut batch.spans, &mut batch.requests)
        {
            ending = Some(Ending::Refused(error));
        }
        let mut own_buffer = None;
        if is_large && end == 0 {
            self.unparsed = own;
        } else {
            let rest = &buffer.bytes()[end..];
            if rest.len() >= LARGE_REQUEST_BYTES {
                self.unparsed = large.pop().unwrap_or_default();
                self.unparsed.filled = 0;
            }
            self.unparsed.append(rest);
            buffer.filled = end;
            own_buffer = is_large.then_some(own);
        }
        self.traffic.unparsed_bytes.store(self.unparsed.filled, Relaxed);
        self.traffic.query_buffer_bytes.store(self.unparsed.capacity(), Relaxed);
        if self.unparsed.filled > parsing.max_query_bytes.load(Relaxed) {
            ending = Some(Ending::Overflow);
        }

        self.reading = ending.is_none();
        let requests = first..batch.requests.len();
        if !requests.is_empty() || ending.is_some() {
            batch.runs.push(Run { client: self.client, requests, ending, own_buffer });
        }
        Ok(more && self.reading)
    }

    /// Parses from `position` on, and leaves it after the last whole request.
    fn parse(
        &mut self,
        input: &mut [u8],
        position: &mut usize,
        parsing: &Parsing,
        spans: &mut Vec<Span>,
        requests: &mut Vec<Request>,
    ) -> Result<(), ProtocolError> {
        let limits = Limits {
            max_bulk_bytes: parsing.max_bulk_bytes.load(Relaxed),
            authenticated: self.authenticated,
        };
        loop {
            let (start, first_span) = (*position, spans.len());
            let Some(request) = self.parser.parse(&mut input[start..], limits, spans)? else { return Ok(()) };
            *position += request.len;
            let args = Args::new(&input[start..], &spans[first_span..], parsing.layout);
            if !args.is_empty() {
                let row = parsing.table.find(args);
                let key = row.map(|row| row.hash_first_key(args)).unwrap_or_default();
                let member_hash = row.map_or(0, |row| row.hash_member(args));
                requests.push(Request {
                    row,
                    key,
                    member_hash,
                    start,
                    spans: first_span as u32..spans.len() as u32,
                });
            }
        }
    }

    pub(super) fn queue_output(&mut self, bytes: Vec<u8>) {
        match self.unsent.back_mut() {
            // A slow reader's small replies are packed, so that its memory stays near their size.
            Some(last) if last.len() < READ_BYTES && bytes.len() < READ_BYTES => {
                last.extend_from_slice(&bytes)
            }
            _ => self.unsent.push_back(bytes),
        }
    }

    /// Writes until all is sent, or fails with `WouldBlock`.
    pub(super) fn write(&mut self, sent_buffers: &mut Vec<Vec<u8>>) -> io::Result<()> {
        while let Some(first) = self.unsent.front() {
            let written = match self.transport.write(&first[self.sent_of_first..]) {
                Err(error) if error.kind() == ErrorKind::Interrupted => 0,
                outcome => outcome?,
            };
            self.note_written(written, sent_buffers);
        }
        self.transport.flush()
    }

    /// The socket and what it is to be sent next, if that can share a system call.
    #[inline]
    pub(super) fn next_write(&self) -> Option<(BorrowedFd<'_>, &[u8])> {
        Some((self.transport.plain()?, &self.unsent.front()?[self.sent_of_first..]))
    }

    #[inline]
    pub(super) fn note_written(&mut self, written: usize, sent_buffers: &mut Vec<Vec<u8>>) {
        add(&self.traffic.written_bytes, written);
        self.sent_of_first += written;
        if let Some(mut sent) = self.unsent.pop_front_if(|first| first.len() == self.sent_of_first) {
            self.sent_of_first = 0;
            if sent.capacity() <= REUSABLE_BYTES && sent_buffers.len() < MAX_SENT_BUFFERS {
                sent.clear();
                sent_buffers.push(sent);
            }
        }
    }
}

const MAX_SENT_BUFFERS: usize = 256;

/// Only the connection's own loop writes a counter, so this needs no locked instruction.
fn add(counter: &AtomicU64, amount: usize) {
    counter.store(counter.load(Relaxed) + amount as u64, Relaxed);
}
