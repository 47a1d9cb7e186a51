//! `INFO`, and the other commands that only describe the server.

pub mod sections;

use std::fmt::{Display, Write};

use picket_commands::Flag::*;
use picket_commands::{Args, Category, Error, Reply};

use crate::client::ClientId;
use crate::hooks;
use crate::server::Server;
use crate::table::ServerCommand;

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("info", -1, info)
        .flags(&[Loading, Stale])
        .categories(&[Category::Dangerous])
        .tips(&["nondeterministic_output", "request_policy:all_shards", "response_policy:special"])
        .summary("Gives the node's state and counters, by section."),
    ServerCommand::new("lolwut", -1, lolwut)
        .flags(&[ReadOnly, Fast])
        .summary("Draws a fence and gives the version."),
    ServerCommand::new("module|help", 2, crate::introspection::help)
        .flags(&[Loading, Stale])
        .summary("Lists the subcommands."),
    ServerCommand::new("module|list", 2, list_modules)
        .flags(&[Admin, NoScript])
        .tips(&["nondeterministic_output_order"])
        .summary("Gives an empty list: Picket has no modules."),
    ServerCommand::new("module|load", -3, no_modules)
        .flags(&[Admin, NoScript, NoAsyncLoading])
        .summary("Refused: Picket has no modules."),
    ServerCommand::new("module|loadex", -3, no_modules)
        .flags(&[Admin, NoScript, NoAsyncLoading])
        .summary("Refused: Picket has no modules."),
    ServerCommand::new("module|unload", 3, no_modules)
        .flags(&[Admin, NoScript, NoAsyncLoading])
        .summary("Refused: Picket has no modules."),
    ServerCommand::new("time", 1, time)
        .flags(&[Loading, Stale, Fast])
        .tips(&["nondeterministic_output"])
        .summary("Gives the node's Unix time."),
];

/// The sections in order, and whether plain `INFO` shows them.
const SECTIONS: &[(&str, bool)] = &[
    ("Server", true),
    ("Clients", true),
    ("Memory", true),
    ("Persistence", true),
    ("Stats", true),
    ("Replication", true),
    ("CPU", true),
    ("Modules", true),
    ("Commandstats", false),
    ("Errorstats", true),
    ("Latencystats", false),
    ("Cluster", true),
    ("Keyspace", true),
];

pub type Writer = fn(&Server, &mut Info);

#[derive(Default)]
pub struct Info(String);

impl Info {
    /// Line breaks become spaces, so that no value can forge a field.
    pub fn field(&mut self, name: impl Display, value: impl Display) {
        let start = self.0.len();
        // Writing to a string cannot fail.
        let _ = write!(self.0, "{name}:{value}");
        if self.0[start..].contains(['\r', '\n']) {
            let line = self.0.split_off(start);
            self.0 += &line.replace(['\r', '\n'], " ");
        }
        self.0 += "\r\n";
    }
}

/// The text of the sections that `is_wanted` picks, given each one's name and whether it is a default.
pub fn render(server: &Server, is_wanted: impl Fn(&str, bool) -> bool) -> String {
    let section = |name: &str| {
        let mut info = Info(format!("# {name}\r\n"));
        hooks::INFO
            .iter()
            .filter(|(section, _)| *section == name)
            .for_each(|(_, write)| write(server, &mut info));
        info.0
    };
    let wanted = SECTIONS.iter().filter(|(name, is_default)| is_wanted(name, *is_default));
    wanted.map(|(name, _)| section(name)).collect::<Vec<_>>().join("\r\n")
}

fn info(server: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let asks = |word: &str| (1..args.len()).any(|index| args.is(index, word));
    let (all, defaults) = (asks("all") || asks("everything"), args.len() == 1 || asks("default"));
    reply.text(render(server, |name, is_default| all || (defaults && is_default) || asks(name)));
    Ok(())
}

fn time(server: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let now = if server.dispatch.in_script { server.scripting.start_time } else { server.clock.unix() };
    reply.array(2);
    reply.bulk_integer(now.as_secs());
    reply.bulk_integer(now.subsec_micros());
    Ok(())
}

fn lolwut(_: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let fence = [" /\\ ", "=||=", " || ", "=||="].map(|picket| picket.repeat(12) + "\n").concat();
    reply.text(format!(
        "{fence}Picket {}, answering as Redis ver. {}\n",
        picket_proto::VERSION,
        picket_proto::REDIS_VERSION
    ));
    Ok(())
}

fn list_modules(_: &mut Server, _: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.array(0);
    Ok(())
}

fn no_modules(_: &mut Server, _: ClientId, _: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    Err(Error::new("ERR Picket has no modules; time series and Bloom filters are built in"))
}
