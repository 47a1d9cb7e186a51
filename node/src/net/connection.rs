//! One socket as its I/O loop sees it: the unfinished request and the unsent output.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use picket_commands::Args;
use picket_proto::resp::{Limits, ProtocolError, RequestParser, Span};

use super::Parsing;
use super::batch::{Batch, Ending, ReadBuffer, Request, Run};
use super::ring::SHARE_BYTES;
use super::transport::Transport;
use super::unsent::Unsent;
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
    unparsed: Vec<u8>,
    pub(super) unsent: Unsent,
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
            unparsed: Vec::new(),
            unsent: Unsent::default(),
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
        self.transport.plain().filter(|_| self.reading && !self.is_bulky && !self.is_amid_large_request())
    }

    #[inline]
    pub(super) fn is_amid_large_request(&self) -> bool {
        self.unparsed.len() >= LARGE_REQUEST_BYTES
    }

    /// Adds the whole requests of one read to `batch`. Returns whether there may be more to read.
    /// `shared` is the outcome of that read, if it has been made already.
    pub(super) fn read(
        &mut self,
        shared: Option<io::Result<&[u8]>>,
        batch: &mut Batch,
        parsing: &Parsing,
    ) -> io::Result<bool> {
        let is_large = self.is_amid_large_request();
        let mut own = std::mem::take(&mut self.unparsed);
        let mut end = if is_large { 0 } else { batch.buffer.filled };
        let (outcome, wanted) = if is_large {
            self.read_large(&mut own)
        } else {
            batch.buffer.append(&own);
            self.read_small(shared, &mut batch.buffer)
        };
        let (received, more, mut ending) = match outcome {
            Ok(0) => (0, false, Some(Ending::EndOfInput)),
            Ok(len) => (len, len == wanted || self.hung_up || self.transport.is_tls(), None),
            Err(error) if error.kind() == ErrorKind::WouldBlock => (0, false, None),
            Err(error) if error.kind() == ErrorKind::Interrupted => (0, true, None),
            Err(error) => return Err(error),
        };
        self.is_bulky = received >= SHARE_BYTES;
        add(&self.traffic.read_bytes, received);

        let first = batch.requests.len();
        let input = if is_large { &mut own[..] } else { batch.buffer.bytes() };
        if let Err(error) = self.parse(input, &mut end, parsing, &mut batch.spans, &mut batch.requests) {
            ending = Some(Ending::Refused(error));
        }
        let mut own_buffer = None;
        if !is_large {
            self.keep(&input[end..]);
            batch.buffer.filled = end;
        } else if end == 0 {
            self.unparsed = own;
        } else {
            self.keep(&own[end..]);
            own.truncate(end);
            // A string may keep this buffer, so it holds no room to spare.
            own_buffer = Some(own.into_boxed_slice().into());
        }
        self.traffic.unparsed_bytes.store(self.unparsed.len(), Relaxed);
        self.traffic.query_buffer_bytes.store(self.unparsed.capacity(), Relaxed);
        if self.unparsed.len() > parsing.max_query_bytes.load(Relaxed) {
            ending = Some(Ending::Overflow);
        }

        self.reading = ending.is_none();
        let requests = first..batch.requests.len();
        if !requests.is_empty() || ending.is_some() {
            batch.runs.push(Run { client: self.client, requests, ending, own_buffer });
        }
        Ok(more && self.reading)
    }

    /// Gives how much came, and how much could have.
    #[inline]
    fn read_small(
        &mut self,
        shared: Option<io::Result<&[u8]>>,
        buffer: &mut ReadBuffer,
    ) -> (io::Result<usize>, usize) {
        match shared {
            Some(shared) => (shared.inspect(|bytes| buffer.append(bytes)).map(<[u8]>::len), SHARE_BYTES),
            None => {
                (self.transport.read(buffer.room(READ_BYTES)).inspect(|len| buffer.filled += len), READ_BYTES)
            }
        }
    }

    /// Like [`read_small`](Self::read_small), into the request's own buffer.
    fn read_large(&mut self, own: &mut Vec<u8>) -> (io::Result<usize>, usize) {
        if own.len() == own.capacity() {
            own.reserve_exact(further_room(own.len(), self.parser.awaited_argument(own)));
        }
        let wanted = own.capacity() - own.len();
        (self.transport.read_into_spare(own), wanted)
    }

    /// Keeps the start of an unfinished request.
    #[inline]
    fn keep(&mut self, start: &[u8]) {
        if start.len() >= LARGE_REQUEST_BYTES {
            self.unparsed
                .reserve_exact(start.len() + further_room(start.len(), self.parser.awaited_argument(start)));
        }
        self.unparsed.extend_from_slice(start);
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

    /// Writes until all is sent, or fails with `WouldBlock`.
    pub(super) fn write(&mut self, sent_buffers: &mut Vec<Vec<u8>>) -> io::Result<()> {
        while !self.unsent.is_empty() {
            let outcome = self.transport.write(&self.unsent.front());
            match outcome {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                outcome => self.note_written(outcome?, sent_buffers),
            }
        }
        self.transport.flush()
    }

    /// The socket and what it is to be sent next, if that can share a system call.
    #[inline]
    pub(super) fn next_write(&self) -> Option<(BorrowedFd<'_>, &[u8])> {
        Some((self.transport.plain()?, self.unsent.contiguous()?))
    }

    #[inline]
    pub(super) fn note_written(&mut self, written: usize, sent_buffers: &mut Vec<Vec<u8>>) {
        add(&self.traffic.written_bytes, written);
        self.unsent.advance(written, sent_buffers);
    }
}

/// By how much a large request's full buffer grows. A declared length can only make that less: it is the
/// bytes that have come which bound it.
fn further_room(received: usize, awaited: Option<Range<usize>>) -> usize {
    /// Enough for the options that may follow a value.
    const TAIL_BYTES: usize = 256;
    const LEAP_BYTES: usize = 4 << 20;
    match awaited {
        // With one argument that is most of the request, a buffer of the right size is never moved.
        Some(argument) if argument.len() >= argument.start => {
            let missing = argument.end.saturating_sub(received) + TAIL_BYTES;
            missing.min((32 * received).min(LEAP_BYTES).max(received))
        }
        _ => received.max(4 * READ_BYTES),
    }
}

/// Only the connection's own loop writes a counter, so this needs no locked instruction.
fn add(counter: &AtomicU64, amount: usize) {
    counter.store(counter.load(Relaxed) + amount as u64, Relaxed);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn room_fits_a_large_argument_and_never_follows_a_lie() {
        const MB: usize = 1 << 20;
        assert_eq!(READ_BYTES + further_room(READ_BYTES, Some(40..MB + 40)), MB + 40 + 256);
        assert_eq!(further_room(LARGE_REQUEST_BYTES, Some(40..512 * MB)), MB);
        assert_eq!(further_room(100 * MB, Some(40..512 * MB)), 100 * MB);
        // Among many arguments it doubles, or growing would take quadratic time.
        assert_eq!(further_room(8 * MB, Some(8 * MB - 10..8 * MB + 10)), 8 * MB);
    }
}
