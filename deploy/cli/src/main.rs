//! `picket`: starts, shows and administers a cluster.

mod commands;
mod connection;
mod data;
mod exit;
mod names;
mod output;
mod reshape;

use std::process::ExitCode;

use clap::Parser;

use crate::commands::Command;
use crate::connection::Connection;
use crate::output::Output;

#[derive(Parser)]
#[command(name = "picket", version, about = "Start, watch and administer a Picket cluster", after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    context: Context,
}

/// The options that every subcommand takes.
#[derive(clap::Args)]
struct Context {
    #[command(flatten)]
    output: Output,

    #[command(flatten)]
    connection: Connection,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Cli { command, context } = Cli::parse();
    match command.run(&context).await {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => exit::report(&error, &context.output),
    }
}
