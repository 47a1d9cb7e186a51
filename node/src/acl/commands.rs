//! `AUTH` and `ACL`.

use picket_commands::Flag::*;
use picket_commands::{Args, Category, Error, Flag, OwnedArgs, Reply, excerpt};

use super::log::{Origin, Reason};
use super::selector::Selector;
use super::user::{DEFAULT_USER, User};
use super::{change_users, context, explain, log_in, storage};
use crate::client::ClientId;
use crate::cluster::shared;
use crate::introspection::{self, bad_subcommand};
use crate::server::Server;
use crate::table::ServerCommand;

const ADMIN: &[Flag] = &[Admin, NoScript, Loading, Stale];
const SECRET: &[Flag] = &[Admin, NoScript, Loading, Stale, Sensitive];
const OPEN: &[Flag] = &[NoScript, Loading, Stale];
const ALL_NODES: &[&str] = &["request_policy:all_nodes", "response_policy:all_succeeded"];

pub const AUTH_COMMANDS: &[ServerCommand] = &[ServerCommand::new("auth", -2, auth)
    .flags(&[NoScript, Loading, Stale, Fast, NoAuth, AllowBusy, Sensitive])
    .summary("Logs in, as the default user unless one is named.")];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("acl|cat", -2, cat)
        .flags(OPEN)
        .summary("Lists the categories, or the commands in one."),
    ServerCommand::new("acl|deluser", -3, |s, id, args, reply| shared::users(s, id, args, reply, deluser))
        .flags(SECRET)
        .tips(ALL_NODES)
        .summary("Removes users and closes their connections."),
    ServerCommand::new("acl|dryrun", -4, dryrun)
        .flags(SECRET)
        .summary("Tells whether a user may run a command."),
    ServerCommand::new("acl|genpass", -2, genpass).flags(OPEN).summary("Gives a random password."),
    ServerCommand::new("acl|getuser", 3, getuser).flags(SECRET).summary("Describes a user."),
    ServerCommand::new("acl|help", 2, introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("acl|list", 2, list).flags(ADMIN).summary("Gives every user's rules."),
    ServerCommand::new("acl|load", 2, |s, id, args, reply| shared::users(s, id, args, reply, load))
        .flags(ADMIN)
        .summary("Replaces the users with those in the ACL file."),
    ServerCommand::new("acl|log", -2, log)
        .flags(ADMIN)
        .summary("Gives the latest refusals, or forgets them."),
    ServerCommand::new("acl|save", 2, save)
        .flags(ADMIN)
        .tips(ALL_NODES)
        .summary("Writes the users to the ACL file."),
    ServerCommand::new("acl|setuser", -3, |s, id, args, reply| shared::users(s, id, args, reply, setuser))
        .flags(SECRET)
        .tips(ALL_NODES)
        .summary("Creates a user or applies rules to one: all of them, or none."),
    ServerCommand::new("acl|users", 2, users).flags(ADMIN).summary("Lists the users' names."),
    ServerCommand::new("acl|whoami", 2, whoami)
        .flags(OPEN)
        .summary("Gives the name of this connection's user."),
];

fn auth(server: &mut Server, id: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match args.len() {
        2 if server.acl.users.default_user().nopass => {
            return Err(Error::new(
                "ERR AUTH <password> called without any password configured for the default user. Are you sure \
                 your configuration is correct?",
            ));
        }
        2 => log_in(server, id, DEFAULT_USER.as_bytes(), &args[1])?,
        3 => log_in(server, id, &args[1], &args[2])?,
        _ => return Err(Error::SYNTAX),
    }
    reply.ok();
    Ok(())
}

fn whoami(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulk(server.clients[id].login.name());
    Ok(())
}

fn users(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulks(server.acl.users.iter().map(|user| &user.name));
    Ok(())
}

fn list(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.bulks(server.acl.users.iter().map(User::to_string));
    Ok(())
}

fn setuser(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let context = context(server);
    let user = server
        .acl
        .users
        .get(&args[2])
        .map_or_else(|| User::new(&args[2], &context), |user| Ok(User::clone(user)))?;
    let user = user.with_rules(args.rest(3), &context)?;
    change_users(server, |users| users.insert(user));
    reply.ok();
    Ok(())
}

fn deluser(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.rest(2).any(|name| name == DEFAULT_USER.as_bytes()) {
        return Err(Error::new("ERR The 'default' user cannot be removed"));
    }
    reply.integer(change_users(server, |users| args.rest(2).filter(|name| users.remove(name)).count()));
    Ok(())
}

fn getuser(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let Some(user) = server.acl.users.get(&args[2]) else {
        reply.null();
        return Ok(());
    };
    reply.map(6);
    reply.field("flags").set(1 + usize::from(user.nopass));
    reply.bulk(if user.enabled { "on" } else { "off" });
    if user.nopass {
        reply.bulk("nopass");
    }
    reply.field("passwords").bulks(user.password_hashes());
    describe(&user.root, reply);
    reply.field("selectors").array(user.selectors.len());
    for selector in &user.selectors {
        reply.map(3);
        describe(selector, reply);
    }
    Ok(())
}

fn describe(selector: &Selector, reply: &mut Reply<'_>) {
    reply.field("commands").bulk(selector.describe_commands());
    reply.field("keys").bulk(selector.describe_keys());
    reply.field("channels").bulk(selector.describe_channels());
}

fn cat(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match args.len() {
        2 => reply.bulks(Category::ALL.iter().map(|category| category.name())),
        3 => {
            let category = Category::named(&args[2])
                .ok_or_else(|| format!("ERR Unknown category '{}'", excerpt(&args[2])))?;
            let members = server.table.rows().iter().filter(|row| row.categories.has(category));
            reply.bulks(Vec::from_iter(members.map(|row| row.name())));
        }
        _ => return Err(bad_subcommand(args)),
    }
    Ok(())
}

fn dryrun(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let user = server
        .acl
        .users
        .get(&args[2])
        .ok_or_else(|| format!("ERR User '{}' not found", excerpt(&args[2])))?;
    let command = OwnedArgs::from_iter(args.rest(3));
    let command = command.args(args.layout());
    let row = server.table.find(command).filter(|row| row.subcommands.is_empty() || command.len() == 1);
    let row = row.ok_or_else(|| format!("ERR Command '{}' not found", excerpt(&command[0])))?;
    if !row.spec.accepts(command.len()) {
        return Err(Error::arity(row.name()));
    }
    match user.check(row, command) {
        Ok(()) => reply.ok(),
        Err(denial) => reply.bulk(explain(user, denial, row, command)),
    }
    Ok(())
}

fn genpass(_: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let bits = match args.len() {
        2 => 256,
        3 => args.integer(2)?,
        _ => return Err(bad_subcommand(args)),
    };
    if !(1..=4096).contains(&bits) {
        return Err(Error::new(
            "ERR ACL GENPASS argument must be the number of bits for the output password, a positive number up to 4096",
        ));
    }
    // `rand`'s thread generator is a cryptographic one, seeded by the system.
    reply.bulk(&hex::encode(rand::random::<[u8; 512]>())[..(bits as usize).div_ceil(4)]);
    Ok(())
}

fn log(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let entries = &mut server.acl.log.entries;
    let count = match args.len() {
        2 => 10,
        3 if args.is(2, "reset") => {
            entries.clear();
            reply.ok();
            return Ok(());
        }
        3 => args.integer(2)?.max(0) as usize,
        _ => return Err(bad_subcommand(args)),
    };
    reply.array(count.min(entries.len()));
    for entry in entries.iter().take(count) {
        reply.map(10);
        reply.field("count").integer(entry.count);
        reply.field("reason").bulk(match entry.refusal.reason {
            Reason::Auth => "auth",
            Reason::Command => "command",
            Reason::Key => "key",
            Reason::Channel => "channel",
        });
        reply.field("context").bulk(match entry.refusal.origin {
            Origin::TopLevel => "toplevel",
            Origin::Transaction => "multi",
            Origin::Script => "lua",
        });
        reply.field("object").bulk(&entry.refusal.object);
        reply.field("username").bulk(&entry.refusal.username);
        reply
            .field("age-seconds")
            .double(server.clock.unix_ms().saturating_sub(entry.updated_ms) as f64 / 1000.0);
        reply.field("client-info").bulk(&entry.client);
        reply.field("entry-id").integer(entry.id);
        reply.field("timestamp-created").integer(entry.created_ms);
        reply.field("timestamp-last-updated").integer(entry.updated_ms);
    }
    Ok(())
}

fn file(server: &Server) -> Result<&str, Error> {
    server.config.acl.file.as_deref().ok_or(Error::new(
        "ERR This instance is not configured to use an ACL file. You may want to specify users via the ACL SETUSER \
         command and then issue a CONFIG REWRITE (assuming you have a configuration file set) in order to store \
         users in the configuration.",
    ))
}

fn load(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let loaded = storage::read_file(server, file(server)?).map_err(|cause| {
        format!("ERR {cause}. WARNING: ACL errors detected, no change to the previously active ACL rules was performed")
    })?;
    change_users(server, |users| *users = loaded);
    reply.ok();
    Ok(())
}

fn save(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    storage::write_file(server, file(server)?)
        .map_err(|cause| format!("ERR There was an error trying to save the ACLs: {cause}"))?;
    reply.ok();
    Ok(())
}
