//! Incoming connections.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use picket_proto::tls::Tls;
use socket2::{Domain, Socket, Type};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_stream::StreamExt;
use tokio_stream::wrappers::ReceiverStream;
use tonic::service::{InterceptorLayer, Routes};
use tonic::transport::Server;
use tonic::transport::server::Connected;
use tonic::{Request, Status};

use super::{Io, SECRET_HEADER, Security};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const KEEP_ALIVE: Duration = Duration::from_secs(10);
const BACKLOG: i32 = 1024;

pub struct Connection {
    io: Box<dyn Io>,
    pub peer: SocketAddr,
}

/// Listens on the hosts of a `bind` directive: `*` and `::*` mean every address, and a host
/// that starts with `-` may be missing.
pub fn bind(hosts: &[String], port: u16) -> io::Result<Vec<std::net::TcpListener>> {
    let mut listeners = Vec::new();
    for host in hosts {
        let (optional, host) = host.strip_prefix('-').map_or((false, host.as_str()), |host| (true, host));
        match bind_one(host, port) {
            Ok(listener) => listeners.push(listener),
            Err(error) if optional && error.kind() != io::ErrorKind::AddrInUse => {}
            Err(error) => {
                return Err(io::Error::new(error.kind(), format!("cannot listen on {host}:{port}: {error}")));
            }
        }
    }
    if listeners.is_empty() {
        return Err(io::Error::other(format!("no address of 'bind' is available for port {port}")));
    }
    Ok(listeners)
}

fn bind_one(host: &str, port: u16) -> io::Result<std::net::TcpListener> {
    let address = match host {
        "*" => SocketAddr::new(IpAddr::V4(Ipv4Addr::UNSPECIFIED), port),
        "::*" => SocketAddr::new(IpAddr::V6(Ipv6Addr::UNSPECIFIED), port),
        _ => (host, port).to_socket_addrs()?.next().ok_or(io::ErrorKind::AddrNotAvailable)?,
    };
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

/// Accepts on every listener and yields connections whose TLS handshake, if any, is done.
/// Call it inside a tokio runtime.
pub fn accept(
    listeners: Vec<std::net::TcpListener>,
    tls: Option<Tls>,
) -> io::Result<mpsc::Receiver<Connection>> {
    let (sender, receiver) = mpsc::channel(1);
    for listener in listeners {
        let (listener, tls, sender) = (TcpListener::from_std(listener)?, tls.clone(), sender.clone());
        tokio::spawn(async move {
            while !sender.is_closed() {
                match listener.accept().await {
                    Ok((stream, peer)) => {
                        drop(tokio::spawn(admit(stream, peer, tls.clone(), sender.clone())))
                    }
                    Err(error) => {
                        tracing::warn!("Cannot accept a connection: {error}");
                        sleep(Duration::from_millis(100)).await;
                    }
                }
            }
        });
    }
    Ok(receiver)
}

async fn admit(
    stream: TcpStream,
    peer: SocketAddr,
    tls: Option<Tls>,
    to: mpsc::Sender<Connection>,
) -> io::Result<()> {
    stream.set_nodelay(true)?;
    let io: Box<dyn Io> = match tls {
        Some(tls) => {
            let handshake = TlsAcceptor::from(tls.server_config()).accept(stream);
            Box::new(timeout(HANDSHAKE_TIMEOUT, handshake).await??)
        }
        None => Box::new(stream),
    };
    to.send(Connection { io, peer }).await.map_err(|_| io::ErrorKind::BrokenPipe.into())
}

/// Serves `routes` to callers that `security` admits.
pub async fn serve(
    listeners: Vec<std::net::TcpListener>,
    security: Security,
    routes: Routes,
) -> io::Result<()> {
    let incoming = ReceiverStream::new(accept(listeners, security.tls.clone())?).map(io::Result::Ok);
    Server::builder()
        .http2_keepalive_interval(Some(KEEP_ALIVE))
        .layer(InterceptorLayer::new(move |request| security.admit(&request).map(|()| request)))
        .add_routes(routes)
        .serve_with_incoming(incoming)
        .await
        .map_err(io::Error::other)
}

impl Security {
    fn admit(&self, request: &Request<()>) -> Result<(), Status> {
        if self.secret.is_some() {
            let offered = request.metadata().get_bin(SECRET_HEADER).and_then(|value| value.to_bytes().ok());
            let matches = offered.is_some_and(|offered| self.is_secret(&offered));
            return matches
                .then_some(())
                .ok_or_else(|| Status::unauthenticated("cluster-secret is wrong or missing"));
        }
        let is_local = request.extensions().get::<SocketAddr>().is_some_and(|peer| peer.ip().is_loopback());
        if self.protected && !is_local {
            return Err(Status::permission_denied("protected mode: set cluster-secret on every server"));
        }
        Ok(())
    }
}

impl Connected for Connection {
    type ConnectInfo = SocketAddr;

    fn connect_info(&self) -> SocketAddr {
        self.peer
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_read(cx, buf)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.io).poll_write(cx, buf)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.io).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use tonic::service::Interceptor;

    use super::*;

    fn admits(server: &Security, client: &Security, peer: &str) -> bool {
        let mut request = client.clone().call(Request::new(())).unwrap();
        request.extensions_mut().insert(peer.parse::<SocketAddr>().unwrap());
        server.admit(&request).is_ok()
    }

    #[test]
    fn strangers_need_the_secret() {
        let (local, remote) = ("127.0.0.1:1", "192.0.2.1:1");
        let with =
            |secret: Option<&str>| Security { secret: secret.map(Into::into), tls: None, protected: true };
        assert!(admits(&with(None), &with(None), local));
        assert!(!admits(&with(None), &with(Some("any")), remote));
        assert!(admits(&Security::default(), &with(None), remote));
        assert!(admits(&with(Some("sésame")), &with(Some("sésame")), remote));
        assert!(!admits(&with(Some("sésame")), &with(Some("other")), local));
        assert!(!admits(&with(Some("sésame")), &with(None), local));
    }
}
