//! The parts of `DEBUG` that belong to no feature. Features add their own `debug|...` rows.

use std::time::Duration;

use picket_commands::Flag::*;
use picket_commands::{Args, Error, Flag, Reply, excerpt};

use crate::client::ClientId;
use crate::server::Server;
use crate::table::ServerCommand;

pub const FLAGS: &[Flag] = &[Admin, NoScript, Loading, Stale, Protected];

pub const COMMANDS: &[ServerCommand] = &[
    ServerCommand::new("debug|error", 3, error).flags(FLAGS).summary("Answers with the given error."),
    ServerCommand::new("debug|help", 2, crate::introspection::help)
        .flags(FLAGS)
        .summary("Lists the subcommands."),
    ServerCommand::new("debug|log", 3, log).flags(FLAGS).summary("Writes a line to the log."),
    ServerCommand::new("debug|protocol", 3, protocol)
        .flags(FLAGS)
        .summary("Answers with a sample of one kind of reply."),
    ServerCommand::new("debug|sleep", 3, sleep).flags(FLAGS).summary("Stops the executor for some seconds."),
];

fn error(_: &mut Server, _: ClientId, args: Args<'_>, _: &mut Reply<'_>) -> Result<(), Error> {
    Err(excerpt(&args[2]).into_owned().into())
}

fn log(_: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    tracing::info!("DEBUG LOG: {}", excerpt(&args[2]));
    reply.ok();
    Ok(())
}

fn sleep(_: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    std::thread::sleep(Duration::try_from_secs_f64(args.float(2)?).map_err(|_| Error::NOT_FLOAT)?);
    reply.ok();
    Ok(())
}

/// The samples are those that client libraries' own tests expect.
fn protocol(_: &mut Server, _: ClientId, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    match excerpt(&args[2]).to_ascii_lowercase().as_str() {
        "string" => reply.bulk("Hello World"),
        "integer" => reply.integer(12345),
        "double" => reply.double_text("3.141"),
        "bignum" => reply.big_number("1234567999999999999999999999999999999"),
        "null" => reply.null(),
        "true" => reply.boolean(true),
        "false" => reply.boolean(false),
        "verbatim" => reply.text("This is a verbatim\nstring"),
        kind @ ("array" | "set") => {
            if kind == "set" {
                reply.set(3)
            } else {
                reply.array(3)
            }
            (0..3).for_each(|number| reply.integer(number));
        }
        "map" => {
            reply.map(3);
            for number in 0..3 {
                reply.integer(number);
                reply.boolean(number == 1);
            }
        }
        _ => {
            return Err(Error::new(
                "ERR Wrong protocol type name. Please use one of the following: string|integer|double|bignum|null|array|set|map|verbatim|true|false",
            ));
        }
    }
    Ok(())
}
