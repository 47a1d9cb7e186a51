//! Clients that wait: for a key, for an answer from elsewhere, or for leave to run.

use std::time::Instant;

use picket_commands::{Error, Reply};

use crate::blocking::Blocked;
use crate::client::{ClientId, Modes};
use crate::server::Server;

pub enum State {
    Ready,
    /// Its next request was not admitted yet.
    Parked,
    /// It has too much output unread.
    Throttled,
    /// In a blocking command.
    Blocked(Box<Blocked>),
    /// Its command will be answered through [`Server::answer`].
    Suspended(Wait),
    Closing {
        since: Instant,
    },
}

type TimeOut = fn(&mut Server, ClientId, &mut Reply<'_>);

#[derive(Clone, Copy)]
pub struct Wait {
    deadline: Option<Instant>,
    time_out: Option<TimeOut>,
}

impl Wait {
    pub fn until_answered() -> Self {
        Self { deadline: None, time_out: None }
    }

    /// `time_out` writes the reply when the deadline passes, or on `CLIENT UNBLOCK`.
    pub fn until(deadline: Option<Instant>, time_out: TimeOut) -> Self {
        Self { deadline, time_out: Some(time_out) }
    }
}

impl State {
    pub fn is_blocked(&self) -> bool {
        matches!(self, Self::Parked | Self::Blocked(_) | Self::Suspended(_))
    }

    pub fn can_time_out(&self) -> bool {
        matches!(self, Self::Blocked(_) | Self::Suspended(Wait { time_out: Some(_), .. }))
    }

    fn deadline(&self) -> Option<Instant> {
        match self {
            Self::Blocked(blocked) => blocked.deadline,
            Self::Suspended(wait) => wait.deadline,
            _ => None,
        }
    }
}

impl super::Dispatch {
    pub fn clients_with_deadlines(&self) -> usize {
        self.deadlines.len()
    }
}

impl Server {
    /// For a handler that writes no reply now. Check [`may_suspend`](super::Dispatch::may_suspend) first.
    pub fn suspend(&mut self, id: ClientId, wait: Wait) {
        self.start_waiting(id, State::Suspended(wait));
    }

    /// Gives a suspended client its reply. Does nothing if it has gone or timed out.
    pub fn answer(&mut self, id: ClientId, write: impl FnOnce(&mut Self, &mut Reply<'_>)) {
        if self.clients.get(id).is_some_and(|client| matches!(client.state, State::Suspended(_))) {
            self.end_wait(id, write);
        }
    }

    /// Ends a blocking or suspended command with an error.
    pub fn fail_wait(&mut self, id: ClientId, error: &Error) {
        let Some(client) = self.clients.get(id) else { return };
        if let (State::Blocked(_) | State::Suspended(_), Some(row)) = (&client.state, client.last_command) {
            let has_not_run = matches!(client.state, State::Blocked(_));
            let marked = has_not_run.then(|| crate::proxied::not_run(self, id, Some(row), error)).flatten();
            self.end_wait(id, |server, reply| server.fail(row, marked.as_ref().unwrap_or(error), reply));
        }
    }

    pub(crate) fn time_out(&mut self, id: ClientId) {
        match self.clients[id].state {
            State::Suspended(Wait { time_out: Some(time_out), .. }) => {
                self.end_wait(id, |server, reply| time_out(server, id, reply))
            }
            _ => self.end_wait(id, |_, reply| reply.null_array()),
        }
    }

    fn end_wait(&mut self, id: ClientId, write: impl FnOnce(&mut Self, &mut Reply<'_>)) {
        if let State::Blocked(blocked) = &self.clients[id].state {
            self.stats.count_call(blocked.row, 0);
            self.clients[id].commands_run += 1;
        }
        self.make_ready(id);
        self.respond(id, |server, reply| {
            let start = reply.position();
            write(server, reply);
            if server.clients[id].modes.contains(Modes::REPLY_OFF) {
                reply.rewind(start);
            }
        });
    }

    pub(crate) fn park(&mut self, id: ClientId) {
        self.start_waiting(id, State::Parked);
        self.dispatch.parked.push(id);
    }

    /// Has every parked request admitted afresh, later in this turn.
    pub fn wake_parked(&mut self) {
        for id in std::mem::take(&mut self.dispatch.parked) {
            if self.clients.get(id).is_some_and(|client| matches!(client.state, State::Parked)) {
                self.make_ready(id);
            }
        }
    }

    pub(crate) fn start_waiting(&mut self, id: ClientId, state: State) {
        let Some(client) = self.clients.get_mut(id).filter(|client| client.socket.is_some()) else { return };
        self.dispatch.blocked_clients += 1;
        self.dispatch.deadlines.extend(state.deadline().map(|deadline| (deadline, id)));
        client.state = state;
    }

    /// Undoes whatever the client waits for, and lets it go on with its backlog.
    pub(crate) fn make_ready(&mut self, id: ClientId) {
        self.stop_waiting(id);
        self.clients[id].active_at = self.clock.now();
        self.clients.resumable.push_back(id);
    }

    pub(crate) fn stop_waiting(&mut self, id: ClientId) {
        if self.clients[id].is_closing() {
            return;
        }
        let state = std::mem::replace(&mut self.clients[id].state, State::Ready);
        self.dispatch.blocked_clients -= usize::from(state.is_blocked());
        if let Some(deadline) = state.deadline() {
            self.dispatch.deadlines.remove(&(deadline, id));
        }
        match state {
            State::Blocked(blocked) => self.blocking.remove(&blocked),
            State::Parked => self.dispatch.parked.retain(|parked| *parked != id),
            _ => {}
        }
    }

    pub(crate) fn end_due_waits(&mut self) {
        while let Some(&(deadline, id)) = self.dispatch.deadlines.first()
            && deadline <= self.clock.now()
        {
            self.time_out(id);
        }
    }

    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.dispatch
            .deadlines
            .first()
            .map(|(deadline, _)| *deadline)
            .into_iter()
            .chain(self.pauses.next_end())
            .min()
    }
}
