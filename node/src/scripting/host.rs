//! Runs a script for a client, and decides which of the script's commands may run.

use std::rc::Rc;
use std::time::Duration;

use picket_commands::{Args, Error, Flag, Reply};
use picket_lua::{Host, Invocation, Program, Progress, ScriptFlag};
use picket_proto::slot::Slot;

use super::Busy;
use crate::client::ClientId;
use crate::dispatch::{Admission, Call};
use crate::server::Server;
use crate::table::Row;
use crate::{acl, cluster, hooks, replication};

/// The index of the first key in `EVAL` and its kin.
const FIRST_KEY: usize = 3;

const NOT_LOCAL: Error = Error::new("ERR Script attempted to access a non local key in a cluster node");

pub fn key_count(args: Args<'_>) -> Result<usize, Error> {
    match usize::try_from(args.integer(FIRST_KEY - 1)?) {
        Ok(count) if count <= args.len() - FIRST_KEY => Ok(count),
        Ok(_) => Err(Error::new("ERR Number of keys can't be greater than number of args")),
        Err(_) => Err(Error::new("ERR Number of keys can't be negative")),
    }
}

/// Runs `program` for the command that the client is in, whose arguments are `args`.
pub fn run(
    server: &mut Server,
    client: ClientId,
    program: &Rc<Program>,
    args: Args<'_>,
    key_count: usize,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    let (own_row, own_db) = (server.clients[client].last_command, server.clients[client].db);
    let declares = |flag| program.flags.map(|flags| flags.has(flag));
    let called_read_only = own_row.is_some_and(|row| row.has(Flag::ReadOnly));
    if called_read_only && declares(ScriptFlag::NoWrites) == Some(false) {
        return Err(Error::new("ERR Can not execute a script with write flag using *_ro command."));
    }
    if declares(ScriptFlag::NoCluster) == Some(true) && server.is_cluster() {
        return Err(Error::new("ERR Can not run script on cluster, 'no-cluster' flag is set."));
    }
    server.scripting.start_time = server.clock.unix();
    let mut execution = Execution {
        client,
        program,
        args,
        read_only: called_read_only || declares(ScriptFlag::NoWrites) == Some(true),
        slot: (key_count > 0 && server.is_cluster()).then(|| args.key(FIRST_KEY).slot()),
        started_ns: server.clock.latest_ns(),
        has_written: false,
        server,
    };
    let outcome = program.run(&mut execution, args.rest(FIRST_KEY), key_count, reply);
    server.scripting.busy = None;
    server.clients[client].db = own_db;
    match (outcome, own_row) {
        (Ok(()), _) => Ok(()),
        // The error was counted when the script's command gave it.
        (Err(failure), Some(row)) if failure.from_command => {
            server.stats.commands[row.id].failed += 1;
            reply.error(failure.text);
            Ok(())
        }
        (Err(failure), _) => Err(failure.text.into()),
    }
}

/// `SCRIPT KILL`, or with `function` set, `FUNCTION KILL`.
pub fn kill(server: &mut Server, function: bool, reply: &mut Reply<'_>) -> Result<(), Error> {
    let busy =
        server.scripting.busy.as_mut().ok_or(Error::new("NOTBUSY No scripts in execution right now."))?;
    if busy.has_written {
        return Err(Error::new(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
             the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        ));
    }
    if busy.program.is_function() != function {
        return Err(busy_error(&busy.program));
    }
    busy.killed = true;
    reply.ok();
    Ok(())
}

pub fn busy_error(program: &Program) -> Error {
    Error::new(if program.is_function() {
        "BUSY Redis is busy running a script. You can only call FUNCTION KILL or SHUTDOWN NOSAVE."
    } else {
        "BUSY Redis is busy running a script. You can only call SCRIPT KILL or SHUTDOWN NOSAVE."
    })
}

struct Execution<'a> {
    server: &'a mut Server,
    client: ClientId,
    program: &'a Rc<Program>,
    args: Args<'a>,
    read_only: bool,
    /// In a cluster, that of the declared keys, or else of the first key used.
    slot: Option<Slot>,
    started_ns: u64,
    has_written: bool,
}

impl Host for Execution<'_> {
    fn call(&mut self, command: &Invocation, reply: &mut Reply<'_>) {
        let args = Args::new(&command.bytes, &command.spans, self.server.db.layout());
        let (row, own_row) = (self.server.table.find(args), self.server.clients[self.client].last_command);
        self.server.dispatch.in_script = true;
        match self.admit(row, args) {
            Ok(row) => {
                self.has_written |= row.has(Flag::Write);
                self.server.call(self.client, row, args, reply);
            }
            Err(error) => self.server.refuse(row, &error, reply),
        }
        self.server.dispatch.in_script = false;
        self.server.clients[self.client].last_command = own_row;
        // A loop of slow commands takes long to reach a tick.
        self.serve_others_if_overdue();
    }

    fn permits(&mut self, command: &Invocation) -> Option<bool> {
        let args = Args::new(&command.bytes, &command.spans, self.server.db.layout());
        let row = self.server.table.find(args).filter(|row| row.spec.accepts(args.len()))?;
        Some(acl::permits(&self.server.clients[self.client], row, args))
    }

    fn tick(&mut self) -> Progress {
        self.server.clock.advance();
        self.serve_others_if_overdue();
        if self.is_killed() { Progress::Kill } else { Progress::Continue }
    }
}

impl Execution<'_> {
    fn declares(&self, flag: ScriptFlag) -> bool {
        self.program.flags.is_some_and(|flags| flags.has(flag))
    }

    fn is_killed(&self) -> bool {
        self.server.scripting.busy.as_ref().is_some_and(|busy| busy.killed)
    }

    fn admit(&mut self, row: Option<&'static Row>, args: Args<'_>) -> Result<&'static Row, Error> {
        let row = row.filter(|row| row.subcommands.is_empty() || args.len() == 1);
        let row = row.ok_or(Error::new("ERR Unknown command called from script"))?;
        if !row.spec.accepts(args.len()) {
            return Err(Error::new("ERR Wrong number of args calling command from script"));
        }
        if row.has(Flag::NoScript) || row.has(Flag::Protected) {
            return Err(Error::new("ERR This Redis command is not allowed from script"));
        }
        // It was killed on the promise that it had written nothing.
        if self.is_killed() {
            return Err(Error::new("ERR Script killed by user with SCRIPT KILL..."));
        }
        let mut call = Call { client: self.client, row, args, flags: row.spec.flags };
        hooks::authorize(self.server, &call)
            .map_err(|error| error.text().replacen("NOPERM", "ERR ACL failure in script:", 1))?;
        if self.read_only && (row.has(Flag::Write) || row.has(Flag::MayReplicate)) {
            return Err(Error::new("ERR Write commands are not allowed from read-only scripts."));
        }
        if self.server.clients[self.client].must_obey() {
            return Ok(row);
        }
        // Once a script has begun to write, stopping it half-way is the greater harm.
        if self.has_written {
            call.flags = call.flags.without(Flag::Write);
        }
        if self.has_written || self.declares(ScriptFlag::AllowOom) {
            call.flags = call.flags.without(Flag::DenyOom);
        }
        if self.server.is_cluster() {
            self.check_slot(row, args)?;
        }
        let admission = hooks::admit(self.server, &call).map_err(|error| explain(error, row))?;
        // A script cannot wait. It must not use a slot that is changing hands, but it may outrun the disk.
        if admission == Admission::Park {
            if cluster::admit(self.server, &call) != Ok(Admission::Run) {
                return Err(NOT_LOCAL);
            }
            replication::admit(self.server, &call)?;
        }
        Ok(row)
    }

    fn check_slot(&mut self, row: &Row, args: Args<'_>) -> Result<(), Error> {
        if self.program.flags.is_some()
            && !self.declares(ScriptFlag::AllowCrossSlotKeys)
            && let Some(&(index, _)) = row.spec.key_positions(args).first()
            && *self.slot.get_or_insert(args.key(index).slot()) != args.key(index).slot()
        {
            return Err(Error::new("ERR Script attempted to access keys that do not hash to the same slot"));
        }
        Ok(())
    }

    fn serve_others_if_overdue(&mut self) {
        let threshold = self.server.config.scripting.busy_threshold;
        let elapsed = Duration::from_nanos(self.server.clock.latest_ns() - self.started_ns);
        if elapsed < threshold || threshold.is_zero() {
            return;
        }
        let busy = self.server.scripting.busy.get_or_insert_with(|| {
            tracing::warn!("Script {} is still running after {} ms", self.program.name, elapsed.as_millis());
            let (program, command) = (self.program.clone(), self.args.iter().map(Vec::from).collect());
            Busy { program, command, started_ns: self.started_ns, has_written: false, killed: false }
        });
        busy.has_written = self.has_written;
        self.server.serve_while_busy(busy_error(self.program));
    }
}

/// A client that saw these errors would send the script again, though part of it has run.
fn explain(error: Error, row: &Row) -> Error {
    let name = row.name();
    match error.code() {
        "MOVED" | "ASK" => NOT_LOCAL,
        "CROSSSLOT" => format!(
            "ERR Command '{name}' in script attempted to access keys that don't hash to the same slot"
        )
        .into(),
        "TRYAGAIN" => format!(
            "ERR Unable to execute command '{name}' in script because undeclared keys were accessed during \
             rehashing of the slot"
        )
        .into(),
        "CLUSTERDOWN" => Error::new("ERR Script attempted to execute a command while the cluster is down"),
        "MASTERDOWN" => Error::new("ERR Can not execute the command on a stale replica"),
        _ => error,
    }
}
