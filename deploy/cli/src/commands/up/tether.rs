//! The step between `picket up` and each server, which makes the server die too if `picket up` is killed.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, parent_id};
use std::process::Command;

use anyhow::{Context, ensure};

pub const TETHER: &str = "tether";

#[derive(clap::Args)]
pub struct Tether {
    parent: u32,
    program: OsString,
    arguments: Vec<OsString>,
}

impl Tether {
    /// Becomes the server, so it returns only on failure.
    pub fn exec(self) -> anyhow::Result<()> {
        // Not a gentler signal: a node that cannot save declines to stop, and nobody would be left to insist.
        #[cfg(target_os = "linux")]
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
        ensure!(parent_id() == self.parent, "picket up has ended already");
        Err(Command::new(&self.program).args(self.arguments).exec())
            .with_context(|| format!("cannot run {}", self.program.display()))
    }
}
