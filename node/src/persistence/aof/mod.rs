//! The append-only file, as the executor sees it: a buffer that goes to the writer's thread once a turn,
//! and replies that wait for it.

mod log;
mod rewrite;
mod wait;
mod writer;

use std::io;
use std::time::{Duration, Instant};

pub use log::Location;
use log::Log;
use picket_commands::{Effects, Error, Flag};
use picket_proto::resp::encode_command;
use picket_rdb::aof::Stamper;
pub use rewrite::{advance as advance_rewrite, request as request_rewrite};
pub use wait::waitaof;
use writer::{Closing, Job, Mark, Report, Writer};

use super::settings::SyncPolicy;
use super::{in_dir, status};
use crate::client::Gate;
use crate::dispatch::Call;
use crate::hooks;
use crate::info::Info;
use crate::server::Server;

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
/// With this much not yet written, clients' writes wait.
const THROTTLE_BYTES: u64 = 64 << 20;
/// A master's stream cannot wait. With this much not yet written, the AOF is begun afresh.
const MAX_UNWRITTEN_BYTES: u64 = 1 << 30;

const NOT_LOGGED: &str = "UNCERTAIN the write ran, but it may not be in the append-only file";

#[derive(Default)]
pub struct Aof {
    is_on: bool,
    /// `None` while it is off, or waits to be begun afresh.
    session: Option<Session>,
    /// Tells a writer's reports from those of earlier ones.
    sessions: u64,
    closing: Option<Closing>,
    /// Grows with every write. It is the offset of [`Gate::Disk`].
    appended: u64,
    /// Why writes are refused.
    failure: Option<String>,
    rewrites: rewrite::Rewrites,
    waiters: Vec<wait::Waiter>,
}

/// The life of one writer.
struct Session {
    writer: Writer,
    /// False until its first base is stored: up to then, nothing that it writes would be loaded.
    is_listed: bool,
    increment: Increment,
    written: u64,
    synced: Mark,
    /// How much the last sync was asked to cover, and when.
    sync_asked: (u64, Instant),
}

/// The state of the text that goes to one file.
#[derive(Default)]
struct Increment {
    buffer: Vec<u8>,
    selected: Option<usize>,
    stamper: Stamper,
}

impl Increment {
    fn push(&mut self, effects: &Effects) {
        // Messages go to replicas, but there is nobody to hear them when a file is loaded.
        let is_message = |command: &[u8]| {
            let starts =
                |name: &[u8]| command.get(..name.len()).is_some_and(|start| start.eq_ignore_ascii_case(name));
            starts(b"*3\r\n$7\r\npublish\r\n") || starts(b"*3\r\n$8\r\nspublish\r\n")
        };
        let writes = || effects.iter().filter(|effect| !is_message(effect.command));
        let is_transaction = effects.is_compound() && writes().nth(1).is_some();
        if is_transaction {
            encode_command(&mut self.buffer, ["MULTI"]);
        }
        for effect in writes() {
            if self.selected.replace(effect.db) != Some(effect.db) {
                encode_command(&mut self.buffer, ["SELECT", itoa::Buffer::new().format(effect.db)]);
            }
            self.buffer.extend_from_slice(effect.command);
        }
        if is_transaction {
            encode_command(&mut self.buffer, ["EXEC"]);
        }
    }
}

impl Aof {
    pub fn rewrite_buffer_bytes(&self) -> u64 {
        self.rewrites.buffer_bytes()
    }

    pub fn is_on(&self) -> bool {
        self.is_on
    }

    /// The session, if what it writes would be loaded.
    fn listed(&self) -> Option<&Session> {
        self.session.as_ref().filter(|session| self.is_on && session.is_listed)
    }

    pub fn unwritten(&self) -> u64 {
        self.session.as_ref().map_or(0, |session| self.appended - session.written)
    }

    #[inline]
    pub fn is_far_behind(&self) -> bool {
        self.unwritten() > THROTTLE_BYTES
    }

    #[inline]
    pub fn check_writable(&self) -> Result<(), Error> {
        match &self.failure {
            Some(cause) => Err(format!("MISCONF Errors writing to the AOF file: {cause}").into()),
            None => Ok(()),
        }
    }

    fn has_synced(&self, position: u64) -> bool {
        self.listed().is_some_and(|session| session.synced.bytes >= position)
    }
}

pub fn location(server: &Server) -> Location {
    let settings = &server.config.persistence;
    Location { directory: in_dir(server, &settings.aof_directory), prefix: settings.aof_prefix.clone() }
}

#[inline]
pub fn propagate(server: &mut Server, effects: &Effects) {
    let aof = &mut server.persistence.aof;
    if let Some(Session { increment, .. }) = aof.session.as_mut().filter(|_| aof.is_on) {
        let before = increment.buffer.len();
        increment.push(effects);
        aof.appended += (increment.buffer.len() - before) as u64;
    }
}

/// A write is answered once it is in the file. With `always` that means synced, and reads wait too.
#[inline]
pub fn gate_reply(server: &mut Server, call: &Call<'_>, had_effects: bool) {
    let aof = &server.persistence.aof;
    if aof.listed().is_none() || aof.failure.is_some() {
        return;
    }
    let saw_data = [Flag::ReadOnly, Flag::Write, Flag::MayReplicate].iter().any(|flag| call.flags.has(*flag));
    if had_effects || (saw_data && server.config.persistence.sync == SyncPolicy::Always) {
        server.gates.hold(Gate::Disk, aof.appended);
    }
}

pub fn end_turn(server: &mut Server) {
    flush_if_needed(server);
    rewrite::start_if_due(server);
    wait::answer_satisfied(server);
}

fn flush_if_needed(server: &mut Server) {
    if !server.persistence.aof.session.as_ref().is_none_or(|session| session.increment.buffer.is_empty()) {
        flush(server);
    }
}

/// Hands the buffer to the writer, ended by the replication position that it leads to.
fn flush(server: &mut Server) {
    let position = hooks::replication_position(server);
    let aof = &mut server.persistence.aof;
    let Some(Session { writer, increment, .. }) = aof.session.as_mut().filter(|_| aof.is_on) else { return };
    let next = Vec::with_capacity(increment.buffer.len().min(64 << 10));
    let mut bytes = std::mem::replace(&mut increment.buffer, next);
    let unstamped = bytes.len();
    if unstamped > 0 || position.is_some() {
        increment.stamper.stamp(position, &mut bytes);
        aof.appended += (bytes.len() - unstamped) as u64;
    }
    let mark =
        Mark { bytes: aof.appended, replication_offset: position.map_or(0, |position| position.offset) };
    writer.send(Job::Append { bytes, mark, sync: server.config.persistence.sync == SyncPolicy::Always });
}

/// Asks for a sync of all that was handed to the writer, unless one is under way for it.
fn sync(server: &mut Server) {
    let aof = &mut server.persistence.aof;
    if let Some(session) = &mut aof.session
        && session.sync_asked.0.max(session.synced.bytes) < aof.appended
    {
        session.writer.send(Job::Sync);
        session.sync_asked = (aof.appended - session.increment.buffer.len() as u64, server.clock.now());
    }
}

pub fn tick(server: &mut Server) {
    let (aof, settings) = (&server.persistence.aof, &server.config.persistence);
    let is_due = aof
        .session
        .as_ref()
        .is_some_and(|session| server.clock.now() - session.sync_asked.1 >= SYNC_INTERVAL);
    let is_suspended =
        settings.no_sync_on_rewrite && (aof.rewrites.is_active() || server.persistence.saves.is_running());
    if aof.unwritten() > MAX_UNWRITTEN_BYTES {
        give_up(server, &io::Error::other("the disk has fallen too far behind"));
    } else if is_due && settings.sync != SyncPolicy::Never && !is_suspended {
        sync(server);
    }
    rewrite::schedule_if_grown(server);
}

fn open_session(server: &mut Server, is_listed: bool) -> io::Result<()> {
    let (location, executor) = (location(server), server.handle());
    let replication_offset = hooks::replication_position(server).map_or(0, |position| position.offset);
    let aof = &mut server.persistence.aof;
    aof.sessions += 1;
    // Whatever came before counts as unsynced until this writer says otherwise.
    aof.appended += 1;
    let (number, start) = (aof.sessions, Mark { bytes: aof.appended, replication_offset });
    let open = move || if is_listed { Log::resume(location) } else { Log::restart(location) };
    let writer = Writer::spawn(open, start, move |report| {
        executor.run(move |server| on_report(server, number, report))
    })?;
    let (increment, synced, sync_asked) = (Increment::default(), Mark::default(), (0, server.clock.now()));
    aof.session = Some(Session { writer, is_listed, increment, written: start.bytes, synced, sync_asked });
    server.open_gate(Gate::Disk, start.bytes);
    Ok(())
}

/// The writer completes what it was given, if it can, and its replies are released when it says so.
fn close_session(server: &mut Server) {
    rewrite::cancel(server);
    let aof = &mut server.persistence.aof;
    if let Some(Session { writer, increment, synced, .. }) = aof.session.take() {
        writer.send(Job::Append {
            bytes: increment.buffer,
            mark: Mark { bytes: aof.appended, ..synced },
            sync: true,
        });
        aof.closing = Some(writer.close());
    }
    server.wake_parked();
}

fn on_report(server: &mut Server, number: u64, report: Report) {
    let aof = &mut server.persistence.aof;
    let Some(session) = aof.session.as_mut().filter(|_| aof.sessions == number) else {
        return match report {
            _ if aof.sessions != number => {}
            Report::Synced(mark) => server.open_gate(Gate::Disk, mark.bytes),
            Report::Broken(_) => server.fail_gate(Gate::Disk, u64::MAX, NOT_LOGGED),
            _ => {}
        };
    };
    let mark = match report {
        Report::Written(mark) => mark,
        Report::Synced(mark) => {
            session.synced = std::cmp::max_by_key(session.synced, mark, |mark| mark.bytes);
            return note_written(server, mark);
        }
        Report::Installed(outcome) => return rewrite::end(server, outcome),
        Report::WriteFailed(error) => return refuse_writes(server, &error),
        Report::Broken(error) => return give_up(server, &error),
    };
    note_written(server, mark);
}

fn note_written(server: &mut Server, mark: Mark) {
    let aof = &mut server.persistence.aof;
    let was_throttled = aof.is_far_behind();
    let Some(session) = &mut aof.session else { return };
    session.written = session.written.max(mark.bytes);
    if session.is_listed && session.written == aof.appended && aof.failure.take().is_some() {
        tracing::info!("The AOF can be written again");
    }
    if was_throttled {
        server.wake_parked();
    }
    server.open_gate(Gate::Disk, mark.bytes);
}

fn refuse_writes(server: &mut Server, error: &io::Error) {
    if server.persistence.aof.failure.replace(error.to_string()).is_none() {
        tracing::error!("Cannot write the AOF, so writes are refused: {error}");
    }
    server.fail_gate(Gate::Disk, u64::MAX, NOT_LOGGED);
    server.wake_parked();
}

/// Leaves the files as they are. A new AOF is then written from memory.
fn give_up(server: &mut Server, error: &io::Error) {
    if server.persistence.aof.is_on {
        refuse_writes(server, error);
    }
    server.persistence.aof.rewrites.note_failure(server.clock.now());
    close_session(server);
}

fn set_on(server: &mut Server, is_on: bool) {
    server.persistence.aof.is_on = is_on;
    if !is_on {
        server.persistence.aof.failure = None;
    }
    hooks::refresh_effects(server);
}

/// Ends the present AOF and, with `appendonly yes`, begins one from the data as it will be at the end of this turn.
pub fn restart(server: &mut Server) {
    close_session(server);
    set_on(server, server.config.persistence.append_only);
}

/// Goes on with the files that were just loaded, which hold `size` bytes.
pub fn resume(server: &mut Server, size: u64) -> io::Result<()> {
    set_on(server, true);
    open_session(server, true)?;
    let aof = &mut server.persistence.aof;
    aof.rewrites.set_size(size, aof.appended);
    Ok(())
}

/// Writes a new AOF from memory with nothing else in between, and goes on with it.
pub fn create(server: &mut Server) -> io::Result<()> {
    set_on(server, true);
    finish(server, true)
}

/// Returns once the files hold all the data and are synced. Without `may_rewrite` that can fail more easily.
pub fn finish(server: &mut Server, may_rewrite: bool) -> io::Result<()> {
    if !server.persistence.aof.is_on {
        return wait_for_writer(server).or(Ok(()));
    }
    let was_listed = server.persistence.aof.listed().is_some();
    flush(server);
    let mut size = server.persistence.aof.rewrites.size(server.persistence.aof.appended);
    let closed = wait_for_writer(server);
    if !was_listed || closed.is_err() {
        let rewritten =
            if may_rewrite { rewrite::now(server) } else { Err(io::Error::other("it needs a rewrite")) };
        size = rewritten.inspect_err(|error| give_up(server, error))?;
    }
    server.persistence.aof.failure = None;
    resume(server, size)
}

fn wait_for_writer(server: &mut Server) -> io::Result<()> {
    close_session(server);
    server.persistence.aof.closing.take().map_or(Ok(()), Closing::wait)
}

/// The point in the AOF that the writes so far lead to.
pub fn log_position(server: &Server) -> u64 {
    server.persistence.aof.appended
}

/// Whether the AOF is synced up to a [`log_position`], or off. If not, it starts a sync, whose end wakes
/// the executor.
pub fn sync_up_to(server: &mut Server, position: u64) -> bool {
    let is_done = !server.persistence.aof.is_on || server.persistence.aof.has_synced(position);
    if !is_done {
        flush_if_needed(server);
        sync(server);
    }
    is_done
}

/// The replication offset up to which this node's data is synced to its AOF.
pub fn synced_offset(server: &Server) -> Option<u64> {
    let synced = server.persistence.aof.listed()?.synced;
    // The stream also advances by what is not logged, such as pings.
    let has_everything = synced.bytes == server.persistence.aof.appended;
    let present = hooks::replication_position(server).filter(|_| has_everything);
    Some(present.map_or(synced.replication_offset, |position| position.offset))
}

pub fn info(server: &Server, info: &mut Info) {
    let aof = &server.persistence.aof;
    info.field("aof_enabled", u8::from(aof.is_on));
    rewrite::info(server, info);
    info.field("aof_last_write_status", status(aof.failure.is_none()));
    if aof.is_on {
        info.field("aof_buffer_length", aof.unwritten());
    }
}
