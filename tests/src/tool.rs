//! Programs that run to their end: `picket`, `redis-cli`, pytest.

use std::process::{Command, Stdio};

use crate::reaper::adopt;
use crate::{Server, installed, repository};

/// How a program ended.
#[derive(Debug)]
pub struct Outcome {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    /// Expects success, and returns the standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.code == Some(0), "exit code {:?}\n{}\n{}", self.code, self.stdout, self.stderr);
        self.stdout
    }

    /// Expects the exit code `code`, and returns the standard error.
    #[track_caller]
    pub fn failure(self, code: i32) -> String {
        assert!(self.code == Some(code), "exit code {:?}\n{}\n{}", self.code, self.stdout, self.stderr);
        self.stderr
    }
}

/// Runs a program with no input, and collects its output.
#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    let output = match adopt(command).stdin(Stdio::null()).output() {
        Ok(output) => output,
        Err(error) => panic!("cannot run {command:?}: {error}"),
    };
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Outcome { code: output.status.code(), stdout: text(&output.stdout), stderr: text(&output.stderr) }
}

/// Runs `redis-cli` against `server`, expects success, and returns its output.
#[track_caller]
pub fn redis_cli(server: &Server, arguments: &[&str]) -> String {
    let port = server.port().to_string();
    run(Command::new(installed("redis-cli")).args(["-h", server.host(), "-p", &port]).args(arguments))
        .success()
}

/// Runs a file of `tests/interop/python`, or a test in it (`file.py::name`). Each server's address is given
/// to the fixture of that name: `node`, `proxy` or `sentinel`. The fixture `http` gets its HTTP port, if any.
#[track_caller]
pub fn pytest(target: &str, servers: &[(&str, &Server)]) {
    let mut pytest = Command::new(installed("python"));
    pytest.args(["-B", "-m", "pytest", "-q", "-p", "no:cacheprovider", target]);
    pytest.args(servers.iter().map(|(fixture, server)| format!("--{fixture}={}", server.addr())));
    pytest.args(servers.iter().filter_map(|(_, server)| Some(format!("--http={}", server.http_addr()?))));
    print!("{}", run(pytest.current_dir(repository().join("tests/interop/python"))).success());
}
