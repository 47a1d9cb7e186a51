//! Cleans up after a test process that had no chance to: killed, interrupted or aborted.
//!
//! Every child joins one process group, and every file goes under one directory. A shell outside that group
//! waits on a pipe that only the test process holds, and removes both when the pipe closes.

use std::io;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{LazyLock, Mutex};

use tempfile::TempDir;

struct Reaper {
    root: PathBuf,
    /// Keeps the process group in existence while no other child runs.
    anchor: Child,
    _watcher: Child,
}

static REAPER: LazyLock<Reaper> = LazyLock::new(|| Reaper::start().expect("start the reaper"));

impl Reaper {
    fn start() -> io::Result<Self> {
        let root = TempDir::with_prefix("picket-test-")?.keep();
        let anchor = after_we_exit("").spawn()?;
        let watcher = after_we_exit(r#"kill -s KILL -- "-$1"; rm -rf "$2" || { sleep 1; rm -rf "$2"; }"#)
            .arg(anchor.id().to_string())
            .arg(&root)
            .spawn()?;
        Ok(Self { root, anchor, _watcher: watcher })
    }
}

fn after_we_exit(script: &str) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("read -r _; {script}"), "reaper"]);
    shell.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
    shell
}

/// Makes the command's process, and those it starts, end with this one.
pub(crate) fn adopt(command: &mut Command) -> &mut Command {
    command.process_group(REAPER.anchor.id().cast_signed())
}

/// An empty directory, removed when dropped or when this process ends.
pub fn scratch_dir() -> TempDir {
    TempDir::with_prefix_in("", &REAPER.root).expect("create a directory")
}

/// Runs a shell script, with `argument` as `$1`, once this process has ended in any way.
pub fn on_exit(script: &str, argument: &str) {
    static WAITING: Mutex<Vec<Child>> = Mutex::new(Vec::new());
    WAITING
        .lock()
        .expect("an intact list")
        .push(after_we_exit(script).arg(argument).spawn().expect("start a shell"));
}
