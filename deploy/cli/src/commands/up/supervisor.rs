//! The servers of a local cluster, as child processes.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::task::Poll;
use std::{env, future, io};

use anyhow::Context;
use rustix::process::{Pid, Signal, kill_process};
use tokio::process::{Child, Command};

use super::layout::Server;
use super::tether::TETHER;

const LOG: &str = "server.log";
const LOG_TAIL_BYTES: u64 = 4096;
const LOG_TAIL_LINES: usize = 5;

pub struct Supervisor {
    members: Vec<Member>,
}

struct Member {
    server: Server,
    program: PathBuf,
    dir: PathBuf,
    child: Option<Child>,
}

pub struct Exit {
    pub description: String,
    pub log_tail: String,
}

impl Supervisor {
    pub fn new(servers: Vec<Server>, dir: &Path) -> anyhow::Result<Self> {
        let member = |server: Server| {
            Ok(Member {
                program: find_program(server.program)?,
                dir: dir.join(&server.name),
                server,
                child: None,
            })
        };
        Ok(Self { members: servers.into_iter().map(member).collect::<anyhow::Result<_>>()? })
    }

    /// Starts each server that is not running.
    pub fn start_all(&mut self) -> anyhow::Result<()> {
        for member in &mut self.members {
            if member.child.as_mut().is_none_or(|child| matches!(child.try_wait(), Ok(Some(_)))) {
                member.child =
                    Some(member.spawn().with_context(|| format!("cannot start {}", member.server.name))?);
            }
        }
        Ok(())
    }

    pub async fn next_exit(&mut self) -> Exit {
        future::poll_fn(|cx| {
            for member in &mut self.members {
                let Some(child) = &mut member.child else { continue };
                let Poll::Ready(status) = std::pin::pin!(child.wait()).poll(cx) else { continue };
                member.child = None;
                let cause = status.map_or_else(|error| error.to_string(), |status| status.to_string());
                let description = format!("{} ended ({cause})", member.server.name);
                return Poll::Ready(Exit { description, log_tail: member.log_tail().unwrap_or_default() });
            }
            Poll::Pending
        })
        .await
    }

    /// Asks the servers to stop, role by role, and waits while they save.
    pub async fn stop(&mut self) {
        let roles: BTreeSet<_> = self.members.iter().map(|member| member.server.role).collect();
        for role in roles {
            let members = self.members.iter_mut().filter(|member| member.server.role == role);
            let children: Vec<_> = members.filter_map(|member| member.child.as_mut()).collect();
            for pid in children.iter().filter_map(|child| Pid::from_raw(child.id()?.cast_signed())) {
                // It may have ended by itself just now.
                let _ = kill_process(pid, Signal::INT);
            }
            for child in children {
                let _ = child.wait().await;
            }
        }
    }
}

impl Member {
    fn spawn(&self) -> io::Result<Child> {
        fs::create_dir_all(&self.dir)?;
        let log = File::options().create(true).append(true).open(self.dir.join(LOG))?;
        let mut command = Command::new(env::current_exe()?);
        command.args([TETHER, &std::process::id().to_string(), "--"]).arg(&self.program);
        command.args(self.server.arguments.split(' ')).current_dir(&self.dir);
        // Settings meant for another cluster must not leak into this one.
        for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"PICKET_")) {
            command.env_remove(name);
        }
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log);
        // In a group of its own, so that Ctrl-C reaches only the supervisor, which then stops things in order.
        command.process_group(0).kill_on_drop(true).spawn()
    }

    fn log_tail(&self) -> io::Result<String> {
        let (mut log, mut tail) = (File::open(self.dir.join(LOG))?, Vec::new());
        log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(LOG_TAIL_BYTES)))?;
        log.read_to_end(&mut tail)?;
        let tail = String::from_utf8_lossy(&tail);
        let lines: Vec<_> = tail.lines().collect();
        Ok(lines[lines.len().saturating_sub(LOG_TAIL_LINES)..].join("\n"))
    }
}

/// Beside this program, so that versions match; or else on the `PATH`.
fn find_program(name: &str) -> anyhow::Result<PathBuf> {
    let beside = env::current_exe()?.with_file_name(name);
    let path = env::var_os("PATH").unwrap_or_default();
    let mut candidates = [beside].into_iter().chain(env::split_paths(&path).map(|dir| dir.join(name)));
    let found = candidates.find(|candidate| candidate.is_file());
    Ok(std::path::absolute(
        found.with_context(|| format!("{name} is neither beside picket nor on the PATH"))?,
    )?)
}
