//! The connections to one monitored server: one for questions and orders, one for announcements.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use picket_control::Address;
use picket_control::topology::{Endpoint, Monitored};
use picket_control::transport::{self, Io};
use picket_proto::resp::{Frame, encode_command};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep, timeout};

use super::credentials::Credentials;
use super::discovery::{self, HELLO_INTERVAL};
use super::machine::Input;
use super::report::Report;
use crate::lock;
use crate::sentinel::Sentinel;

const MAX_REPLY_BYTES: usize = 1 << 20;
/// A connection that has been silent for this long, or for `down-after` if that is longer, is made anew.
const SILENCE_LIMIT: Duration = Duration::from_secs(5);
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

struct Connection {
    stream: Box<dyn Io>,
    input: Vec<u8>,
    patience: Duration,
}

impl Connection {
    async fn call(&mut self, command: &[&str]) -> io::Result<Frame> {
        let mut request = Vec::new();
        encode_command(&mut request, command);
        let write = async { self.stream.write_all(&request).await.and(self.stream.flush().await) };
        timeout(self.patience, write).await??;
        self.read().await
    }

    /// Like [`Self::call`], but an error reply is an error.
    async fn demand(&mut self, command: &[&str]) -> io::Result<Frame> {
        let reply = self.call(command).await?;
        reply.as_error().map(|error| refusal(command[0], error)).map_or(Ok(reply), Err)
    }

    async fn read(&mut self) -> io::Result<Frame> {
        loop {
            if let Some((frame, len)) = Frame::parse(&self.input).map_err(io::Error::other)? {
                self.input.drain(..len);
                return Ok(frame);
            }
            if self.input.len() > MAX_REPLY_BYTES {
                return Err(io::Error::other("the reply is too long"));
            }
            if timeout(self.patience, self.stream.read_buf(&mut self.input)).await?? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

fn refusal(command: &str, error: &str) -> io::Error {
    io::Error::new(io::ErrorKind::PermissionDenied, format!("{command}: {error}"))
}

pub struct Link {
    pub sentinel: Arc<Sentinel>,
    pub name: String,
    pub server: Endpoint,
}

impl Link {
    pub async fn run(self) {
        if self.sentinel.config.discovers_sentinels() {
            tokio::join!(self.keep_probing(), self.keep_listening());
        } else {
            self.keep_probing().await;
        }
    }

    /// Until the sentinels have formed their group, only the configuration knows the master.
    fn set(&self) -> io::Result<Monitored> {
        let (topology, configured) =
            (self.sentinel.consensus.topology(), &self.sentinel.config.monitor.masters);
        let set = topology.monitors.masters.get(&self.name).or(configured.get(&self.name));
        set.cloned().ok_or_else(|| io::Error::other("it is no longer monitored"))
    }

    async fn connect(&self, credentials: &Credentials) -> io::Result<Connection> {
        let tls = self.sentinel.monitor.tls.as_ref();
        let stream = transport::connect(&self.server.host, self.server.port, tls).await?;
        let patience = self.set()?.tuning.down_after().max(SILENCE_LIMIT);
        let mut connection = Connection { stream, input: Vec::new(), patience };
        if let Some(password) = credentials.password.as_deref() {
            let command: Vec<&str> =
                ["AUTH"].into_iter().chain(credentials.user.as_deref()).chain([password]).collect();
            let reply = connection.call(&command).await?;
            // A server that has no password says ERR, and serves all the same.
            if let Some(error) = reply.as_error().filter(|error| !error.starts_with("ERR")) {
                return Err(refusal("AUTH", error));
            }
        }
        Ok(connection)
    }

    async fn keep_probing(&self) {
        let mut last_refusal = String::new();
        loop {
            let outcome = self.probe().await;
            self.sentinel.step_monitor(Input::Lost { name: &self.name, server: &self.server });
            let is_refusal =
                outcome.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied);
            if let Some(error) = outcome.err().filter(|error| is_refusal && error.to_string() != last_refusal)
            {
                last_refusal = error.to_string();
                tracing::warn!("The server at {} refuses {last_refusal}", self.server);
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    /// Returns `Ok` when the credentials have changed.
    async fn probe(&self) -> io::Result<()> {
        let credentials = self.sentinel.monitor.keyring.get(&self.name);
        let mut connection = self.connect(&credentials).await?;
        let identity = connection.demand(&["INFO", "server"]).await?;
        let (mut log, mut next_hello) = (self.sentinel.consensus.watch_topology(), Instant::now());
        while self.sentinel.monitor.keyring.get(&self.name) == credentials {
            log.mark_unchanged();
            let (name, server, report) =
                (&self.name, &self.server, examine(&mut connection, &identity).await?);
            if let Some(master) = self.sentinel.step_monitor(Input::Answer { name, server, report }) {
                self.reconfigure(&mut connection, master).await?;
                continue;
            }
            let set = self.set()?;
            if Instant::now() >= next_hello {
                next_hello = Instant::now() + HELLO_INTERVAL;
                let hello =
                    discovery::hello(self.sentinel.consensus.id, &self.own_address().await?, name, &set);
                connection.call(&["PUBLISH", discovery::CHANNEL, &hello]).await?;
            }
            // A new entry in the log may be a step of a failover, which should not wait.
            drop(timeout((set.tuning.down_after() / 5).min(HELLO_INTERVAL), log.changed()).await);
        }
        Ok(())
    }

    async fn reconfigure(&self, connection: &mut Connection, master: Option<Endpoint>) -> io::Result<()> {
        let (host, port) =
            master.map_or(("NO".into(), "ONE".into()), |master| (master.host, master.port.to_string()));
        // An ACL user that was made for Redis Sentinel may have only the older name.
        if connection.call(&["REPLICAOF", &host, &port]).await?.as_error().is_some() {
            connection.demand(&["SLAVEOF", &host, &port]).await?;
        }
        // Many clients ask the sentinels again only when they lose their connection.
        let sequels: [&[&str]; 3] = [
            &["CLIENT", "KILL", "TYPE", "normal"],
            &["CLIENT", "KILL", "TYPE", "pubsub"],
            &["CONFIG", "REWRITE"],
        ];
        for command in sequels {
            if let Some(error) = connection.call(command).await?.as_error() {
                tracing::info!("The server at {} did not run {}: {error}", self.server, command.join(" "));
            }
        }
        Ok(())
    }

    /// Where others who reach this server can reach this sentinel.
    async fn own_address(&self) -> io::Result<Address> {
        let config = &self.sentinel.config;
        let mut address = config.own_address().map_err(io::Error::other)?;
        if let Some(host) = &config.monitor.announce_ip {
            address.host.clone_from(host);
        } else if let Some(ip) =
            transport::resolve(&self.server.host).await?.into_iter().find_map(|ip| source_for(ip).ok())
        {
            let ip = ip.to_string();
            let covers = |host: &String| {
                ["*", "0.0.0.0", "::*", "::", ip.as_str()].contains(&host.trim_start_matches('-'))
            };
            if config.bind.iter().any(covers) {
                address.host = ip;
            }
        }
        if config.monitor.announce_port != 0 {
            address.port = config.monitor.announce_port;
        }
        Ok(address)
    }

    async fn keep_listening(&self) {
        loop {
            let Err(error) = self.listen().await;
            tracing::debug!("No announcements from {}: {error}", self.server);
            sleep(HELLO_INTERVAL).await;
        }
    }

    async fn listen(&self) -> io::Result<Infallible> {
        let sentinel = &self.sentinel;
        let mut connection = self.connect(&sentinel.monitor.keyring.get(&self.name)).await?;
        connection.demand(&["SUBSCRIBE", discovery::CHANNEL]).await?;
        let quorum = sentinel.config.monitor.masters.values().map(|set| set.tuning.quorum).max().unwrap_or(1);
        loop {
            let message = connection.read().await?;
            let hello = message.as_list().and_then(<[Frame]>::last).and_then(Frame::as_str);
            if let Some(sender) = hello.and_then(|hello| discovery::sender(hello, &self.name))
                && let Some(group) = lock(&sentinel.monitor.discovery).hear(
                    sentinel.started.elapsed(),
                    sender,
                    quorum as usize,
                )
            {
                sentinel.consensus.configure(group);
            }
        }
    }
}

/// Pings the server, and returns its report unless it is loading.
async fn examine(connection: &mut Connection, identity: &Frame) -> io::Result<Option<Report>> {
    match connection.call(&["PING"]).await?.as_error() {
        Some(error) if error.starts_with("LOADING") => return Ok(None),
        Some(error) if !error.starts_with("MASTERDOWN") => return Err(refusal("PING", error)),
        _ => {}
    }
    let replication = connection.demand(&["INFO", "replication"]).await?;
    let sections =
        [identity, &replication].map(|frame| String::from_utf8_lossy(frame.as_bytes().unwrap_or_default()));
    Ok(Report::parse(&sections.join("\n")))
}

/// This machine's address on the route to `ip`. Connecting a datagram socket sends nothing.
fn source_for(ip: IpAddr) -> io::Result<IpAddr> {
    let any: IpAddr = if ip.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((any, 0))?;
    socket.connect((ip, 1))?;
    Ok(socket.local_addr()?.ip())
}
