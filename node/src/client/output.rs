//! A client's replies between the executor and the socket, and the gates that can hold them back.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;

use picket_proto::resp::{Inset, Protocol, Reply};

use super::{Client, ClientId, Kind, Modes};
use crate::dispatch::State;
use crate::net::{Order, Traffic};
use crate::server::Server;

/// Below this much output that may be unsent, no limit is looked at.
const UNCHECKED_BYTES: u64 = 16 << 10;

/// This much output goes at once, while it is in the cache, and not with the rest of the turn's.
const EARLY_FLUSH_BYTES: usize = 64 << 10;

/// A client with this much unsent runs no more commands until it has read it.
const THROTTLE_BYTES: usize = 16 << 20;

/// All that a client who has not logged in may leave unread.
const STRANGER_BYTES: usize = 64 << 10;

/// Something that a reply can wait for. Each has an offset that only grows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gate {
    Replicas,
    Disk,
}

type Offsets = [u64; 2];

#[derive(Default)]
pub struct Gates {
    reached: Offsets,
    /// What the reply being written must wait for.
    wanted: Offsets,
    waiting: foldhash::HashSet<ClientId>,
}

impl Gates {
    /// Holds the reply that is being written, and so all later ones, until `gate` has reached `offset`.
    #[inline]
    pub fn hold(&mut self, gate: Gate, offset: u64) {
        if offset > self.reached[gate as usize] {
            self.wanted[gate as usize] = self.wanted[gate as usize].max(offset);
        }
    }

    pub fn reached(&self, gate: Gate) -> u64 {
        self.reached[gate as usize]
    }
}

struct Hold {
    /// Counted from the first byte that was ever written for the client.
    bytes: Range<u64>,
    offsets: Offsets,
    /// The error that goes out in its place.
    failure: Option<Rc<str>>,
}

#[derive(Default)]
pub struct Output {
    buffer: Vec<u8>,
    /// Where the buffer starts, as holds count.
    start: u64,
    /// Bytes given to the I/O loop so far.
    handed: u64,
    /// The socket's count when last looked at, which spares most replies a shared cache line.
    known_written: u64,
    holds: VecDeque<Hold>,
    /// In `Clients::writing`.
    listed: bool,
    /// The buffer is with a handler, so a flush from within a busy script must leave it alone.
    lent: bool,
    /// How much of what was sent meanwhile belongs before the reply.
    ahead_of_reply: usize,
    over_soft_limit_since: Option<std::time::Instant>,
}

impl Output {
    pub(super) fn unsent(&self, traffic: &Traffic) -> usize {
        (self.handed - traffic.written_bytes.load(Relaxed)) as usize + self.buffer.len()
    }

    /// Whether one of the client's commands is running.
    #[inline]
    pub(super) fn is_lent(&self) -> bool {
        self.lent
    }

    /// Has the pushes sent so far, such as for keys evicted to admit a command, precede its reply.
    #[inline]
    pub fn put_pushes_first(&mut self) {
        self.ahead_of_reply = self.buffer.len();
    }

    pub fn is_held(&self) -> bool {
        !self.holds.is_empty()
    }

    pub(super) fn discard(&mut self) {
        self.buffer = Vec::new();
        self.holds.clear();
    }

    /// Everything ahead of the first reply that must still wait.
    fn take_sendable(&mut self, reached: Offsets) -> Option<Vec<u8>> {
        let may_go =
            |hold: &mut Hold| hold.offsets.iter().zip(reached).all(|(wanted, reached)| *wanted <= reached);
        let (mut amended, mut copied) = (Vec::new(), 0);
        while let Some(hold) = self.holds.pop_front_if(may_go) {
            if let Some(error) = hold.failure {
                amended.extend_from_slice(&self.buffer[copied..(hold.bytes.start - self.start) as usize]);
                Reply::new(&mut amended, Protocol::Resp2).error(&*error);
                copied = (hold.bytes.end - self.start) as usize;
            }
        }
        let len =
            self.holds.front().map_or(self.buffer.len(), |hold| (hold.bytes.start - self.start) as usize);
        if len == 0 {
            return None;
        }
        let held = self.buffer.split_off(len);
        let mut sendable = std::mem::replace(&mut self.buffer, held);
        if copied > 0 {
            sendable.splice(..copied, amended);
        }
        self.start += len as u64;
        self.handed += sendable.len() as u64;
        Some(sendable)
    }

    /// Fails each reply that waits for `gate` at an offset within `offsets`.
    fn fail(&mut self, gate: Gate, offsets: &Range<u64>, error: &Rc<str>) {
        for hold in self.holds.iter_mut().filter(|hold| offsets.contains(&hold.offsets[gate as usize])) {
            (hold.offsets, hold.failure) = (Offsets::default(), Some(error.clone()));
        }
    }
}

impl Server {
    /// Sends a client something that is not the reply to its running command. It follows that reply.
    pub fn send(&mut self, id: ClientId, write: impl FnOnce(&mut Reply<'_>)) {
        let Some(client) = self.clients.get_mut(id).filter(|client| client.socket.is_some()) else { return };
        if client.output.buffer.capacity() == 0 {
            client.output.buffer = self.net.spare_buffer();
        }
        write(&mut Reply::new(&mut client.output.buffer, client.protocol));
        self.note_output(id);
    }

    /// Lends `write` the client's buffer for one reply, which then waits for any gate that was asked for.
    #[inline]
    pub fn respond<T>(&mut self, id: ClientId, write: impl FnOnce(&mut Self, &mut Reply<'_>) -> T) -> T {
        let client = &mut self.clients[id];
        let mut buffer = std::mem::take(&mut client.output.buffer);
        if buffer.capacity() == 0 {
            buffer = self.net.spare_buffer();
        }
        let mut start = buffer.len();
        client.output.lent = true;
        let outer = std::mem::take(&mut self.gates.wanted);
        let mut insets = Vec::new();
        let mut reply = Reply::new(&mut buffer, client.protocol).with_insets(&mut insets);
        let outcome = write(self, &mut reply);
        let offsets = std::mem::replace(&mut self.gates.wanted, outer);
        if !insets.is_empty() {
            self.place_insets(id, &mut buffer, insets, offsets);
        }

        let client = &mut self.clients[id];
        if client.socket.is_none() {
            buffer.clear();
        }
        let output = &mut client.output;
        output.lent = false;
        if output.ahead_of_reply > 0 {
            let len = std::mem::take(&mut output.ahead_of_reply).min(output.buffer.len());
            buffer.splice(start..start, output.buffer.drain(..len));
            start += len;
        }
        if offsets != Offsets::default() && buffer.len() > start {
            if output.holds.is_empty() {
                self.gates.waiting.insert(id);
            }
            let bytes = output.start + start as u64..output.start + buffer.len() as u64;
            output.holds.push_back(Hold { bytes, offsets, failure: None });
        }
        let sent_meanwhile = std::mem::replace(&mut output.buffer, buffer);
        if !sent_meanwhile.is_empty() {
            output.buffer.extend_from_slice(&sent_meanwhile);
        }
        self.note_output(id);
        outcome
    }

    /// Hands a reply over as far as its last inset. One that must wait, follow a push, or never be sent, gets
    /// copies instead.
    #[inline(never)]
    fn place_insets(&mut self, id: ClientId, buffer: &mut Vec<u8>, insets: Vec<Inset>, offsets: Offsets) {
        let len = buffer.len() + insets.iter().map(|inset| inset.bytes.len()).sum::<usize>();
        let may_go = |client: &&mut Client| {
            let limit = self.config.clients.output_limits.of(client).hard;
            let waits =
                offsets != Offsets::default() || client.output.is_held() || client.output.ahead_of_reply > 0;
            client.socket.is_some() && !waits && (limit == 0 || client.unsent_bytes() + len < limit)
        };
        let Some(Client { output, .. }) = self.clients.get_mut(id).filter(may_go) else {
            return copy_insets(buffer, insets);
        };
        let mut from = 0;
        for Inset { position, bytes } in insets {
            output.handed += (position - from + bytes.len()) as u64;
            self.net.order(id, Order::Send(buffer[from..position].to_vec()));
            self.net.order(id, Order::SendShared(bytes));
            from = position;
        }
        buffer.drain(..from);
        output.start += from as u64;
    }

    #[inline]
    pub(super) fn note_output(&mut self, id: ClientId) {
        let output = &mut self.clients[id].output;
        let maybe_unsent = output.handed - output.known_written + output.buffer.len() as u64;
        if !std::mem::replace(&mut output.listed, true) {
            self.clients.writing.push(id);
        }
        if maybe_unsent > UNCHECKED_BYTES {
            self.enforce_output_limits(id);
        }
    }

    pub(super) fn enforce_output_limits(&mut self, id: ClientId) {
        let Some(client) = self.clients.get_mut(id) else { return };
        let Some(socket) = &client.socket else { return };
        client.output.known_written = socket.traffic.written_bytes.load(Relaxed);
        let (unsent, now) = (client.unsent_bytes(), self.clock.now());
        let limit = self.config.clients.output_limits.of(client);
        let since = &mut client.output.over_soft_limit_since;
        *since = (limit.soft != 0 && unsent >= limit.soft).then(|| since.unwrap_or(now));
        let too_long = since.is_some_and(|since| (now - since).as_secs() > limit.soft_seconds);
        let too_much =
            (limit.hard != 0 && unsent >= limit.hard) || (!client.authenticated && unsent > STRANGER_BYTES);
        if too_long || too_much {
            tracing::warn!("Closing client {id}: {unsent} unsent bytes pass client-output-buffer-limit");
            self.stats.output_limit_disconnections += 1;
            self.close(id);
        } else if unsent > THROTTLE_BYTES.max(limit.hard).max(limit.soft) && may_throttle(client) {
            client.state = State::Throttled;
        }
    }

    /// Has `hooks::client_drained` called once everything sent so far has been written to the socket.
    pub fn report_drained(&mut self, id: ClientId) {
        self.hand_over_output(id);
        if self.clients.get(id).is_some_and(|client| client.socket.is_some()) {
            self.net.order(id, Order::ReportDrained);
        }
        self.net.deliver();
    }

    /// Lets go the replies that waited for `gate` to reach `offset`.
    pub fn open_gate(&mut self, gate: Gate, offset: u64) {
        if offset > self.gates.reached[gate as usize] {
            self.gates.reached[gate as usize] = offset;
            self.release_held();
        }
    }

    /// Answers `error` in place of every reply that still waits for `gate` at `offset` or before.
    pub fn fail_gate(&mut self, gate: Gate, offset: u64, error: &str) {
        let offsets = self.gates.reached(gate) + 1..offset.saturating_add(1);
        let error = Rc::from(error);
        for id in &self.gates.waiting {
            if let Some(client) = self.clients.even_closing(*id) {
                client.output.fail(gate, &offsets, &error);
            }
        }
        self.release_held();
    }

    /// Fails every reply that waits for `gate`, and has it count from `offset`, which may be lower.
    pub fn reset_gate(&mut self, gate: Gate, offset: u64, error: &str) {
        self.fail_gate(gate, u64::MAX, error);
        for id in &self.gates.waiting {
            let holds =
                self.clients.even_closing(*id).into_iter().flat_map(|client| &mut client.output.holds);
            holds.for_each(|hold| hold.offsets[gate as usize] = 0);
        }
        self.gates.reached[gate as usize] = offset;
    }

    fn release_held(&mut self) {
        self.gates.waiting.retain(|&id| {
            let Some(client) = self.clients.even_closing(id).filter(|client| client.output.is_held()) else {
                return false;
            };
            if !std::mem::replace(&mut client.output.listed, true) {
                self.clients.writing.push(id);
            }
            true
        });
    }

    /// Hands every client's sendable output to its I/O loop.
    pub fn flush_output(&mut self) {
        let mut writing = std::mem::take(&mut self.clients.writing);
        for id in writing.drain(..) {
            if let Some(client) = self.clients.even_closing(id) {
                client.output.listed = false;
                self.hand_over_output(id);
            }
        }
        self.clients.writing = writing;
        self.net.deliver();
    }

    /// Sends one client's output ahead of the others'.
    pub fn flush_client(&mut self, id: ClientId) {
        self.hand_over_output(id);
        self.net.deliver();
    }

    #[inline]
    pub fn flush_if_large(&mut self, id: ClientId) {
        if self
            .clients
            .get(id)
            .is_some_and(|client| client.output.buffer.len() >= EARLY_FLUSH_BYTES && !client.output.is_held())
        {
            self.flush_client(id);
        }
    }

    fn hand_over_output(&mut self, id: ClientId) {
        let Some(client) = self.clients.even_closing(id) else { return };
        if client.socket.is_none() || client.output.lent {
            return;
        }
        if let Some(bytes) = client.output.take_sendable(self.gates.reached) {
            self.net.order(id, Order::Send(bytes));
        }
        match client.state {
            _ if client.output.is_held() => {}
            State::Throttled => self.net.order(id, Order::ReportDrained),
            State::Closing { .. } => self.net.order(id, Order::CloseWhenDrained),
            _ => {}
        }
    }
}

fn copy_insets(buffer: &mut Vec<u8>, insets: Vec<Inset>) {
    let Some(first) = insets.first().map(|inset| inset.position) else { return };
    let (rest, mut copied) = (buffer.split_off(first), 0);
    buffer.reserve(insets.iter().map(|inset| inset.bytes.len()).sum::<usize>() + rest.len());
    for Inset { position, bytes } in insets {
        buffer.extend_from_slice(&rest[copied..position - first]);
        buffer.extend_from_slice(&bytes);
        copied = position - first;
    }
    buffer.extend_from_slice(&rest[copied..]);
}

/// Only a client's own commands are held back. What others publish to it is bounded by its limit.
fn may_throttle(client: &Client) -> bool {
    client.is_ready() && client.kind == Kind::Normal && !client.modes.contains(Modes::MONITOR)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn output(replies: &[(&str, u64)]) -> Output {
        let mut output = Output::default();
        for (reply, offset) in replies {
            let start = output.buffer.len() as u64;
            output.buffer.extend_from_slice(reply.as_bytes());
            if *offset > 0 {
                output.holds.push_back(Hold {
                    bytes: start..output.buffer.len() as u64,
                    offsets: [*offset, 0],
                    failure: None,
                });
            }
        }
        output
    }

    #[test]
    fn a_held_reply_holds_those_behind_it() {
        let mut output = output(&[("a", 0), ("b", 5), ("c", 0), ("d", 9)]);
        assert_eq!(output.take_sendable([0, 0]).unwrap(), b"a");
        assert_eq!(output.take_sendable([4, 0]), None);
        assert_eq!(output.take_sendable([5, 0]).unwrap(), b"bc");
    }

    #[test]
    fn only_the_failed_replies_are_replaced() {
        let mut output = output(&[("a", 0), ("b", 5), ("c", 0), ("d", 9), ("e", 0)]);
        output.fail(Gate::Replicas, &(1..6), &"NO".into());
        assert_eq!(output.take_sendable([0, 0]).unwrap(), b"a-NO\r\nc");
        assert_eq!(output.take_sendable([9, 0]).unwrap(), b"de");
    }
}
