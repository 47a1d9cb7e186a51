//! `MULTI`, `EXEC` and `WATCH`.

use std::collections::BTreeSet;

use foldhash::HashMap;
use picket_commands::Change;
use picket_commands::Flag::*;
use picket_commands::{Args, Db, Error, Flags, KeyFlag, Keys, OwnedArgs, Reply};

use crate::client::ClientId;
use crate::dispatch::Call;
use crate::hooks;
use crate::server::Server;
use crate::table::{Row, ServerCommand};

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("discard", 1, discard_command)
        .flags(&[NoScript, Loading, Stale, Fast, AllowBusy, Unqueued])
        .summary("Drops the queued commands."),
    ServerCommand::new("exec", 1, exec)
        .flags(&[NoScript, Loading, Stale, SkipSlowlog, Unqueued])
        .summary("Runs the queued commands as one, unless a watched key has changed."),
    ServerCommand::new("multi", 1, multi)
        .flags(&[NoScript, Loading, Stale, Fast, AllowBusy, NoMulti])
        .summary("Starts to queue commands for `EXEC`."),
    ServerCommand::new("unwatch", 1, unwatch)
        .flags(&[NoScript, Loading, Stale, Fast, AllowBusy])
        .summary("Stops watching keys."),
    ServerCommand::new("watch", -2, watch)
        .flags(&[NoScript, Loading, Stale, Fast, AllowBusy, NoMulti])
        .keys(&[Keys::from(1, &[KeyFlag::RO])])
        .summary("Has the next `EXEC` fail if any of these keys changes."),
];

#[derive(Default)]
pub struct Transaction {
    pub commands: Vec<(&'static Row, OwnedArgs)>,
    pub bytes: usize,
    /// The flags that any queued command has.
    any_flags: Flags,
    /// The flags that some queued command lacks, of those that allow something.
    lacking: Flags,
    /// A command was refused, so `EXEC` will be too.
    aborted: bool,
}

impl Transaction {
    /// `EXEC` is admitted as the most demanding of its commands.
    pub fn flags_with(&self, exec: Flags) -> Flags {
        let demands = [Write, ReadOnly, DenyOom, MayReplicate, NoAsyncLoading];
        let flags = demands.into_iter().filter(|flag| self.any_flags.has(*flag)).fold(exec, Flags::with);
        self.lacking.iter().fold(flags, Flags::without)
    }
}

/// The keys that one client watches, each with whether it existed then.
#[derive(Default)]
pub struct Watches {
    keys: HashMap<(usize, Box<[u8]>), bool>,
    bytes: usize,
    pub touched: bool,
}

impl Watches {
    pub fn count(&self) -> usize {
        self.keys.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }
}

/// Who watches each name, in which database, and whether the key existed then.
#[derive(Default)]
pub struct Watchers(HashMap<Box<[u8]>, KeyWatchers>);

type KeyWatchers = BTreeSet<(usize, ClientId, bool)>;

impl Watchers {
    #[inline]
    pub fn any(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn key_count(&self) -> usize {
        self.0.len()
    }
}

fn exists(data: &mut Db, db: usize, key: &[u8]) -> bool {
    data.in_db(db, |data| data.peek(data.key(key)).is_some())
}

/// Fails the transactions that watch what has changed. A key that was absent and still is has not changed.
pub fn touch(server: &mut Server, change: Change<'_>) {
    let Server { watchers, clients, db: data, .. } = server;
    let mut check = |key: &[u8], watchers: &KeyWatchers, affects: &dyn Fn(usize) -> bool| {
        for &(db, id, existed) in watchers.iter().filter(|(db, ..)| affects(*db)) {
            clients[id].watches.touched |= existed || exists(data, db, key);
        }
    };
    match change {
        Change::Key { db, key, .. } => {
            if let Some(watchers) = watchers.0.get(key.bytes()) {
                check(key.bytes(), watchers, &|watched| watched == db);
            }
        }
        Change::Flush(db) => watchers
            .0
            .iter()
            .for_each(|(key, all)| check(key, all, &|watched| db.is_none_or(|db| db == watched))),
        Change::Swap(one, other) => {
            watchers.0.iter().for_each(|(key, all)| check(key, all, &|db| db == one || db == other))
        }
    }
}

pub fn queue(server: &mut Server, call: &Call<'_>, reply: &mut Reply<'_>) {
    let client = &mut server.clients[call.client];
    if let Some(queued) = client.transaction.as_mut().filter(|queued| !queued.aborted) {
        let args = call.args.to_owned();
        queued.bytes += size_of::<(&Row, OwnedArgs)>() + args.heap_bytes();
        queued.commands.push((call.row, args));
        queued.any_flags = queued.any_flags.union(call.flags);
        queued.lacking = [Loading, Stale]
            .into_iter()
            .filter(|flag| !call.flags.has(*flag))
            .fold(queued.lacking, Flags::with);
        if queued.bytes > server.config.clients.query_buffer_limit && !client.must_obey() {
            return server.close_for_input(call.client);
        }
    }
    reply.raw(b"+QUEUED\r\n");
}

/// A refused command spoils the open transaction, and a refused `EXEC` ends it. Gives the error to answer.
pub fn abort(server: &mut Server, id: ClientId, row: Option<&Row>, error: &Error) -> Error {
    if let Some(queued) = &mut server.clients[id].transaction {
        queued.aborted = true;
    }
    if row.is_none_or(|row| row.name() != "exec") {
        return error.clone();
    }
    discard(server, id);
    match error.code() {
        // Cluster clients must see these as they are, in order to send the transaction elsewhere.
        "MOVED" | "ASK" | "TRYAGAIN" | "CROSSSLOT" | "CLUSTERDOWN" | "REDIRECT" => error.clone(),
        "ERR" => format!(
            "EXECABORT Transaction discarded because of: {}",
            &error.text()["ERR".len()..].trim_start()
        )
        .into(),
        _ => format!("EXECABORT Transaction discarded because of: {error}").into(),
    }
}

pub fn discard(server: &mut Server, id: ClientId) {
    server.clients[id].transaction = None;
    stop_watching(server, id);
}

/// Returns whether every watched key is as it was. One may have expired without being deleted yet.
fn stop_watching(server: &mut Server, id: ClientId) -> bool {
    let watches = std::mem::take(&mut server.clients[id].watches);
    let mut unchanged = !watches.touched;
    for ((db, key), existed) in watches.keys {
        unchanged &= existed == exists(&mut server.db, db, &key);
        if let Some(watchers) = server.watchers.0.get_mut(&key) {
            watchers.remove(&(db, id, existed));
            if watchers.is_empty() {
                server.watchers.0.remove(&key);
            }
        }
    }
    unchanged
}

fn multi(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    server.clients[id].transaction = Some(Box::default());
    reply.ok();
    Ok(())
}

fn discard_command(
    server: &mut Server,
    id: ClientId,
    _: Args<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if server.clients[id].transaction.is_none() {
        return Err(Error::new("ERR DISCARD without MULTI"));
    }
    discard(server, id);
    reply.ok();
    Ok(())
}

fn exec(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let queued = server.clients[id].transaction.take().ok_or(Error::new("ERR EXEC without MULTI"))?;
    let unchanged = stop_watching(server, id);
    if queued.aborted {
        return Err(Error::new(picket_proto::refusals::EXEC_ABORTED));
    }
    if !unchanged {
        reply.null_array();
        return Ok(());
    }
    let (layout, exec_row) = (server.db.layout(), server.clients[id].last_command);
    reply.array(queued.commands.len());
    for &(row, ref args) in &queued.commands {
        let call = Call { client: id, row, args: args.args(layout), flags: row.spec.flags };
        // The user's rights may have changed since the command was queued.
        match hooks::authorize(server, &call) {
            Ok(()) => drop(server.call(id, row, call.args, reply)),
            Err(error) => server.refuse(Some(row), &error, reply),
        }
    }
    server.clients[id].last_command = exec_row;
    Ok(())
}

fn watch(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let client = &mut server.clients[id];
    for key in args.rest(1) {
        if let std::collections::hash_map::Entry::Vacant(entry) =
            client.watches.keys.entry((client.db, key.into()))
        {
            let existed = *entry.insert(exists(&mut server.db, client.db, key));
            client.watches.bytes += 2 * key.len() + 128;
            server.watchers.0.entry(key.into()).or_default().insert((client.db, id, existed));
        }
    }
    server.refresh_journaling();
    reply.ok();
    Ok(())
}

fn unwatch(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    stop_watching(server, id);
    reply.ok();
    Ok(())
}
