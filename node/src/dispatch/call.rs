//! Runs a handler, accounts for it, and passes on what it changed.

use picket_commands::{Args, Error, Flag, Reply};
use picket_commands::{Block, Change, Mode};

use super::Call;
use crate::client::{ClientId, Modes};
use crate::diagnostics::{monitor, slowlog};
use crate::server::Server;
use crate::table::{self, Row, Run};
use crate::{hooks, proxied, pubsub, scripting, tracking, transaction};

pub enum Outcome {
    Done,
    /// The error has been written as the reply.
    Failed(Error),
    /// No reply has been written. Only a client's own command can end so.
    Blocked(Block),
}

impl Server {
    /// Runs a command that has been admitted, as one unit for replicas and the disk.
    #[inline]
    pub(crate) fn run_call(&mut self, call: &Call<'_>, reply: &mut Reply<'_>, is_first_try: bool) -> Outcome {
        if self.dispatch.busy.is_some() {
            return self.run_beside_script(call, reply);
        }
        let outcome = self.invoke(call.client, call.row, call.args, reply, is_first_try);
        let had_effects = self.propagate_effects();
        hooks::gate_reply(self, call, had_effects);
        outcome
    }

    /// Runs one command of a transaction or script. The caller has checked what needs checking.
    #[inline]
    pub fn call(
        &mut self,
        id: ClientId,
        row: &'static Row,
        args: Args<'_>,
        reply: &mut Reply<'_>,
    ) -> Outcome {
        self.invoke(id, row, args, reply, true)
    }

    /// Applies a command from a master or a file, as a socketless client. `MULTI` works; nothing is refused.
    pub fn execute(&mut self, id: ClientId, args: Args<'_>) -> Result<(), Error> {
        let row = table::check(self.table.find_original(args), args)?;
        let call = Call { client: id, row, args, flags: row.spec.flags };
        self.db.set_mode(Mode::Applying);
        self.db.set_may_read_any_key(true);
        self.db.set_clock(self.clock.unix_ms());
        let outcome = self.respond(id, |server, reply| {
            if server.clients[id].transaction.is_some() && !row.has(Flag::Unqueued) {
                transaction::queue(server, &call, reply);
                return Outcome::Done;
            }
            server.invoke(id, row, args, reply, true)
        });
        self.propagate_effects();
        self.refresh_db_mode();
        if let Outcome::Failed(error) = outcome { Err(error) } else { Ok(()) }
    }

    #[inline]
    fn invoke(
        &mut self,
        id: ClientId,
        row: &'static Row,
        args: Args<'_>,
        reply: &mut Reply<'_>,
        is_first_try: bool,
    ) -> Outcome {
        let client = &mut self.clients[id];
        let (no_touch, is_tracked) = (client.modes.contains(Modes::NO_TOUCH), client.tracker.is_some());
        client.last_command = Some(row);
        self.db.select(client.db);
        self.db.set_may_block(self.dispatch.depth == 0 && client.socket.is_some());
        self.db.set_no_touch(no_touch && row.name() != "touch");
        // A script's own line must come before those of its commands.
        let is_monitored = !self.monitors.is_empty() && is_first_try;
        if is_monitored && row.name() != "exec" {
            monitor::feed(self, id, row, args);
        }

        let (started_ns, reply_start) = (self.clock.latest_ns(), reply.position());
        let result = match row.run {
            Run::Data(handler) => {
                let result = handler(&mut self.db, args, reply);
                self.db.finish_command(args);
                result
            }
            Run::Server(handler) => {
                self.dispatch.depth += 1;
                let result = handler(self, id, args, reply);
                self.dispatch.depth -= 1;
                self.db.finish_command(args);
                self.refresh_journaling();
                result
            }
            Run::Container => Err(Error::arity(row.name())),
        };
        let elapsed_ns = self.clock.advance() - started_ns;

        if is_monitored && row.name() == "exec" {
            monitor::feed(self, id, row, args);
        }
        if self.db.has_journal() {
            self.apply_journal(Some(id));
        }
        if let Some(block) = self.db.take_block() {
            self.stats.commands[row.id].nanos += elapsed_ns;
            return Outcome::Blocked(block);
        }
        self.stats.count_call(row, elapsed_ns);
        self.clients[id].commands_run += 1;
        let reply_bytes = reply.len_since(reply_start);
        if self.command_logs.may_want(elapsed_ns, reply_bytes, args) {
            slowlog::record(self, id, row, args, elapsed_ns, reply_bytes);
        }
        match result {
            Ok(()) if is_tracked => tracking::remember_keys(self, id, row, args),
            Ok(()) => {}
            Err(error) => {
                reply.rewind(reply_start);
                // These two look before they do anything. Any other handler's error may follow a write.
                let has_not_run =
                    self.dispatch.depth == 0 && (row.name() == "proxy|scan" || error == scripting::NO_SCRIPT);
                let marked = has_not_run.then(|| proxied::not_run(self, id, Some(row), &error)).flatten();
                self.fail(row, marked.as_ref().unwrap_or(&error), reply);
                return Outcome::Failed(error);
            }
        }
        Outcome::Done
    }

    /// The script is half-way through its own writes, so the data's bookkeeping is left alone.
    #[cold]
    fn run_beside_script(&mut self, call: &Call<'_>, reply: &mut Reply<'_>) -> Outcome {
        let Run::Server(handler) = call.row.run else { return Outcome::Done };
        self.stats.count_call(call.row, 0);
        handler(self, call.client, call.args, reply).map_or_else(
            |error| {
                self.fail(call.row, &error, reply);
                Outcome::Failed(error)
            },
            |()| Outcome::Done,
        )
    }

    pub(super) fn fail(&mut self, row: &Row, error: &Error, reply: &mut Reply<'_>) {
        self.stats.commands[row.id].failed += 1;
        self.stats.count_error(error.code());
        reply.error(error.text());
    }

    /// Passes on changes that were made outside a command, such as by expiry or eviction.
    pub fn settle(&mut self) {
        if self.db.has_journal() {
            self.apply_journal(None);
        }
        if self.dispatch.depth == 0 {
            self.propagate_effects();
        }
    }

    #[inline]
    fn propagate_effects(&mut self) -> bool {
        if self.db.effects().is_empty() {
            return false;
        }
        let mut effects = std::mem::take(&mut self.effects);
        self.db.take_effects(&mut effects);
        hooks::propagate(self, &effects);
        self.effects = effects;
        true
    }

    fn apply_journal(&mut self, author: Option<ClientId>) {
        let mut journal = std::mem::take(&mut self.journal);
        self.db.take_journal(&mut journal);
        for change in journal.iter() {
            if !matches!(change, Change::Key { event, .. } if !event.modifies) {
                transaction::touch(self, change);
                tracking::invalidate(self, change, author);
            }
            self.blocking.signal(change);
            pubsub::notify(self, change);
        }
        self.journal = journal;
    }

    /// Changes are journaled only while somebody would act on them.
    pub(crate) fn refresh_journaling(&mut self) {
        let has_observers = self.watchers.any() || self.tracking.any() || self.blocking.any();
        self.db.set_journaling(has_observers || self.config.notifications.any());
    }

    pub fn refresh_db_mode(&mut self) {
        let is_still = self.pauses.any() || self.persistence.is_loading() || self.replication.is_frozen();
        self.db.set_mode(match (hooks::is_replica(self), is_still) {
            (true, _) => Mode::Replica,
            (false, true) => Mode::Paused,
            (false, false) => Mode::Master,
        });
    }
}
