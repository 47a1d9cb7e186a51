//! Ports that no other test, in this process or another, will be given.

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::ops::Range;

use socket2::{Domain, Socket, Type};

/// Servers also listen this far above their port.
const CONTROL_OFFSET: u16 = 10_000;

/// These ports and their control ports all lie below the kernel's range for outgoing connections.
const CANDIDATES: Range<u16> = 10_000..20_000;

/// A TCP port and its control port, reserved until this is dropped, even while no server listens there.
#[derive(Debug)]
pub struct Port {
    number: u16,
    /// The UDP port of the same number is the lock: the kernel releases it however the test ends.
    _lock: UdpSocket,
}

impl Port {
    pub fn reserve() -> Self {
        Self::reserve_run(1).remove(0)
    }

    /// Reserves `count` consecutive ports.
    pub fn reserve_run(count: u16) -> Vec<Self> {
        (0..1000)
            .map(|_| rand::random_range(CANDIDATES.start..CANDIDATES.end - count))
            .find_map(|first| (first..first + count).map(Self::try_reserve).collect())
            .expect("no free port")
    }

    fn try_reserve(number: u16) -> Option<Self> {
        let lock = UdpSocket::bind((Ipv4Addr::LOCALHOST, number)).ok()?;
        (is_free(number) && is_free(number + CONTROL_OFFSET)).then_some(Self { number, _lock: lock })
    }

    pub fn number(&self) -> u16 {
        self.number
    }

    pub fn control(&self) -> u16 {
        self.number + CONTROL_OFFSET
    }

    pub fn addr(&self) -> String {
        format!("127.0.0.1:{}", self.number)
    }
}

/// Binds without listening, so that a copy of the socket in a half-spawned child cannot block the server.
fn is_free(port: u16) -> bool {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).expect("open a socket");
    socket.set_reuse_address(true).expect("set SO_REUSEADDR");
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into()).is_ok()
}
