//! Whether a client's request runs now, later or not at all. The checks come in Redis's order.

use picket_commands::{Args, Error, Flag, Reply};
use picket_proto::refusals;
use picket_proto::resp::Protocol;

use super::{Call, Outcome};
use crate::client::{ClientId, Kind, Modes};
use crate::server::Server;
use crate::table::{self, Row};
use crate::{hooks, proxied, transaction};

const DEBUG_IS_OFF: Error = Error::new(
    "ERR DEBUG command not allowed. If the enable-debug-command option is set to \"local\", you can run it from a \
     local connection, otherwise you need to set this option in the configuration file, and then restart the server.",
);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Run,
    /// Keep the request unexecuted, and admit it afresh after [`Server::wake_parked`].
    Park,
}

impl Server {
    /// Serves one request of a client. Returns false if it was parked, and the caller must keep it.
    #[inline]
    pub(super) fn serve(&mut self, id: ClientId, row: Option<&'static Row>, args: Args<'_>) -> bool {
        if self.dispatch.busy.is_none() {
            self.db.set_clock(self.clock.unix_ms());
        }
        let admission = self.respond(id, |server, reply| {
            let start = reply.position();
            let admission = server.admit_and_run(id, row, args, reply).unwrap_or_else(|error| {
                server.reject(id, row, args, &error, reply);
                Admission::Run
            });
            if admission == Admission::Run
                && server.clients[id].modes.intersects(Modes::NEXT_COMMAND_ONLY | Modes::REPLY_OFF)
            {
                server.use_up_modes(id, row, reply, start);
            }
            admission
        });
        if admission == Admission::Park {
            self.park(id);
            return false;
        }
        if self.clients[id].chain.is_open() {
            proxied::count_request(self, id);
        }
        if self.blocking.has_ready() && self.dispatch.busy.is_none() {
            self.serve_ready_keys();
        }
        true
    }

    #[inline]
    fn admit_and_run(
        &mut self,
        id: ClientId,
        row: Option<&'static Row>,
        args: Args<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<Admission, Error> {
        self.clients[id].chain.check()?;
        let call = self.prepare_call(id, table::check(row, args)?, args);
        let admission = self.admit(&call);
        self.clients[id].output.put_pushes_first();
        if admission? == Admission::Park {
            return Ok(Admission::Park);
        }
        if self.clients[id].transaction.is_some() && !call.row.has(Flag::Unqueued) {
            transaction::queue(self, &call, reply);
        } else if let Outcome::Blocked(block) = self.run_call(&call, reply, true) {
            self.block(&call, block);
        }
        Ok(Admission::Run)
    }

    #[inline]
    pub fn prepare_call<'a>(&mut self, client: ClientId, row: &'static Row, args: Args<'a>) -> Call<'a> {
        let flags = match &self.clients[client].transaction {
            Some(queued) if row.name() == "exec" => queued.flags_with(row.spec.flags),
            _ => hooks::flags_of(self, row, args),
        };
        Call { client, row, args, flags }
    }

    #[inline]
    pub(crate) fn admit(&mut self, call: &Call<'_>) -> Result<Admission, Error> {
        let (client, row) = (&self.clients[call.client], call.row);
        if !client.authenticated && !row.has(Flag::NoAuth) && !hooks::needs_no_password(self) {
            return Err(Error::new(refusals::NO_AUTH));
        }
        if row.has(Flag::Protected) && !self.config.server.debug_command.to(client) {
            return Err(DEBUG_IS_OFF);
        }
        if row.has(Flag::NoMulti) && client.transaction.is_some() {
            return Err(refusals::not_in_transaction(row.name()).into());
        }
        if client.subscriptions.any() && client.protocol == Protocol::Resp2 && !row.has(Flag::Subscribed) {
            return Err(refusals::not_while_subscribed(row.name()).into());
        }
        let listens_only = client.kind == Kind::Replica || client.modes.contains(Modes::MONITOR);
        if listens_only
            && [Flag::Write, Flag::ReadOnly, Flag::MayReplicate].iter().any(|flag| call.flags.has(*flag))
        {
            return Err(Error::new("ERR Replica can't interact with the keyspace"));
        }
        let is_replica = client.kind == Kind::Replica;
        hooks::authorize(self, call)?;
        if let Some(busy) = &self.dispatch.busy {
            // Nothing else may look at the data, or evict from it, half-way through a script.
            return if row.has(Flag::AllowBusy) { Ok(Admission::Run) } else { Err(busy.clone()) };
        }
        let admission = hooks::admit(self, call)?;
        Ok(if self.pauses.hold(call.flags) && !is_replica { Admission::Park } else { admission })
    }

    #[cold]
    fn reject(
        &mut self,
        id: ClientId,
        row: Option<&'static Row>,
        args: Args<'_>,
        error: &Error,
        reply: &mut Reply<'_>,
    ) {
        // A web page can make a browser send these to a port on its own machine.
        if row.is_none() && refusals::is_http(&args[0]) {
            tracing::warn!("Closing client {id}: it sent an HTTP request");
            return self.close(id);
        }
        let answer = transaction::abort(self, id, row, error);
        let error = proxied::not_run(self, id, row, error).unwrap_or(answer);
        self.clients[id].last_command = row;
        self.refuse(row, &error, reply);
    }

    /// Answers a command that did not run, and counts it.
    pub fn refuse(&mut self, row: Option<&'static Row>, error: &Error, reply: &mut Reply<'_>) {
        if let Some(row) = row {
            self.stats.commands[row.id].rejected += 1;
        }
        self.stats.count_error(error.code());
        reply.error(error.text());
    }

    fn use_up_modes(&mut self, id: ClientId, row: Option<&Row>, reply: &mut Reply<'_>, start: usize) {
        let just_set = std::mem::take(&mut self.modes_just_set);
        let client = &mut self.clients[id];
        // Confirmations of subscriptions are pushes, which `CLIENT REPLY` does not stop.
        let is_push = row.is_some_and(|row| row.has(Flag::PubSub) && row.has(Flag::Subscribed));
        if client.modes.intersects(Modes::REPLY_OFF | Modes::SKIP_REPLY) && !is_push {
            reply.rewind(start);
        }
        let used_up = if client.transaction.is_some() { Modes::SKIP_REPLY } else { Modes::NEXT_COMMAND_ONLY };
        client.modes.remove(used_up - just_set);
    }
}
