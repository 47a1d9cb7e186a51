//! `WAITAOF`.

use std::time::Duration;

use picket_commands::{Args, Error, Reply};

use crate::client::ClientId;
use crate::dispatch::Wait;
use crate::hooks;
use crate::server::Server;

#[derive(Clone, Copy)]
pub struct Waiter {
    client: ClientId,
    appended: u64,
    replication_offset: u64,
    /// How many copies are wanted here, and on replicas.
    wanted: [usize; 2],
}

impl Waiter {
    fn copies(&self, server: &Server) -> [usize; 2] {
        let is_synced = server.persistence.aof.has_synced(self.appended);
        [usize::from(is_synced), hooks::replicas_synced(server, self.replication_offset)]
    }

    fn is_satisfied(&self, server: &Server) -> bool {
        self.copies(server).iter().zip(self.wanted).all(|(copies, wanted)| *copies >= wanted)
    }

    fn answer(&self, server: &Server, reply: &mut Reply<'_>) {
        reply.array(2);
        self.copies(server).into_iter().for_each(|copies| reply.integer(copies));
    }
}

pub fn waitaof(
    server: &mut Server,
    client: ClientId,
    args: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let wanted = [args.integer_in(1, 0..=1)? as usize, args.count(2)?];
    let timeout = args.timeout_millis(3)?.map(Duration::from_millis);
    if hooks::is_replica(server) {
        return Err(Error::new(
            "ERR WAITAOF cannot be used with replica instances. Please also note that writes to replicas are \
             just local and are not propagated.",
        ));
    }
    if wanted[0] > 0 && !server.persistence.aof.is_on {
        return Err(LOG_IS_OFF);
    }
    let replication_offset = server.clients[client].written_offset;
    let waiter = Waiter { client, appended: server.persistence.aof.appended, replication_offset, wanted };
    if waiter.is_satisfied(server) || !server.dispatch.may_suspend() {
        waiter.answer(server, reply);
        return Ok(());
    }
    let deadline = timeout.and_then(|timeout| server.clock.now().checked_add(timeout));
    crate::replication::request_acknowledgements(server);
    server.suspend(client, Wait::until(deadline, time_out));
    let waiters = &mut server.persistence.aof.waiters;
    waiters.retain(|earlier| earlier.client != client);
    waiters.push(waiter);
    Ok(())
}

const LOG_IS_OFF: Error =
    Error::new("ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled.");

fn time_out(server: &mut Server, client: ClientId, reply: &mut Reply<'_>) {
    let waiters = &mut server.persistence.aof.waiters;
    if let Some(index) = waiters.iter().position(|waiter| waiter.client == client) {
        waiters.swap_remove(index).answer(server, reply);
    }
}

pub fn answer_satisfied(server: &mut Server) {
    if server.persistence.aof.waiters.is_empty() {
        return;
    }
    for waiter in std::mem::take(&mut server.persistence.aof.waiters) {
        let is_waiting = server.clients.get(waiter.client).is_some_and(|client| {
            client.state.is_blocked() && client.last_command.is_some_and(|row| row.name() == "waitaof")
        });
        if !is_waiting {
            continue;
        }
        if waiter.is_satisfied(server) {
            server.answer(waiter.client, |server, reply| waiter.answer(server, reply));
        } else if waiter.wanted[0] > 0 && !server.persistence.aof.is_on {
            server.fail_wait(waiter.client, &LOG_IS_OFF);
        } else {
            if waiter.copies(server)[0] < waiter.wanted[0] {
                super::sync(server);
            }
            server.persistence.aof.waiters.push(waiter);
        }
    }
}
