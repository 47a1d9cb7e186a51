//! `MONITOR`.

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Reply};
use picket_proto::words::quote;

use crate::client::{ClientId, Kind, Modes, listing};
use crate::server::Server;
use crate::table::{Row, ServerCommand};

pub const COMMANDS: &[ServerCommand] = &[ServerCommand::new("monitor", 1, monitor)
    .flags(&[Admin, NoScript, Loading, Stale])
    .summary("Streams every command that the node runs.")];

fn monitor(server: &mut Server, id: ClientId, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if !server.dispatch.may_suspend() {
        return Err(Error::new("ERR MONITOR isn't allowed for DENY BLOCKING client"));
    }
    if server.monitors.insert(id) {
        server.clients[id].modes.insert(Modes::MONITOR);
        reply.ok();
    }
    Ok(())
}

#[cold]
pub fn feed(server: &mut Server, id: ClientId, row: &'static Row, args: Args<'_>) {
    let client = &server.clients[id];
    if row.has(Admin) || client.kind == Kind::Internal {
        return;
    }
    let origin =
        if server.dispatch.in_script { "lua".to_owned() } else { listing::addresses(server, client).0 };
    let time = server.clock.unix();
    let words: Vec<String> = super::redacted(row, args).map(quote).collect();
    let line = format!(
        "{}.{:06} [{} {origin}] {}",
        time.as_secs(),
        time.subsec_micros(),
        client.db,
        words.join(" ")
    );
    for monitor in server.monitors.clone() {
        server.send(monitor, |reply| reply.simple(&line));
    }
}
