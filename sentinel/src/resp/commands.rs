//! The commands of a sentinel's RESP port.

use std::ops::RangeInclusive;

use picket_proto::REDIS_VERSION;
use picket_proto::resp::{Protocol, Reply};
use subtle::ConstantTimeEq;

use super::subscriptions::Kind;
use super::{Session, info};
use crate::ballots::PEER_USER;

/// An error is the whole text of the reply.
type Outcome = Result<(), String>;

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
fn lowercase(word: &[u8]) -> String {
    String::from_utf8_lossy(&word[..word.len().min(128)]).to_ascii_lowercase()
}

impl Session {
    pub(super) fn execute(&mut self, args: &[&[u8]], reply: &mut Reply<'_>) {
        let Some((name, args)) = args.split_first() else { return };
        let name = lowercase(name);
        // A web page can make a browser send HTTP here, with commands in the body.
        if name == "post" || name == "host:" {
            self.is_closing = true;
        } else if let Err(error) = self.dispatch(&name, args, reply) {
            self.is_closing |= self.is_stranger;
            reply.error(if self.is_stranger { DENIED } else { &error });
        }
    }

    fn dispatch(&mut self, name: &str, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
        let command = COMMANDS.iter().find(|command| command.name == name);
        let command = command.ok_or_else(|| format!("ERR unknown command '{name}'"))?;
        if !command.arity.contains(&args.len()) {
            return Err(format!("ERR wrong number of arguments for '{name}' command"));
        }
        if !self.is_authenticated && !matches!(name, "auth" | "hello" | "quit") {
            return Err("NOAUTH Authentication required.".into());
        }
        if self.is_only_listening() && !name.ends_with("subscribe") && !matches!(name, "ping" | "quit") {
            return Err(format!(
                "ERR Can't execute '{name}': only (P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET are allowed in this context"
            ));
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

    fn set_name(&mut self, name: &[u8]) -> Outcome {
        if !name.iter().all(u8::is_ascii_graphic) {
            return Err("ERR Client names cannot contain spaces, newlines or special characters.".into());
        }
        self.name = name.to_vec();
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
    let (protocol, mut options) = match args {
        [] => (session.protocol, args),
        [b"2", options @ ..] => (Protocol::Resp2, options),
        [b"3", options @ ..] => (Protocol::Resp3, options),
        _ => return Err("NOPROTO unsupported protocol version".into()),
    };
    let mut new_name = None;
    while let Some((option, values)) = options.split_first() {
        options = match (lowercase(option).as_str(), values) {
            ("auth", [user, password, rest @ ..]) => session.log_in(user, password).map(|()| rest)?,
            ("setname", [name, rest @ ..]) => {
                new_name = Some(name);
                rest
            }
            (option, _) => return Err(format!("ERR Syntax error in HELLO option '{option}'")),
        };
    }
    if !session.is_authenticated {
        return Err(
            "NOAUTH HELLO must be called with the client already authenticated, or with the AUTH option"
                .into(),
        );
    }
    new_name.map_or(Ok(()), |name| session.set_name(name))?;
    session.protocol = protocol;
    reply.set_protocol(protocol);
    reply.map(6);
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").integer(if protocol == Protocol::Resp3 { 3 } else { 2 });
    reply.field("id").integer(session.id);
    reply.field("mode").bulk("sentinel");
    reply.field("modules").array(0);
    Ok(())
}

fn client(session: &mut Session, args: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    match (lowercase(args[0]).as_str(), &args[1..]) {
        ("id", []) => reply.integer(session.id),
        ("getname", []) => reply.bulk_or_null(Some(&session.name).filter(|name| !name.is_empty())),
        ("setname", [name]) => session.set_name(name).map(|()| reply.ok())?,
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
    reply.bulks(session.sentinel.consensus.topology().shards.keys().map(ToString::to_string));
    Ok(())
}

fn subscribe(session: &mut Session, kind: Kind, names: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    session.subscriptions.add(&session.sentinel.hub, kind, names, reply)
}

fn unsubscribe(session: &mut Session, kind: Kind, names: &[&[u8]], reply: &mut Reply<'_>) -> Outcome {
    session.subscriptions.remove(&session.sentinel.hub, kind, names, reply);
    Ok(())
}
