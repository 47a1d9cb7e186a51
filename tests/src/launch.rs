//! How a server is to be started.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use tempfile::TempDir;

use crate::{Peer, Port, Server, binary, scratch_dir};

/// A server that has its port and its directory, but does not run yet.
#[derive(Debug)]
pub struct Launch {
    program: PathBuf,
    wrapper: Vec<OsString>,
    config_file: Option<PathBuf>,
    directives: Vec<(String, Vec<String>)>,
    environment: Vec<(OsString, OsString)>,
    pub(crate) host: String,
    pub(crate) port: Port,
    pub(crate) http_port: Option<Port>,
    dir: TempDir,
}

impl Launch {
    /// A standalone node, with default settings.
    #[track_caller]
    pub fn node() -> Self {
        Self::program(binary("picket-node")).keeping_files()
    }

    #[track_caller]
    pub fn sentinel() -> Self {
        Self::program(binary("picket-sentinel")).keeping_files()
    }

    #[track_caller]
    pub fn proxy() -> Self {
        Self::program(binary("picket-proxy"))
    }

    /// A real Valkey or Redis, without save points. For `make interop` and `make bench` only.
    #[track_caller]
    pub fn peer(peer: Peer) -> Self {
        Self::program(peer.program()).keeping_files().set("bind", "127.0.0.1").set("save", "")
    }

    /// Any server that takes `--port`.
    pub fn program(program: PathBuf) -> Self {
        let launch = Self {
            program,
            wrapper: Vec::new(),
            config_file: None,
            directives: Vec::new(),
            environment: Vec::new(),
            host: "127.0.0.1".into(),
            port: Port::reserve(),
            http_port: None,
            dir: scratch_dir(),
        };
        let port = launch.port();
        launch.set("port", port)
    }

    fn keeping_files(self) -> Self {
        let dir = self.dir().display().to_string();
        self.set("dir", dir)
    }

    /// Passes `--name value`, in place of any earlier value. Spaces separate a directive's arguments.
    pub fn set(mut self, name: &str, value: impl ToString) -> Self {
        self.replace(name, &value.to_string());
        self
    }

    pub fn set_all<N: AsRef<str>, V: ToString>(self, directives: impl IntoIterator<Item = (N, V)>) -> Self {
        directives.into_iter().fold(self, |launch, (name, value)| launch.set(name.as_ref(), value))
    }

    /// Passes `--name` with exactly these arguments, beside any earlier use of it.
    pub fn add(mut self, name: &str, arguments: &[&str]) -> Self {
        self.directives.push((name.into(), arguments.iter().map(ToString::to_string).collect()));
        self
    }

    pub fn unset(mut self, name: &str) -> Self {
        self.directives.retain(|(earlier, _)| earlier != name);
        self
    }

    pub(crate) fn replace(&mut self, name: &str, value: &str) {
        self.directives.retain(|(earlier, _)| earlier != name);
        self.directives.push((name.into(), value.split(' ').map(String::from).collect()));
    }

    /// Writes `server.conf` in the server's directory, and passes it as the first argument.
    pub fn config_file(mut self, contents: impl AsRef<[u8]>) -> Self {
        self.config_file = Some(self.dir().join("server.conf"));
        self.file("server.conf", contents)
    }

    /// Writes a file in the server's directory.
    pub fn file(self, name: &str, contents: impl AsRef<[u8]>) -> Self {
        let path = self.dir().join(name);
        fs::create_dir_all(path.parent().expect("a directory")).expect("create a directory");
        fs::write(path, contents).expect("write a file");
        self
    }

    pub fn env(mut self, name: impl AsRef<OsStr>, value: impl AsRef<OsStr>) -> Self {
        self.environment.push((name.as_ref().into(), value.as_ref().into()));
        self
    }

    /// Runs the server through a command that execs it, such as `taskset -c 0` or `ip netns exec NAME`.
    pub fn under(mut self, wrapper: &[&str]) -> Self {
        self.wrapper.extend(wrapper.iter().map(OsString::from));
        self
    }

    /// Binds to, and is reached at, another address than 127.0.0.1.
    pub fn host(mut self, host: &str) -> Self {
        self.host = host.into();
        self.set("bind", host)
    }

    /// Gives it an `http-port`.
    pub fn with_http(mut self) -> Self {
        let number = self.http_port.insert(Port::reserve()).number();
        self.set("http-port", number)
    }

    pub fn port(&self) -> u16 {
        self.port.number()
    }

    pub fn addr(&self) -> String {
        let Self { host, port, .. } = self;
        if host.contains(':') {
            format!("[{host}]:{}", port.number())
        } else {
            format!("{host}:{}", port.number())
        }
    }

    /// The server's working directory, and its `dir`.
    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Starts the server and waits until it answers.
    #[track_caller]
    pub fn start(self) -> Server {
        let server = self.spawn();
        server.wait_until_ready();
        server
    }

    /// Starts the server without waiting for it.
    #[track_caller]
    pub fn spawn(self) -> Server {
        Server::spawn(self)
    }

    /// Expects the server to refuse to start, and returns what it printed.
    #[track_caller]
    pub fn refusal(self) -> String {
        self.spawn().wait_for_refusal()
    }

    pub(crate) fn name(&self) -> String {
        format!("{} at {}", self.program.file_name().unwrap_or_default().display(), self.addr())
    }

    pub(crate) fn password(&self) -> Option<String> {
        self.directives.iter().find(|(name, _)| name == "requirepass").map(|(_, words)| words.join(" "))
    }

    pub(crate) fn command(&self) -> Command {
        let mut words = self.wrapper.iter().map(OsString::as_os_str).chain([self.program.as_os_str()]);
        let mut command = Command::new(words.next().expect("a program"));
        command.args(words).args(&self.config_file).current_dir(self.dir()).envs(self.environment.clone());
        for (name, arguments) in &self.directives {
            command.arg(format!("--{name}")).args(arguments);
        }
        command
    }
}
