//! A running node, sentinel, proxy or peer.

use std::fs;
use std::io;
use std::ops::{Deref, DerefMut};
use std::path::Path;

use crate::{Client, Launch, PATIENCE, Port, Process, Response, ToCommand, Value, eventually, http_get};

/// A server and its directory. It is also a [`Process`], to be killed, frozen or have its log read.
#[derive(Debug)]
pub struct Server {
    // Declared first, so that the process ends before its port and directory are given up.
    process: Process,
    launch: Launch,
}

impl Server {
    /// Starts a standalone node with default settings.
    #[track_caller]
    pub fn node() -> Self {
        Launch::node().start()
    }

    #[track_caller]
    pub(crate) fn spawn(launch: Launch) -> Self {
        Self { process: Process::spawn(launch.name(), &mut launch.command()), launch }
    }

    pub fn host(&self) -> &str {
        &self.launch.host
    }

    pub fn port(&self) -> u16 {
        self.launch.port()
    }

    pub fn control_port(&self) -> u16 {
        self.launch.port.control()
    }

    pub fn addr(&self) -> String {
        self.launch.addr()
    }

    pub fn http_addr(&self) -> Option<String> {
        Some(format!("{}:{}", self.host(), self.launch.http_port.as_ref()?.number()))
    }

    /// Fetches a page from a server that was launched [`Launch::with_http`].
    #[track_caller]
    pub fn get(&self, path: &str, headers: &[&str]) -> Response {
        http_get(&self.http_addr().expect("an HTTP port"), path, headers).expect("an HTTP response")
    }

    pub fn url(&self) -> String {
        let credentials = self.launch.password().map(|password| format!(":{password}@")).unwrap_or_default();
        format!("redis://{credentials}{}", self.addr())
    }

    pub fn dir(&self) -> &Path {
        self.launch.dir()
    }

    /// A new connection, authenticated if the server was given `requirepass`.
    pub fn try_client(&self) -> io::Result<Client> {
        let mut client = Client::try_connect(&self.addr())?;
        if let Some(password) = self.launch.password() {
            client.try_call(["AUTH", &password])?;
        }
        Ok(client)
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        self.try_client().expect("connect")
    }

    /// A new connection that speaks RESP3.
    #[track_caller]
    pub fn client3(&self) -> Client {
        let mut client = self.client();
        assert_eq!(client.call("HELLO 3").field("proto"), &3);
        client
    }

    /// A new connection of the `redis` crate.
    #[track_caller]
    pub fn stock_client(&self) -> redis::Connection {
        let connection = redis::Client::open(self.url()).and_then(|client| client.get_connection());
        let connection = connection.expect("connect");
        connection.set_read_timeout(Some(PATIENCE)).expect("set a timeout");
        connection
    }

    /// Runs one command on a connection of its own.
    #[track_caller]
    pub fn call(&self, command: impl ToCommand) -> Value {
        self.client().call(command)
    }

    /// One field of `INFO`.
    #[track_caller]
    pub fn info(&self, field: &str) -> String {
        self.client().info(field)
    }

    #[track_caller]
    pub fn wait_for_info(&self, field: &str, expected: impl ToString) {
        let expected = Some(expected.to_string());
        eventually(&format!("{} has {field} = {expected:?}", self.addr()), || {
            let found = self.try_client()?.try_info(field)?;
            if found == expected { Ok(()) } else { Err(io::Error::other(format!("it is {found:?}"))) }
        });
    }

    /// Waits until it answers with anything but `LOADING`.
    #[track_caller]
    pub fn wait_until_ready(&self) {
        eventually(&format!("{} answers", self.launch.name()), || {
            assert!(self.is_running(), "{} exited while starting", self.launch.name());
            let reply = self.try_client()?.try_call("PING")?;
            if reply.is_error("LOADING") { Err(io::Error::other("it is loading")) } else { Ok(()) }
        });
    }

    /// Expects the process to exit with a failure code, and returns its log.
    #[track_caller]
    pub fn wait_for_refusal(&mut self) -> String {
        let status = self.wait_for_exit();
        const PANIC: i32 = 101;
        assert!(!matches!(status.code(), None | Some(0 | PANIC)), "expected a refusal, but got {status}");
        self.log()
    }

    /// Kills it if it still runs, starts it again on the same directory, and waits until it answers.
    #[track_caller]
    pub fn restart(&mut self) {
        self.respawn();
        self.wait_until_ready();
    }

    /// Like [`Self::restart`], without waiting.
    #[track_caller]
    pub fn respawn(&mut self) {
        self.process.respawn(&mut self.launch.command());
    }

    /// Changes a directive for the next start.
    pub fn set(&mut self, name: &str, value: impl ToString) {
        self.launch.replace(name, &value.to_string());
    }

    /// Kills it, and gives it another port for the next start. Returns the old one, still reserved.
    pub fn move_to_new_port(&mut self) -> Port {
        self.kill();
        let port = Port::reserve();
        self.set("port", port.number());
        std::mem::replace(&mut self.launch.port, port)
    }

    /// Kills it and empties its directory, as if its disk were lost.
    pub fn wipe(&mut self) {
        self.kill();
        fs::remove_dir_all(self.dir())
            .and_then(|()| fs::create_dir(self.dir()))
            .expect("empty the directory");
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
