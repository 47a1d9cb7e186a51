//! A non-blocking byte stream: TCP, a Unix socket, or TLS over TCP.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use mio::net::{TcpStream, UnixStream};
use rustls::ServerConnection;

pub enum Transport {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(TcpStream, Box<ServerConnection>),
}

impl Transport {
    pub fn fd(&self) -> RawFd {
        match self {
            Self::Tcp(socket) | Self::Tls(socket, _) => socket.as_raw_fd(),
            Self::Unix(socket) => socket.as_raw_fd(),
        }
    }

    /// The socket, if it carries the bytes as they are.
    #[inline]
    pub fn plain(&self) -> Option<BorrowedFd<'_>> {
        match self {
            Self::Tcp(socket) => Some(socket.as_fd()),
            Self::Unix(socket) => Some(socket.as_fd()),
            Self::Tls(..) => None,
        }
    }

    /// Whether a read that does not fill its buffer proves that there is no more, which saves a system call.
    pub fn short_read_drains(&self) -> bool {
        !matches!(self, Self::Tls(..))
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.read(buffer),
            Self::Unix(socket) => socket.read(buffer),
            Self::Tls(socket, session) => read_tls(socket, session, buffer),
        }
    }

    #[inline]
    pub fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.write(bytes),
            Self::Unix(socket) => socket.write(bytes),
            Self::Tls(socket, session) => {
                send_records(socket, session)?;
                match session.writer().write(bytes)? {
                    0 => Err(ErrorKind::WouldBlock.into()),
                    taken => Ok(taken),
                }
            }
        }
    }

    /// Sends what TLS still holds.
    #[inline]
    pub fn flush(&mut self) -> io::Result<()> {
        if let Self::Tls(socket, session) = self { send_records(socket, session) } else { Ok(()) }
    }
}

impl Drop for Transport {
    fn drop(&mut self) {
        if let Self::Tls(socket, session) = self {
            session.send_close_notify();
            // A courtesy: the peer may be gone.
            let _ = send_records(socket, session);
        }
    }
}

fn read_tls(socket: &mut TcpStream, session: &mut ServerConnection, buffer: &mut [u8]) -> io::Result<usize> {
    loop {
        match session.reader().read(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(0),
            outcome => return outcome,
        }
        session.read_tls(socket)?;
        session.process_new_packets().map_err(io::Error::other)?;
        if let Err(error) = send_records(socket, session)
            && error.kind() != ErrorKind::WouldBlock
        {
            return Err(error);
        }
    }
}

fn send_records(socket: &mut TcpStream, session: &mut ServerConnection) -> io::Result<()> {
    while session.wants_write() {
        session.write_tls(socket)?;
    }
    Ok(())
}
