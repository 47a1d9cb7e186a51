//! Access control: who a client is, and what its user may do.
//!
//! `user`, `selector`, `users` and `log` decide; this module applies their decisions to the server.

mod commands;
mod log;
mod selector;
mod storage;
#[cfg(test)]
mod tests;
mod user;
mod users;

use std::collections::BTreeMap;
use std::rc::Rc;

use picket_commands::{Args, Error, excerpt};

pub use commands::{AUTH_COMMANDS, COMMANDS};
pub use storage::{DIRECTIVES, Settings, config_changed, config_lines, start};

use crate::client::{Client, ClientId, listing};
use crate::dispatch::Call;
use crate::info::Info;
use crate::pubsub::Scope;
use crate::server::Server;
use crate::table::{Row, Table};
use log::{Log, Origin, Reason, Refusal};
use selector::Denial;
use user::{Context, User};
use users::Users;

pub struct Acl {
    users: Users,
    log: Log,
}

impl Acl {
    pub fn new(table: &Table) -> Self {
        Acl {
            users: Users::only(User::open_default(&Context { table, all_channels: false })),
            log: Log::default(),
        }
    }

    /// Whether a connection that has not logged in may act as the default user.
    pub fn needs_no_password(&self) -> bool {
        let default = self.users.default_user();
        default.enabled && default.nopass
    }

    /// Whether the password is that user's, and the user may run `INFO`.
    pub fn may_read_info(&self, name: &[u8], password: &[u8], table: &Table) -> bool {
        let user = self.users.get(name).map(|user| &**user);
        let command = picket_commands::OwnedArgs::from_iter([b"info"]);
        let args = command.args(picket_keyspace::Layout::Single);
        User::admits(user, password)
            && user.zip(table.find_original(args)).is_some_and(|(user, row)| user.check(row, args).is_ok())
    }

    pub fn has_user(&self, name: &[u8]) -> bool {
        self.users.get(name).is_some()
    }
}

/// The user that a client acts as. A client with no socket has none, and may do anything.
#[derive(Default)]
pub struct Login {
    user: Option<Rc<User>>,
    /// False if the user may do anything, which spares each command the check.
    is_restricted: bool,
}

impl Login {
    fn of(user: &Rc<User>) -> Self {
        Login { user: Some(user.clone()), is_restricted: user.is_restricted() }
    }

    pub fn name(&self) -> &str {
        self.user.as_ref().map_or("(superuser)", |user| &user.name)
    }
}

fn context(server: &Server) -> Context<'static> {
    Context { table: server.table, all_channels: server.config.acl.all_channels }
}

pub fn log_in(server: &mut Server, id: ClientId, name: &[u8], password: &[u8]) -> Result<(), Error> {
    let user = server.acl.users.get(name);
    if let (true, Some(user)) = (User::admits(user.map(|user| &**user), password), user) {
        let client = &mut server.clients[id];
        (client.login, client.authenticated) = (Login::of(user), true);
        return Ok(());
    }
    record(server, id, Reason::Auth, b"AUTH", name);
    Err(Error::new("WRONGPASS invalid username-password pair or user is disabled."))
}

/// Puts a client where a new connection starts.
pub fn log_out(server: &mut Server, id: ClientId) {
    let client = &mut server.clients[id];
    (client.login, client.authenticated) =
        (Login::of(server.acl.users.default_user()), server.acl.needs_no_password());
}

/// Call right before each command runs, since it also tells the data what that command may read.
#[inline]
pub fn authorize(server: &mut Server, call: &Call<'_>) -> Result<(), Error> {
    server.db.set_may_read_any_key(true);
    if server.clients[call.client].login.is_restricted { authorize_restricted(server, call) } else { Ok(()) }
}

fn authorize_restricted(
    server: &mut Server,
    &Call { client, row, args, .. }: &Call<'_>,
) -> Result<(), Error> {
    let Some(user) = server.clients[client].login.user.clone() else { return Ok(()) };
    let Err(denial) = user.check(row, args) else {
        server.db.set_may_read_any_key(user.may_read_any_key(row, args));
        return Ok(());
    };
    // The name of a key or channel goes to the log alone: a script may have kept it from its caller.
    let (reason, object, error) = match denial {
        Denial::Command => (
            Reason::Command,
            row.name().as_bytes(),
            format!("NOPERM {}", explain(&user, denial, row, args)).into(),
        ),
        Denial::Key(index) => {
            (Reason::Key, &args[index], Error::new("NOPERM No permissions to access a key"))
        }
        Denial::Channel(index) => {
            (Reason::Channel, &args[index], Error::new("NOPERM No permissions to access a channel"))
        }
    };
    record(server, client, reason, object, user.name.as_bytes());
    Err(error)
}

/// Like [`authorize`], but it leaves no trace.
pub fn permits(client: &Client, row: &Row, args: Args<'_>) -> bool {
    client.login.user.as_ref().is_none_or(|user| user.check(row, args).is_ok())
}

fn explain(user: &User, denial: Denial, row: &Row, args: Args<'_>) -> String {
    let deed = match denial {
        Denial::Command => format!("run the '{}' command", row.name()),
        Denial::Key(index) => format!("access the '{}' key", excerpt(&args[index])),
        Denial::Channel(index) => format!("access the '{}' channel", excerpt(&args[index])),
    };
    format!("User {} has no permissions to {deed}", user.name)
}

fn record(server: &mut Server, id: ClientId, reason: Reason, object: &[u8], username: &[u8]) {
    let client = &server.clients[id];
    let origin = match &server.dispatch {
        dispatch if dispatch.in_script => Origin::Script,
        dispatch if client.transaction.is_some() || (dispatch.is_nested() && reason != Reason::Auth) => {
            Origin::Transaction
        }
        _ => Origin::TopLevel,
    };
    let (refusal, client) =
        (Refusal::new(reason, origin, object, username), listing::describe(server, client));
    server.acl.log.record(refusal, client, server.clock.unix_ms(), server.config.acl.log_max_len);
}

/// Changes the users, and holds every client to the result. One is closed if its user is gone, or if it
/// listens to a channel that it no longer may.
fn change_users<T>(server: &mut Server, change: impl FnOnce(&mut Users) -> T) -> T {
    let outcome = change(&mut server.acl.users);
    let users = &server.acl.users;
    let is_current =
        |user: &Rc<User>| users.get(user.name.as_bytes()).is_some_and(|now| Rc::ptr_eq(now, user));
    for id in server.clients.select(|client| !client.login.user.as_ref().is_none_or(is_current)) {
        let client = &server.clients[id];
        let user = server.acl.users.get(client.login.name().as_bytes());
        let may_listen = |user: &&Rc<User>| {
            let allowed = |scope| {
                client
                    .subscriptions
                    .names(scope)
                    .all(|name| user.allows_channel(name, scope == Scope::Pattern))
            };
            [Scope::Channel, Scope::Pattern, Scope::Shard].into_iter().all(allowed)
        };
        if let Some(user) = user.filter(may_listen) {
            server.clients[id].login = Login::of(user);
        } else {
            // The rest of a transaction that it is in the middle of gets no rights at all.
            let nobody = User::blank(client.login.name().to_owned(), &context(server));
            server.clients[id].login = Login::of(&Rc::new(nobody));
            server.close_after_reply(id);
        }
    }
    outcome
}

/// Each user's rules, by name. They hold no password, only hashes.
pub fn export(server: &Server) -> BTreeMap<String, Vec<u8>> {
    server.acl.users.iter().map(|user| (user.name.clone(), user.rules().into_bytes())).collect()
}

/// Replaces one user with what [`export`] gave on some node or, with no rules, removes it.
pub fn import(server: &mut Server, name: &str, rules: Option<&[u8]>) -> Result<(), Error> {
    let Some(rules) = rules else {
        change_users(server, |users| users.remove(name.as_bytes()));
        return Ok(());
    };
    let context = context(server);
    let user =
        User::new(name.as_bytes(), &context)?.with_rules(rules.split(|&byte| byte == b' '), &context)?;
    change_users(server, |users| users.insert(user));
    Ok(())
}

pub fn reset_stats(server: &mut Server) {
    server.acl.log.totals = Default::default();
}

pub fn info_stats(server: &Server, info: &mut Info) {
    for (name, total) in ["auth", "cmd", "key", "channel"].into_iter().zip(server.acl.log.totals) {
        info.field(format_args!("acl_access_denied_{name}"), total);
    }
}
