//! `WAIT`.

use std::collections::BTreeMap;
use std::time::Duration;

use picket_commands::{Args, Error, Reply};

use crate::client::ClientId;
use crate::dispatch::{State, Wait};
use crate::server::Server;

const ON_REPLICA: Error = Error::new(
    "ERR WAIT cannot be used with replica instances. Please also note that if a replica is configured to be \
     writable (which is not the default) writes to replicas are just local and are not propagated.",
);

#[derive(Default)]
pub struct Waiters {
    /// How many replicas each client waits for.
    wanted: BTreeMap<ClientId, usize>,
    pub want_acknowledgements: bool,
}

impl Waiters {
    pub fn forget(&mut self, id: ClientId) {
        self.wanted.remove(&id);
    }
}

pub fn wait(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if server.replication.is_replica() {
        return Err(ON_REPLICA);
    }
    let wanted = usize::try_from(args.integer(1)?).unwrap_or(0);
    let timeout = args.timeout_millis(2)?.map(Duration::from_millis);
    if copies(server, id) >= wanted || !server.dispatch.may_suspend() {
        answer(server, id, reply);
    } else {
        let deadline = timeout.and_then(|timeout| server.clock.now().checked_add(timeout));
        server.replication.waiters.wanted.insert(id, wanted);
        server.suspend(id, Wait::until(deadline, answer));
        super::request_acknowledgements(server);
    }
    Ok(())
}

pub fn answer_satisfied(server: &mut Server) {
    for id in waiting(server, |id, wanted| copies(server, id) >= wanted) {
        server.answer(id, |server, reply| answer(server, id, reply));
    }
}

pub fn fail_all(server: &mut Server, error: &Error) {
    waiting(server, |_, _| true).into_iter().for_each(|id| server.fail_wait(id, error));
    server.replication.waiters.wanted.clear();
}

/// Leaves out those that `CLIENT UNBLOCK` has released, which may by now wait for something else.
fn waiting(server: &Server, select: impl Fn(ClientId, usize) -> bool) -> Vec<ClientId> {
    let is_in_wait = |id| {
        server.clients.get(id).is_some_and(|client| {
            matches!(client.state, State::Suspended(_))
                && client.last_command.is_some_and(|row| row.name() == "wait")
        })
    };
    let waiters = server.replication.waiters.wanted.iter();
    waiters.filter(|(id, wanted)| is_in_wait(**id) && select(**id, **wanted)).map(|(id, _)| *id).collect()
}

fn answer(server: &mut Server, id: ClientId, reply: &mut Reply<'_>) {
    server.replication.waiters.forget(id);
    reply.integer(copies(server, id));
}

/// How many replicas hold the client's last write.
fn copies(server: &Server, id: ClientId) -> usize {
    let offset = server.clients[id].written_offset;
    server.replication.replicas.online().filter(|replica| replica.acknowledged >= offset).count()
}
