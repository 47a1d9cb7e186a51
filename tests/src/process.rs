//! One child process, its output, and the signals a test sends it.

use std::fs::{self, File};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process, waitid};
use tempfile::TempDir;

use crate::reaper::{adopt, scratch_dir};
use crate::wait::{eventually, wait_until};

const LOG_LINES_SHOWN: usize = 60;

/// A running program. Dropping it kills it.
#[derive(Debug)]
pub struct Process {
    name: String,
    child: Child,
    log_dir: TempDir,
}

impl Process {
    /// Starts `command` with its standard output and error going to a log.
    #[track_caller]
    pub fn spawn(name: impl Into<String>, command: &mut Command) -> Self {
        let log_dir = scratch_dir();
        let child = spawn_logged(command, &log_dir);
        Self { name: name.into(), child, log_dir }
    }

    /// Kills the process if it still runs, and starts `command` in its place, adding to the same log.
    #[track_caller]
    pub fn respawn(&mut self, command: &mut Command) {
        self.kill();
        self.child = spawn_logged(command, &self.log_dir);
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// All that it has printed.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log_dir.path().join("log")).expect("read the log"))
            .into_owned()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("{} prints {text:?}", self.name), || {
            let running = self.is_running();
            let found = self.log().contains(text);
            assert!(found || running, "{} exited without printing {text:?}", self.name);
            found
        });
    }

    pub fn is_running(&self) -> bool {
        matches!(self.peek(WaitIdOptions::EXITED), Ok(false))
    }

    /// Whether it is running and not frozen, so that it can be expected to answer.
    pub fn is_awake(&self) -> bool {
        matches!(self.peek(WaitIdOptions::EXITED | WaitIdOptions::STOPPED), Ok(false))
    }

    fn peek(&self, states: WaitIdOptions) -> rustix::io::Result<bool> {
        let options = states | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        waitid(WaitId::Pid(Pid::from_child(&self.child)), options).map(|status| status.is_some())
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        // Once it has been waited for, its id may belong to another process.
        assert!(self.is_running(), "{} is not running", self.name);
        kill_process(Pid::from_child(&self.child), signal).expect("send a signal");
    }

    /// Stops it where it stands, with its sockets open, until [`Self::thaw`].
    #[track_caller]
    pub fn freeze(&self) {
        self.signal(Signal::STOP);
        wait_until("the process stops", || !self.is_awake());
    }

    #[track_caller]
    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    /// Sends SIGKILL and waits for the end.
    pub fn kill(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).expect("kill a child");
    }

    /// Sends SIGTERM and waits for the end.
    #[track_caller]
    pub fn terminate(&mut self) -> ExitStatus {
        self.signal(Signal::TERM);
        self.wait_for_exit()
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        let what = format!("{} exits", self.name);
        eventually(&what, || self.child.try_wait().expect("poll a child").ok_or("it still runs"))
    }

    /// A size from Linux's `/proc/PID/status`, such as `VmRSS` or `VmHWM`, in bytes.
    #[track_caller]
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("read /proc");
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        let kibibytes = line.and_then(|line| line.split_whitespace().next()?.parse::<u64>().ok());
        kibibytes.expect("a size in /proc/PID/status") * 1024
    }
}

#[track_caller]
fn spawn_logged(command: &mut Command, log_dir: &TempDir) -> Child {
    let log =
        || File::options().create(true).append(true).open(log_dir.path().join("log")).expect("open a log");
    match adopt(command).stdin(Stdio::null()).stdout(log()).stderr(log()).spawn() {
        Ok(child) => child,
        Err(error) => panic!("cannot run {command:?}: {error}"),
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let state =
            self.child.try_wait().ok().flatten().map_or("running".into(), |status| status.to_string());
        self.kill();
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("---- {} ({state}) ----\n{}", self.name, tail.join("\n"));
        }
    }
}
