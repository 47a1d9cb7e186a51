//! The ports and the Unix socket that clients connect to.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, ToSocketAddrs};
use std::os::fd::RawFd;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use mio::net::{TcpListener, UnixListener};
use mio::{Interest, Registry};
use picket_proto::tls::Tls;
use socket2::{Domain, SockRef, Socket, TcpKeepalive, Type};

use super::io_loop::LISTENER;
use super::transport::Transport;
use super::{Connection, Settings, Traffic};
use crate::client::ClientId;

#[derive(Default)]
pub struct Listeners {
    all: Vec<Listener>,
    /// Listeners before this index may have connections waiting.
    untried: usize,
}

enum Listener {
    Tcp(TcpListener, Option<Tls>),
    Unix(UnixListener, PathBuf),
}

/// A new connection that the executor has yet to admit.
pub struct Accepted {
    transport: Transport,
    /// `None` on the Unix socket.
    pub addresses: Option<(SocketAddr, SocketAddr)>,
}

impl Listeners {
    pub fn bind(settings: &Settings, tls: Option<(u16, Tls)>, registry: &Registry) -> io::Result<Self> {
        let ports = [Some((settings.port, None)), tls.map(|(port, tls)| (port, Some(tls)))];
        let mut all = Vec::new();
        for (port, tls) in ports.into_iter().flatten().filter(|(port, _)| *port != 0) {
            for socket in bind_all(&settings.bind, port, settings.tcp_backlog)? {
                let mut socket = TcpListener::from_std(socket);
                registry.register(&mut socket, LISTENER, Interest::READABLE)?;
                all.push(Listener::Tcp(socket, tls.clone()));
            }
        }
        if let Some(path) = &settings.unix_socket {
            let path = std::path::absolute(path)?;
            let mut socket = bind_unix(&path, settings.unix_socket_mode).map_err(explain(path.display()))?;
            registry.register(&mut socket, LISTENER, Interest::READABLE)?;
            all.push(Listener::Unix(socket, path));
        }
        if all.is_empty() {
            return Err(io::Error::other(
                "there is nowhere to listen: set 'port', 'tls-port' or 'unixsocket'",
            ));
        }
        Ok(Self { all, untried: 0 })
    }

    pub fn has_work(&self) -> bool {
        self.untried > 0
    }

    pub fn mark_ready(&mut self) {
        self.untried = self.all.len();
    }

    pub fn accept(&mut self) -> Option<Accepted> {
        while self.untried > 0 {
            match self.all[self.untried - 1].accept() {
                Ok(accepted) => return Some(accepted),
                Err(error) => match error.kind() {
                    ErrorKind::ConnectionAborted | ErrorKind::NotConnected | ErrorKind::Interrupted => {}
                    ErrorKind::WouldBlock => self.untried -= 1,
                    _ => {
                        tracing::warn!("Cannot accept a connection: {error}");
                        self.untried -= 1;
                    }
                },
            }
        }
        None
    }
}

impl Listener {
    fn accept(&self) -> io::Result<Accepted> {
        match self {
            Self::Unix(listener, _) => {
                Ok(Accepted { transport: Transport::Unix(listener.accept()?.0), addresses: None })
            }
            Self::Tcp(listener, tls) => {
                let (socket, peer) = listener.accept()?;
                socket.set_nodelay(true)?;
                let addresses = Some((peer, socket.local_addr()?));
                let transport = match tls {
                    None => Transport::Tcp(socket),
                    Some(tls) => {
                        let session =
                            rustls::ServerConnection::new(tls.server_config()).map_err(io::Error::other)?;
                        Transport::Tls(socket, Box::new(session))
                    }
                };
                Ok(Accepted { transport, addresses })
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Self::Unix(_, path) = self {
            // A leftover file is harmless: the next start replaces it.
            let _ = fs::remove_file(path);
        }
    }
}

impl Accepted {
    pub fn fd(&self) -> RawFd {
        self.transport.fd()
    }

    pub fn is_tls(&self) -> bool {
        matches!(self.transport, Transport::Tls(..))
    }

    /// Has the kernel probe a peer that has been silent for `idle`, and drop it if it is gone.
    pub fn keep_alive(&self, idle: Duration) {
        if let Transport::Tcp(socket) | Transport::Tls(socket, _) = &self.transport {
            let probes = TcpKeepalive::new()
                .with_time(idle)
                .with_interval(idle.div_f32(3.0).max(Duration::from_secs(1)));
            if let Err(error) = SockRef::from(socket).set_tcp_keepalive(&probes.with_retries(3)) {
                tracing::debug!("Cannot set keep-alive: {error}");
            }
        }
    }

    /// Says why, as far as the socket takes it at once, and closes.
    pub fn refuse(mut self, error: &str) {
        let _ = self.transport.write(&[io::IoSlice::new(format!("-{error}\r\n").as_bytes())]);
        // Closing with unread input would reset the connection, and the peer might never see the error.
        let _ = self.transport.read(&mut [0; 4096]);
    }

    pub fn into_connection(
        self,
        client: ClientId,
        traffic: Arc<Traffic>,
        authenticated: bool,
    ) -> Box<Connection> {
        let mut connection = Box::new(Connection::new(client, self.transport, traffic));
        connection.authenticated = authenticated;
        connection
    }
}

/// Listens on each of `bind`'s addresses. One that starts with `-` is skipped if the machine lacks it.
pub fn bind_all(bind: &[String], port: u16, backlog: i32) -> io::Result<Vec<std::net::TcpListener>> {
    let mut sockets = Vec::new();
    for entry in bind {
        let optional = entry.strip_prefix('-');
        let host = match optional.unwrap_or(entry) {
            "*" => "0.0.0.0",
            "::*" => "::",
            host => host,
        };
        match bind_tcp(host, port, backlog) {
            Ok(socket) => sockets.push(socket),
            Err(error) if optional.is_some() && error.kind() != ErrorKind::AddrInUse => {}
            Err(error) => return Err(explain(format!("{host}:{port}"))(error)),
        }
    }
    Ok(sockets)
}

fn bind_tcp(host: &str, port: u16, backlog: i32) -> io::Result<std::net::TcpListener> {
    let address =
        (host, port).to_socket_addrs()?.min_by_key(SocketAddr::is_ipv6).ok_or(ErrorKind::AddrNotAvailable)?;
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(backlog)?;
    Ok(socket.into())
}

fn bind_unix(path: &PathBuf, mode: u32) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.file_type().is_socket());
    if is_socket && std::os::unix::net::UnixStream::connect(path).is_err() {
        fs::remove_file(path)?;
    }
    let socket = UnixListener::bind(path)?;
    if mode != 0 {
        fs::set_permissions(path, Permissions::from_mode(mode))?;
    }
    Ok(socket)
}

fn explain(place: impl std::fmt::Display) -> impl FnOnce(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot listen on {place}: {error}"))
}
