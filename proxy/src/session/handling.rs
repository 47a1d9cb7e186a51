//! The commands that need more of the proxy than routing, and running those that go alone.

use std::io;

use picket_proto::refusals;

use super::subscriptions::Scope;
use super::{Outcome, Session};
use crate::merge::Policy;
use crate::table::{Args, Command, Reach};

/// Decided once for each command, when the table is learnt.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Handling {
    Forward,
    /// Forwarded, and its script is remembered.
    Eval,
    /// Goes where its channel's slot is, as the subscribers through a proxy do, so that it can count them.
    Publish,
    Scan,
    Ping,
    Multi,
    Exec,
    Discard,
    Blocking,
    FanOut,
    Subscribe(Scope),
    Unsubscribe(Scope),
    /// Answered by the proxy, or with its help.
    Local,
    /// It would change or take over a link, or is about one node.
    Refused,
}

impl Handling {
    pub fn of(command: &Command) -> Self {
        let name = command.name.as_str();
        match (name, name.split('|').next().unwrap_or_default()) {
            ("eval" | "eval_ro", _) => Self::Eval,
            ("publish", _) => Self::Publish,
            ("scan", _) => Self::Scan,
            ("ping", _) => Self::Ping,
            ("multi", _) => Self::Multi,
            ("exec", _) => Self::Exec,
            ("discard", _) => Self::Discard,
            ("subscribe", _) => Self::Subscribe(Scope::Channel),
            ("psubscribe", _) => Self::Subscribe(Scope::Pattern),
            ("ssubscribe", _) => Self::Subscribe(Scope::Shard),
            ("unsubscribe", _) => Self::Unsubscribe(Scope::Channel),
            ("punsubscribe", _) => Self::Unsubscribe(Scope::Pattern),
            ("sunsubscribe", _) => Self::Unsubscribe(Scope::Shard),
            _ if name.ends_with("|help") => Self::Forward,
            (
                "auth" | "hello" | "info" | "quit" | "readonly" | "readwrite" | "reset" | "role" | "select",
                _,
            )
            | ("unwatch" | "wait" | "waitaof" | "watch", _)
            | (_, "client") => Self::Local,
            ("function|kill" | "randomkey", _) | (_, "pubsub") => Self::FanOut,
            // Users and libraries are the same on every node, and a change to one reaches all.
            ("echo" | "config|get", _) | (_, "acl" | "command" | "function") => Self::Forward,
            ("script|debug", _) | (_, "cluster" | "clusterscan" | "proxy") => Self::Refused,
            _ if command.has_flag("blocking") => Self::Blocking,
            _ if command.policy == Policy::Special && !name.starts_with("ts.") => Self::Refused,
            _ if matches!(command.reach, Reach::AllShards | Reach::AllNodes) => Self::FanOut,
            _ if command.has_flag("admin") || command.group_is_connection => Self::Refused,
            _ => Self::Forward,
        }
    }
}

pub fn refusal(command: &Command) -> String {
    if command.name.starts_with("cluster") {
        return "ERR This instance has cluster support disabled".to_owned();
    }
    format!("ERR '{}' is not available through the proxy; send it to a node", command.name)
}

impl Session {
    pub(super) async fn run_alone(&mut self, args: Args<'_>) -> io::Result<()> {
        let outcome = match self.table.clone() {
            None => self.run_as_stranger(args).await,
            Some(table) => match table.find(args) {
                Ok(command) if command.handling == super::Handling::Blocking => {
                    return self.block(command, args).await;
                }
                Ok(command) if command.name.starts_with("wait") => return self.wait_for_copies(args).await,
                Ok(command) => self.run_command(command, args).await,
                Err(error) => Err(error),
            },
        };
        if let Err(error) = outcome {
            self.reply().error(error);
        }
        self.describe();
        Ok(())
    }

    async fn run_as_stranger(&mut self, args: Args<'_>) -> Outcome {
        if refusals::is_http(args.at(0)) {
            self.is_closing = true;
            return Ok(());
        }
        match refusals::excerpt(args.at(0)).to_ascii_lowercase().as_str() {
            name @ ("auth" | "hello" | "quit" | "reset") => self.run_local(name, args).await,
            _ => {
                self.enter().await?;
                self.wire.put_back(args);
                Ok(())
            }
        }
    }

    async fn run_command(&mut self, command: &Command, args: Args<'_>) -> Outcome {
        match command.handling {
            Handling::Exec => self.exec_watched().await,
            Handling::FanOut => self.fan_out(command, args).await,
            Handling::Subscribe(scope) => self.subscribe(scope, args).await,
            Handling::Unsubscribe(scope) => {
                self.unsubscribe(scope, args);
                Ok(())
            }
            _ => self.run_local(&command.name, args).await,
        }
    }

    async fn run_local(&mut self, name: &str, args: Args<'_>) -> Outcome {
        match name {
            "auth" => return self.auth(args).await,
            "hello" => return self.hello(args).await,
            "info" => return self.info(args).await,
            "select" => return self.select(args).await,
            "discard" | "unwatch" => self.release_watch(),
            "watch" => return self.watch(args).await,
            "quit" => self.is_closing = true,
            "readonly" | "readwrite" => self.reads_replicas = name == "readonly",
            "reset" => {
                self.reset();
                return Ok(());
            }
            "role" => {
                // No replica follows the proxy, so it has sent no stream.
                self.reply().raw(b"*3\r\n$6\r\nmaster\r\n:0\r\n*0\r\n");
                return Ok(());
            }
            _ => return self.client_command(name.strip_prefix("client|").unwrap_or(name), args).await,
        }
        self.reply().ok();
        Ok(())
    }
}
