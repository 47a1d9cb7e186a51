//! A non-blocking byte stream: TCP, a Unix socket, or TLS over TCP.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use mio::net::{TcpStream, UnixStream};
use rustix::buffer::spare_capacity;
use rustls::ServerConnection;

/// The most that one TLS record carries.
const RECORD_BYTES: usize = 16 << 10;

pub enum Transport {
    Tcp(TcpStream),
    Unix(UnixStream),
    Tls(TcpStream, Box<ServerConnection>),
}

impl Transport {
    #[inline]
    fn socket(&self) -> BorrowedFd<'_> {
        match self {
            Self::Tcp(socket) | Self::Tls(socket, _) => socket.as_fd(),
            Self::Unix(socket) => socket.as_fd(),
        }
    }

    pub fn fd(&self) -> RawFd {
        self.socket().as_raw_fd()
    }

    /// Under TLS a short read does not prove that there is no more, and a read may need a write.
    #[inline]
    pub fn is_tls(&self) -> bool {
        matches!(self, Self::Tls(..))
    }

    /// The socket, if it carries the bytes as they are.
    #[inline]
    pub fn plain(&self) -> Option<BorrowedFd<'_>> {
        (!self.is_tls()).then(|| self.socket())
    }

    #[inline]
    pub fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Tcp(socket) => socket.read(buffer),
            Self::Unix(socket) => socket.read(buffer),
            Self::Tls(socket, session) => read_tls(socket, session, buffer),
        }
    }

    /// Appends to `buffer` within its capacity, which need not be cleared first.
    pub fn read_into_spare(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        if let Some(socket) = self.plain() {
            return Ok(rustix::io::read(socket, spare_capacity(buffer))?);
        }
        let filled = buffer.len();
        buffer.resize(buffer.capacity().min(filled + RECORD_BYTES), 0);
        let outcome = self.read(&mut buffer[filled..]);
        buffer.truncate(filled + outcome.as_ref().unwrap_or(&0));
        outcome
    }

    #[inline]
    pub fn write(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        match (self, slices) {
            (Self::Tcp(socket), [bytes]) => socket.write(bytes),
            (Self::Tcp(socket), _) => socket.write_vectored(slices),
            (Self::Unix(socket), _) => socket.write_vectored(slices),
            (Self::Tls(socket, session), _) => {
                send_records(socket, session)?;
                match session.writer().write_vectored(slices)? {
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
