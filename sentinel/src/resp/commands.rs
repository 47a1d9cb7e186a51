//! The commands of a sentinel's RESP port.

use std::ops::RangeInclusive;

use picket_proto::hello::{self, Hello};
use picket_proto::refusals;
use picket_proto::resp::{Protocol, Reply};
use subtle::ConstantTimeEq;

use super::subscriptions::Kind;
use super::{Session, info, masters, subcommands};
use crate::ballots::PEER_USER;

/// An error is the whole text of the reply.
pub type Outcome = Result<(), String>;

struct Command {
    name: &'static str,
    /// How many arguments may follow the name.
    arity: RangeInclusive<usize>,
    run: fn(&mut Session, &[&[u8]], &mut Reply<'_>) -> Outcome,
}

const ANY: usize = usize::MAX;

const COMMANDS: &[Command] = &[
    Command { name: "auth", arity: 1..=2, run: auth },
    Command { name: "client", arity: 1..=ANY, run: client },
    Command { name: "hello", arity: 0..=ANY, run: hello },
    Command { name: "info", arity: 0..=ANY, run: info },
    Command { name: "ping", arity: 0..=1, run: ping },
    Command {
        name: "psubscribe",
        arity: 1..=ANY,
        run: |s, args, reply| subscribe(s, Kind::Pattern, args, reply),
    },
    Command {
        name: "punsubscribe",
        arity: 0..=ANY,
        run: |s, args, reply| unsubscribe(s, Kind::Pattern, args, reply),
    },
    Command { name: "quit", arity: 0..=ANY, run: quit },
    Command { name: "role", arity: 0..=0, run: role },
    Command { name: "sentinel", arity: 1..=ANY, run: subcommands::run },
    Command {
        name: "subscribe",
        arity: 1..=ANY,
        run: |s, args, reply| subscribe(s, Kind::Channel, args, reply),
    },
    Command {
        name: "unsubscribe",
        arity: 0..=ANY,
        run: |s, args, reply| unsubscribe(s, Kind::Channel, args, reply),
    },
];

const DENIED: &str = "DENIED This sentinel is in protected mode and has no password, so it serves only its own \
    machine. Set 'requirepass', or 'protected-mode no' on a network that you trust.";

/// A client's word, fit for matching and for quoting in an error.
pub fn lowercase(word: &[u8]) -> String {
    refusals::excerpt(word).to_ascii_lowercase()
}

impl Session {
    pub(super) fn execute(&mut self, args: &[&[u8]], reply: &mut Reply<'_>) {
        let Some((name, args)) = args.split_first() else { return };
        let name = lowercase(name);
        // A web page can make a browser send HTTP here, with commands in the body.
        if refusals::is_http(name.as_bytes()) {
            self.is_closing = true;
        } else if let Err(error) = self.dispatch(&name, args, reply) {
            self.is_closing |= self.is_stranger;
            reply.error(if self.is_stranger { DENIED } else { &error });
        }
    }

    fn dispatch(&mut self, name: &str, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
        let command = COMMANDS.iter().find(|command| command.name == name);
        let command =
            command.ok_or_else(|| refusals::unknown_command(name.as_bytes(), args.iter().copied()))?;
        if !command.arity.contains(&args.len()) {
            return Err(refusals::arity(name));
        }
        if !self.is_authenticated && !matches!(name, "auth" | "hello" | "quit") {
            return Err(refusals::NO_AUTH.into());
        }
        if self.is_only_listening() && !name.ends_with("subscribe") && !matches!(name, "ping" | "quit") {
            return Err(refusals::not_while_subscribed(name));
        }
        (command.run)(self, args, reply)
    }

    fn is_only_listening(&self) -> bool {
        self.protocol == Protocol::Resp2 && self.subscriptions.count() > 0
    }

    fn log_in(&mut self, user: &[u8], password: &[u8]) -> Outcome {
        let is_right = match (user, &self.sentinel.config.password) {
            (b"default", Some(expected)) => expected.as_bytes().ct_eq(password).into(),
            (b"default", None) => !self.is_stranger,
            _ => user == PEER_USER.as_bytes() && self.sentinel.security.is_secret(password),
        };
        if !is_right {
            return Err("WRONGPASS invalid username-password pair or user is disabled.".into());
        }
        (self.is_authenticated, self.is_stranger) = (true, false);
        Ok(())
    }
}

fn auth(session: &mut Session, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    match args {
        [user, password] => session.log_in(user, password)?,
        [password] if session.sentinel.config.password.is_some() => session.log_in(b"default", password)?,
        _ => {
            return Err("ERR AUTH <password> called without any password configured for the default user. \
                Are you sure your configuration is correct?"
                .into());
        }
    }
    reply.ok();
    Ok(())
}

fn hello(session: &mut Session, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    let Hello { protocol, login, name } = Hello::parse(args.iter().copied())?;
    if let Some((user, password)) = login {
        session.log_in(user, password)?;
    }
    if !session.is_authenticated {
        return Err(hello::NEEDS_LOGIN.into());
    }
    if let Some(name) = name {
        session.name = name;
    }
    session.protocol = protocol.unwrap_or(session.protocol);
    reply.set_protocol(session.protocol);
    hello::greet(reply, session.id, "sentinel", "sentinel", None);
    Ok(())
}

fn client(session: &mut Session, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    match (lowercase(args[0]).as_str(), &args[1..]) {
        ("id", []) => reply.integer(session.id),
        ("getname", []) => reply.bulk_or_null(Some(&session.name).filter(|name| !name.is_empty())),
        ("setname", [name]) => {
            session.name = refusals::label(name, "Client names")?;
            reply.ok();
        }
        (name, _) => return Err(format!("ERR unknown subcommand or wrong number of arguments for '{name}'")),
    }
    Ok(())
}

fn info(session: &mut Session, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    let wanted: Vec<String> = args.iter().map(|section| lowercase(section)).collect();
    reply.text(info::render(&session.sentinel, &wanted));
    Ok(())
}

fn ping(session: &mut Session, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    match args.first() {
        text if session.is_only_listening() => reply.bulks([b"pong", text.copied().unwrap_or_default()]),
        Some(text) => reply.bulk(text),
        None => reply.simple("PONG"),
    }
    Ok(())
}

fn quit(session: &mut Session, _: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    session.is_closing = true;
    reply.ok();
    Ok(())
}

fn role(session: &mut Session, _: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    reply.array(2);
    reply.bulk("sentinel");
    reply.bulks(masters::describe(&session.sentinel, |_| true).iter().map(|group| &group.master.name));
    Ok(())
}

fn subscribe(session: &mut Session, kind: Kind, names: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    session.subscriptions.add(&session.sentinel.hub, kind, names, reply)
}

fn unsubscribe(session: &mut Session, kind: Kind, names: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    session.subscriptions.remove(&session.sentinel.hub, kind, names, reply);
    Ok(())
}
