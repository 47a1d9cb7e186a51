//! One `epoll` loop over a set of connections.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token, Waker};
use smallvec::SmallVec;

use super::batch::{Batch, Ending, Run};
use super::mailbox::Bell;
use super::ring::{self, Ring};
use super::{Connection, Parsing};
use crate::client::ClientId;

const WAKER: Token = Token(usize::MAX);
pub const LISTENER: Token = Token(usize::MAX - 1);

/// A large request is read on ahead of other clients, so that it is still in the cache when it runs.
const EXTRA_LARGE_READS: usize = 3;

/// Connections that share a system call, by their indexes.
type Group = SmallVec<[usize; ring::WIDTH]>;

/// What the executor wants done with a connection.
pub enum Order {
    Adopt(Box<Connection>),
    /// The bytes go at the next [`IoLoop::flush`].
    Send(Vec<u8>),
    /// The same, for a string that the keyspace may hold too.
    SendShared(Bytes),
    /// The client has logged in, so read on under the full limits.
    Trust,
    ReportDrained,
    CloseWhenDrained,
    Close,
}

pub struct IoLoop {
    poll: Poll,
    events: Events,
    bell: Arc<Bell>,
    parsing: Arc<Parsing>,
    /// By the client's index, which the executor reuses only after [`Ending::Closed`].
    connections: Vec<Option<Box<Connection>>>,
    readable: VecDeque<usize>,
    to_write: Vec<usize>,
    ring: Option<Ring>,
    news: Vec<(ClientId, Ending)>,
    pub sent_buffers: Vec<Vec<u8>>,
}

impl IoLoop {
    pub fn new(parsing: Arc<Parsing>, ring: Option<Ring>) -> io::Result<Self> {
        let poll = Poll::new()?;
        Ok(Self {
            bell: Arc::new(Bell::new(Waker::new(poll.registry(), WAKER)?)),
            poll,
            events: Events::with_capacity(1024),
            parsing,
            connections: Vec::new(),
            readable: VecDeque::new(),
            to_write: Vec::new(),
            ring,
            news: Vec::new(),
            sent_buffers: Vec::new(),
        })
    }

    pub fn bell(&self) -> Arc<Bell> {
        self.bell.clone()
    }

    pub fn registry(&self) -> &Registry {
        self.poll.registry()
    }

    pub fn has_ring(&self) -> bool {
        self.ring.as_ref().is_some_and(Ring::is_usable)
    }

    /// Whether [`fill`](Self::fill) has anything to do.
    pub fn has_work(&self) -> bool {
        !self.readable.is_empty() || !self.news.is_empty()
    }

    /// Waits for events or mail, and resumes stalled writes. Returns whether a listener has a connection waiting.
    pub fn poll(&mut self, mut timeout: Option<Duration>, has_mail: impl FnOnce() -> bool) -> bool {
        if timeout != Some(Duration::ZERO) {
            self.bell.arm();
            if has_mail() {
                timeout = Some(Duration::ZERO);
            }
        }
        if let Err(error) = self.poll.poll(&mut self.events, timeout)
            && error.kind() != ErrorKind::Interrupted
        {
            tracing::error!("Cannot wait for sockets: {error}");
        }
        self.bell.disarm();
        let (mut listener, mut writable) = (false, Vec::new());
        for event in &self.events {
            listener |= event.token() == LISTENER;
            let Token(index) = event.token();
            let Some(Some(connection)) = self.connections.get_mut(index) else { continue };
            let broken = event.is_read_closed() || event.is_error();
            connection.hung_up |= broken;
            if (event.is_readable() || broken) && !std::mem::replace(&mut connection.queued, true) {
                self.readable.push_back(index);
            }
            // A TLS handshake can leave records to send after a mere read.
            if connection.awaits_writable || connection.transport.is_tls() {
                writable.push(index);
            }
        }
        writable.into_iter().for_each(|index| self.write(index));
        listener
    }

    /// Reads each readable connection into an empty batch, as far as that has room.
    pub fn fill(&mut self, batch: &mut Batch) {
        let (mut due, mut own_bytes) = (self.readable.len(), 0);
        while due > 0 && !batch.is_full(own_bytes) {
            let (shared, first_run) = (self.read_together(due), batch.runs.len());
            for place in 0..shared.max(1) {
                self.read_next(batch, (place < shared).then_some(place));
                due -= 1;
            }
            own_bytes +=
                batch.runs[first_run..].iter().flat_map(|run| &run.own_buffer).map(Bytes::len).sum::<usize>();
        }
        let news = self.news.drain(..);
        batch.runs.extend(news.map(|(client, news)| Run {
            client,
            requests: 0..0,
            ending: Some(news),
            own_buffer: None,
        }));
    }

    /// Has the ring read those at the front of the queue that it can, and returns how many they are.
    fn read_together(&mut self, most: usize) -> usize {
        let Some(ring) = self.ring.as_mut().filter(|ring| most > 1 && ring.is_usable()) else { return 0 };
        let front = self.readable.iter().take(most.min(ring::WIDTH));
        let sockets = front.map_while(|index| self.connections[*index].as_ref()?.next_small_read());
        let count = sockets.clone().count();
        if count < 2 {
            return 0;
        }
        ring.receive(sockets);
        count
    }

    /// `place` is the connection's place in the ring's last read, if it had one.
    fn read_next(&mut self, batch: &mut Batch, place: Option<usize>) {
        let Some(index) = self.readable.pop_front() else { return };
        let Some(connection) = &mut self.connections[index] else { return };
        connection.queued = false;
        if !connection.reading {
            return;
        }
        let shared = self.ring.as_ref().zip(place).map(|(ring, place)| ring.received(place));
        let mut outcome = connection.read(shared, batch, &self.parsing);
        for _ in 0..EXTRA_LARGE_READS {
            if matches!(outcome, Ok(true)) && connection.is_amid_large_request() {
                outcome = connection.read(None, batch, &self.parsing);
            }
        }
        match outcome {
            Ok(true) => self.queue_read(index),
            Ok(false) => {}
            Err(error) => self.close(index, Some(error)),
        }
    }

    /// Sends what orders have queued.
    pub fn flush(&mut self) {
        let mut to_write = std::mem::take(&mut self.to_write);
        for indexes in to_write.chunks(ring::WIDTH) {
            self.write_together(indexes);
            // This finds what is left, or meets the same error again.
            indexes.iter().for_each(|index| self.write(*index));
        }
        to_write.clear();
        self.to_write = to_write;
    }

    fn write_together(&mut self, indexes: &[usize]) {
        let Some(ring) = self.ring.as_mut().filter(|_| indexes.len() > 1) else { return };
        let next_write = |index: usize| self.connections[index].as_ref()?.next_write();
        let group: Group = indexes.iter().copied().filter(|index| next_write(*index).is_some()).collect();
        ring.send(group.iter().filter_map(|index| next_write(*index)));
        for (place, index) in group.into_iter().enumerate() {
            if let (Ok(written), Some(connection)) = (ring.outcome(place), &mut self.connections[index]) {
                connection.note_written(written, &mut self.sent_buffers);
            }
        }
    }

    #[inline]
    pub fn carry_out(&mut self, client: ClientId, order: Order) {
        let index = client.index();
        let connection = self.connections.get_mut(index).and_then(Option::as_mut);
        match (order, connection) {
            (Order::Adopt(connection), _) => return self.adopt(index, connection),
            (_, None) => return,
            (Order::Close, Some(connection)) => {
                // What it was sent before still gets its one try.
                let _ = connection.write(&mut self.sent_buffers);
                return self.close(index, None);
            }
            (Order::Trust, Some(connection)) => {
                (connection.authenticated, connection.reading) = (true, true);
                return self.queue_read(index);
            }
            (Order::Send(bytes), Some(connection)) => connection.unsent.push(bytes),
            (Order::SendShared(bytes), Some(connection)) => connection.unsent.push_shared(bytes),
            (Order::ReportDrained, Some(connection)) => connection.report_drained = true,
            (Order::CloseWhenDrained, Some(connection)) => connection.close_when_drained = true,
        }
        if let Some(connection) = &mut self.connections[index]
            && !connection.awaits_writable
            && !std::mem::replace(&mut connection.has_fresh_output, true)
        {
            self.to_write.push(index);
        }
    }

    fn adopt(&mut self, index: usize, connection: Box<Connection>) {
        if self.connections.len() <= index {
            self.connections.resize_with(index + 1, || None);
        }
        let interest = resting_interest(&connection);
        let registered =
            self.registry().register(&mut SourceFd(&connection.transport.fd()), Token(index), interest);
        self.connections[index] = Some(connection);
        if let Err(error) = registered {
            self.close(index, Some(error));
        }
    }

    fn queue_read(&mut self, index: usize) {
        if let Some(connection) = &mut self.connections[index]
            && !std::mem::replace(&mut connection.queued, true)
        {
            self.readable.push_back(index);
        }
    }

    fn write(&mut self, index: usize) {
        let Some(connection) = &mut self.connections[index] else { return };
        connection.has_fresh_output = false;
        let stalled = match connection.write(&mut self.sent_buffers) {
            Ok(()) if connection.close_when_drained => return self.close(index, None),
            Ok(()) => false,
            Err(error) if error.kind() == ErrorKind::WouldBlock => true,
            Err(error) => return self.close(index, Some(error)),
        };
        if !stalled && std::mem::take(&mut connection.report_drained) {
            self.news.push((connection.client, Ending::Drained));
        }
        if stalled != std::mem::replace(&mut connection.awaits_writable, stalled) {
            let interest =
                if stalled { Interest::READABLE | Interest::WRITABLE } else { resting_interest(connection) };
            let source = &mut SourceFd(&connection.transport.fd());
            if let Err(error) = self.poll.registry().reregister(source, Token(index), interest) {
                self.close(index, Some(error));
            }
        }
    }

    fn close(&mut self, index: usize, cause: Option<io::Error>) {
        let Some(connection) = self.connections[index].take() else { return };
        if connection.queued {
            // The next connection with this index must not be in one shared read twice.
            self.readable.retain(|queued| *queued != index);
        }
        if let Some(cause) = cause {
            tracing::debug!("Lost client {}: {cause}", connection.client);
        }
        self.news.push((connection.client, Ending::Closed));
    }
}

fn resting_interest(connection: &Connection) -> Interest {
    if connection.transport.is_tls() { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE }
}
