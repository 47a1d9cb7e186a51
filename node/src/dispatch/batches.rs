//! Runs batches, and keeps the requests of clients that cannot run theirs yet.

use std::collections::VecDeque;
use std::ops::Range;
use std::rc::Rc;

use picket_commands::{Args, OwnedArgs};
use picket_keyspace::{Key, PREFETCH_WINDOW, ValueRef};

use super::State;
use crate::client::ClientId;
use crate::hooks;
use crate::net::{Batch, Ending, Order, Request, Run};
use crate::server::Server;
use crate::table::Row;

/// What one resumed client may run before the others get a turn.
const BACKLOG_REQUESTS_PER_TURN: usize = 2048;

type Pending = (Option<&'static Row>, OwnedArgs);

/// Requests that arrived while their client was waiting.
#[derive(Default)]
pub struct Backlog {
    requests: VecDeque<Pending>,
    bytes: usize,
    /// What the connection did after them.
    ending: Option<Ending>,
}

impl Backlog {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    fn size((_, args): &Pending) -> usize {
        size_of::<Pending>() + args.heap_bytes()
    }

    pub fn push_front(&mut self, row: Option<&'static Row>, args: Args<'_>) {
        self.requests.push_front((row, args.to_owned()));
        self.bytes += self.requests.front().map_or(0, Self::size);
    }

    fn push_back(&mut self, row: Option<&'static Row>, args: Args<'_>) {
        self.requests.push_back((row, args.to_owned()));
        self.bytes += self.requests.back().map_or(0, Self::size);
    }

    fn pop(&mut self) -> Option<Pending> {
        let pending = self.requests.pop_front()?;
        self.bytes -= Self::size(&pending);
        if self.requests.is_empty() {
            self.requests.shrink_to(4);
        }
        Some(pending)
    }
}

impl Server {
    pub(crate) fn run_batches(&mut self) {
        let mut prefetched = 0;
        loop {
            let Some((batch, next)) = &mut self.dispatch.current else {
                let Some(batch) = self.net.next_batch() else { return };
                self.dispatch.current = Some((Rc::new(batch), 0));
                self.clock.advance();
                prefetched = 0;
                continue;
            };
            let (batch, index) = (batch.clone(), *next);
            *next += 1;
            match batch.runs.get(index) {
                Some(run) => self.run(&batch, run, &mut prefetched),
                None => self.dispatch.current = None,
            }
            if let Some(batch) = Rc::into_inner(batch) {
                self.net.recycle(batch);
            }
        }
    }

    fn run(&mut self, batch: &Batch, run: &Run, prefetched: &mut usize) {
        let (id, now) = (run.client, self.clock.now());
        if let Some(client) = self.clients.get_mut(id).filter(|_| !run.requests.is_empty()) {
            self.coalescer.note_arrival(now - std::mem::replace(&mut client.active_at, now));
            if client.backlog.is_empty() && client.is_ready() {
                self.db.set_request_buffer(run.own_buffer.clone());
                self.run_requests(batch, run, prefetched);
                self.db.set_request_buffer(None);
                self.flush_if_large(id);
            } else {
                self.set_aside(batch, run, run.requests.clone(), false);
            }
        }
        if let Some(ending) = run.ending {
            self.end_run(id, ending);
        }
    }

    #[inline]
    fn run_requests(&mut self, batch: &Batch, run: &Run, prefetched: &mut usize) {
        let (id, layout) = (run.client, self.db.layout());
        for index in run.requests.clone() {
            if index >= *prefetched {
                *prefetched = batch.requests.len().min(index + PREFETCH_WINDOW);
                let window = &batch.requests[index..*prefetched];
                batch.prefetch_arguments(window);
                self.prefetch(self.clients[id].db, window);
            }
            let request = &batch.requests[index];
            let ran = self.serve(id, request.row, batch.args(run, request, layout));
            if !self.clients[id].is_ready() {
                return self.set_aside(batch, run, index + usize::from(ran)..run.requests.end, true);
            }
        }
    }

    #[inline]
    fn prefetch(&self, db: usize, requests: &[Request]) {
        let keyspace = self.db.keyspace();
        let hashed = requests.iter().map(|request| request.key).filter(|key| key.index != 0);
        let keys = hashed.map(|key| Key::from_parts(&[], key.slot, key.hash));
        if requests.len() > 1 {
            keyspace.prefetch(db, keys);
            if requests.iter().any(|request| request.member_hash != 0) {
                self.prefetch_members(db, requests);
            }
        }
    }

    /// The same one level down, in large hashes, sets and sorted sets.
    fn prefetch_members(&self, db: usize, requests: &[Request]) {
        let members = requests.iter().filter(|request| request.member_hash != 0).filter_map(|request| {
            let key = Key::from_parts(&[], request.key.slot, request.key.hash);
            Some((self.db.keyspace().probable_entry(db, key)?.value(), request.member_hash))
        });
        ValueRef::prefetch_members(members);
    }

    /// `ahead` is for the rest of a run that had begun: later runs may have been set aside meanwhile.
    #[cold]
    fn set_aside(&mut self, batch: &Batch, run: &Run, requests: Range<usize>, ahead: bool) {
        let layout = self.db.layout();
        let Some(client) = self.clients.get_mut(run.client) else { return };
        let requests =
            batch.requests[requests].iter().map(|request| (request.row, batch.args(run, request, layout)));
        if ahead {
            requests.rev().for_each(|(row, args)| client.backlog.push_front(row, args));
        } else {
            requests.for_each(|(row, args)| client.backlog.push_back(row, args));
        }
        if client.input_bytes() > self.config.clients.query_buffer_limit {
            self.close_for_input(run.client);
        } else if matches!(client.state, State::Ready) {
            self.clients.resumable.push_back(run.client);
        }
    }

    pub(crate) fn close_for_input(&mut self, id: ClientId) {
        tracing::warn!("Closing client {id}: what it has sent passes client-query-buffer-limit");
        self.stats.query_limit_disconnections += 1;
        self.close(id);
    }

    fn end_run(&mut self, id: ClientId, ending: Ending) {
        if let Ending::Closed = ending {
            return self.socket_closed(id);
        }
        let Some(client) = self.clients.get_mut(id) else { return };
        match ending {
            Ending::Overflow => self.close_for_input(id),
            Ending::Drained if matches!(client.state, State::Throttled) => self.make_ready(id),
            Ending::Drained | Ending::Closed => hooks::client_drained(self, id),
            // Nobody may be there to take what it waits for, so it must not be served.
            Ending::EndOfInput if client.state.is_blocked() => self.close_after_reply(id),
            _ if !client.is_ready() || !client.backlog.is_empty() => {
                client.backlog.ending = Some(ending);
                self.clients.resumable.push_back(id);
            }
            Ending::EndOfInput => self.close_after_reply(id),
            Ending::Refused(error) if error.is_about_login() && client.authenticated => {
                self.net.order(id, Order::Trust)
            }
            Ending::Refused(error) => {
                tracing::debug!("Closing client {id}: {error}");
                self.stats.count_error("ERR");
                self.send(id, |reply| reply.error(format!("ERR {error}")));
                self.close_after_reply(id);
            }
        }
    }

    pub(crate) fn resume_clients(&mut self) {
        self.serve_ready_keys();
        for _ in 0..self.clients.resumable.len() {
            let Some(id) = self.clients.resumable.pop_front() else { break };
            self.resume(id);
        }
    }

    fn resume(&mut self, id: ClientId) {
        let layout = self.db.layout();
        for _ in 0..BACKLOG_REQUESTS_PER_TURN {
            let Some(client) = self.clients.get_mut(id) else { return };
            let has_left = matches!(client.backlog.ending, Some(Ending::EndOfInput));
            if !client.is_ready() {
                if has_left && client.state.is_blocked() {
                    self.close_after_reply(id);
                }
                return;
            }
            let Some((row, args)) = client.backlog.pop() else {
                if let Some(ending) = client.backlog.ending.take() {
                    self.end_run(id, ending);
                }
                return;
            };
            if !self.serve(id, row, args.args(layout)) {
                self.clients[id].backlog.push_front(row, args.args(layout));
            }
        }
        self.clients.resumable.push_back(id);
    }
}
