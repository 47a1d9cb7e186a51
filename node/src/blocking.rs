//! Clients in blocking commands. When a key changes, its waiters run their commands again, oldest first.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Instant;

use foldhash::HashMap;
use picket_commands::{Block, Change};
use picket_commands::{Error, Flag, OwnedArgs};
use picket_keyspace::KeyList;

use crate::client::ClientId;
use crate::dispatch::{Admission, Call, Outcome, State};
use crate::server::Server;
use crate::table::Row;

pub struct Blocked {
    pub row: &'static Row,
    pub args: Rc<OwnedArgs>,
    pub db: usize,
    pub keys: KeyList,
    pub deadline: Option<Instant>,
    type_name: &'static str,
    /// Its place in each key's queue.
    ticket: u64,
}

impl Blocked {
    /// A consumer group goes with its key, and its readers must be told.
    fn wakes_on_loss(&self) -> bool {
        self.type_name == "stream" && self.row.has(Flag::Write)
    }
}

#[derive(Default)]
struct Queue {
    waiters: BTreeMap<u64, ClientId>,
    waking_on_loss: usize,
    is_ready: bool,
}

#[derive(Default)]
pub struct Blocking {
    /// By database, then key. A database without waiters has no entry.
    queues: HashMap<usize, HashMap<Box<[u8]>, Queue>>,
    ready: VecDeque<(usize, Box<[u8]>)>,
    last_ticket: u64,
}

impl Blocking {
    #[inline]
    pub fn any(&self) -> bool {
        !self.queues.is_empty()
    }

    #[inline]
    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// How many keys have waiters, and how many have waiters that the key's loss would wake.
    pub fn key_counts(&self) -> (usize, usize) {
        let queues = self.queues.values().flat_map(HashMap::values);
        (queues.clone().count(), queues.filter(|queue| queue.waking_on_loss > 0).count())
    }

    pub(crate) fn signal(&mut self, change: Change<'_>) {
        let mut mark = |db: usize, key: &[u8], queue: &mut Queue| {
            if !std::mem::replace(&mut queue.is_ready, true) {
                self.ready.push_back((db, key.into()));
            }
        };
        let affects = |db: usize| match change {
            Change::Swap(first, second) => db == first || db == second,
            Change::Flush(flushed) => flushed.is_none_or(|flushed| flushed == db),
            Change::Key { .. } => false,
        };
        match change {
            // A miss changes nothing, and the retry's own miss would wake it for ever.
            Change::Key { event, .. } if event == picket_commands::Event::KEY_MISS => {}
            Change::Key { db, key, .. } => {
                if let Some(queue) = self.queues.get_mut(&db).and_then(|queues| queues.get_mut(key.bytes())) {
                    mark(db, key.bytes(), queue);
                }
            }
            _ => {
                for (db, queues) in self.queues.iter_mut().filter(|(db, _)| affects(**db)) {
                    queues.iter_mut().for_each(|(key, queue)| mark(*db, key, queue));
                }
            }
        }
    }

    fn add(&mut self, id: ClientId, blocked: &Blocked) {
        let queues = self.queues.entry(blocked.db).or_default();
        for key in blocked.keys.iter() {
            let queue = queues.entry(key.bytes().into()).or_default();
            if queue.waiters.insert(blocked.ticket, id).is_none() {
                queue.waking_on_loss += usize::from(blocked.wakes_on_loss());
            }
        }
    }

    pub(crate) fn remove(&mut self, blocked: &Blocked) {
        let Some(queues) = self.queues.get_mut(&blocked.db) else { return };
        for key in blocked.keys.iter() {
            let Some(queue) = queues.get_mut(key.bytes()) else { continue };
            if queue.waiters.remove(&blocked.ticket).is_some() {
                queue.waking_on_loss -= usize::from(blocked.wakes_on_loss());
            }
            if queue.waiters.is_empty() {
                queues.remove(key.bytes());
            }
        }
        if queues.is_empty() {
            self.queues.remove(&blocked.db);
        }
    }

    fn queue(&mut self, db: usize, key: &[u8]) -> Option<&mut Queue> {
        self.queues.get_mut(&db)?.get_mut(key)
    }
}

impl Server {
    pub(crate) fn block(&mut self, call: &Call<'_>, block: Block) {
        let Some(client) = self.clients.get(call.client) else { return };
        self.blocking.last_ticket += 1;
        let blocked = Blocked {
            row: call.row,
            args: Rc::new(block.retry_args.unwrap_or_else(|| call.args.to_owned())),
            db: client.db,
            keys: block.keys,
            deadline: block.timeout.and_then(|timeout| self.clock.now().checked_add(timeout)),
            type_name: block.type_name,
            ticket: self.blocking.last_ticket,
        };
        self.blocking.add(call.client, &blocked);
        self.start_waiting(call.client, State::Blocked(Box::new(blocked)));
        self.refresh_journaling();
    }

    /// Ends the blocking commands for which `reason` gives an error, as when a slot or the role is lost.
    pub fn fail_blocked(&mut self, reason: impl Fn(&Self, ClientId, &Blocked) -> Option<Error>) {
        for id in self.clients.select(|client| matches!(client.state, State::Blocked(_))) {
            if let State::Blocked(blocked) = &self.clients[id].state
                && let Some(error) = reason(self, id, blocked)
            {
                self.fail_wait(id, &error);
            }
        }
    }

    pub(crate) fn serve_ready_keys(&mut self) {
        while let Some((db, key)) = self.blocking.ready.pop_front() {
            let Some(queue) = self.blocking.queue(db, &key) else { continue };
            queue.is_ready = false;
            let mut from_ticket = 0;
            while let Some(queue) = self.blocking.queue(db, &key) {
                let holds =
                    self.db.in_db(db, |db| db.peek(db.key(&key)).map(|entry| entry.value().type_name()));
                let next = queue.waiters.range(from_ticket..).next();
                let Some((&ticket, &id)) = next.filter(|_| holds.is_some() || queue.waking_on_loss > 0)
                else {
                    break;
                };
                from_ticket = ticket + 1;
                if let State::Blocked(blocked) = &self.clients[id].state
                    && (holds == Some(blocked.type_name) || blocked.wakes_on_loss())
                {
                    self.retry(id, blocked.row, &blocked.args.clone());
                }
            }
        }
    }

    /// It is admitted again, since its rights, its slot or the node's role may have changed meanwhile.
    fn retry(&mut self, id: ClientId, row: &'static Row, args: &OwnedArgs) {
        let call = self.prepare_call(id, row, args.args(self.db.layout()));
        let admission = self.respond(id, |server, reply| match server.admit(&call) {
            Ok(Admission::Run) => match server.run_call(&call, reply, false) {
                Outcome::Blocked(_) => None,
                Outcome::Done | Outcome::Failed(_) => Some(Admission::Run),
            },
            Ok(Admission::Park) => Some(Admission::Park),
            Err(error) => {
                let error = crate::proxied::not_run(server, id, Some(row), &error).unwrap_or(error);
                server.refuse(Some(row), &error, reply);
                Some(Admission::Run)
            }
        });
        if admission.is_some() {
            self.make_ready(id);
        }
        if admission == Some(Admission::Park) {
            self.clients[id].backlog.push_front(Some(row), call.args);
            self.park(id);
        }
    }
}
