//! `picket completions`.

use std::io::{self, Write};

use clap::CommandFactory;
use clap_complete::Shell;

#[derive(clap::Args)]
pub struct Options {
    shell: Shell,
}

pub fn run(options: Options) -> anyhow::Result<()> {
    // Generated into memory, because the generator panics if a write fails.
    let mut script = Vec::new();
    clap_complete::generate(options.shell, &mut crate::Cli::command(), "picket", &mut script);
    Ok(io::stdout().write_all(&script)?)
}
