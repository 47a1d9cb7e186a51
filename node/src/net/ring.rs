//! Many sockets read, or written, in one system call.
//!
//! Readiness still comes from `epoll`. No operation here may wait, so each has ended when the call
//! returns. That is the invariant: the kernel holds a buffer only for as long as the caller lends it.
#![allow(unsafe_code)]

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};

/// The most sockets that one call takes.
pub const WIDTH: usize = 32;

/// What one socket may give to a shared read. The rest takes a read of its own.
pub const SHARE_BYTES: usize = 4000;

pub struct Ring {
    /// `None` once the kernel has refused a call. Every operation then reports `Interrupted`.
    queues: Option<IoUring>,
    results: [i32; WIDTH],
    shares: Box<[[u8; SHARE_BYTES]]>,
}

impl Ring {
    /// Fails before Linux 5.19, and in a container that forbids `io_uring`.
    pub fn new() -> io::Result<Self> {
        let queues = IoUring::builder().setup_submit_all().setup_coop_taskrun().build(WIDTH as u32)?;
        // A sandbox may allow a ring to be made, and not to be used.
        queues.submit()?;
        Ok(Self { queues: Some(queues), results: [0; WIDTH], shares: vec![[0; SHARE_BYTES]; WIDTH].into() })
    }

    /// Reads once from each of up to [`WIDTH`] sockets. [`received`](Self::received) has the outcomes.
    pub fn receive<'a>(&mut self, sockets: impl Iterator<Item = BorrowedFd<'a>>) {
        let reads = sockets.zip(&mut self.shares).map(|(socket, share)| {
            let read = opcode::Recv::new(Fd(socket.as_raw_fd()), share.as_mut_ptr(), SHARE_BYTES as u32);
            read.flags(libc::MSG_DONTWAIT).build()
        });
        // SAFETY: the sockets and shares are borrowed for the whole call.
        unsafe { run(&mut self.queues, reads, &mut self.results) }
    }

    pub fn received(&self, place: usize) -> io::Result<&[u8]> {
        self.outcome(place).map(|len| &self.shares[place][..len])
    }

    /// Writes once to each of up to [`WIDTH`] sockets. [`outcome`](Self::outcome) says how much went.
    pub fn send<'a>(&mut self, writes: impl Iterator<Item = (BorrowedFd<'a>, &'a [u8])>) {
        let writes = writes.map(|(socket, bytes)| {
            let len = bytes.len().min(i32::MAX as usize) as u32;
            let write = opcode::Send::new(Fd(socket.as_raw_fd()), bytes.as_ptr(), len);
            write.flags(libc::MSG_DONTWAIT | libc::MSG_NOSIGNAL).build()
        });
        // SAFETY: the sockets and bytes are borrowed for the whole call.
        unsafe { run(&mut self.queues, writes, &mut self.results) }
    }

    pub fn outcome(&self, place: usize) -> io::Result<usize> {
        let result = self.results[place];
        usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result))
    }

    pub fn is_usable(&self) -> bool {
        self.queues.is_some()
    }
}

/// # Safety
///
/// What the operations point to must be valid until this returns, and none may be one that waits.
unsafe fn run(
    queues: &mut Option<IoUring>,
    operations: impl Iterator<Item = squeue::Entry>,
    results: &mut [i32; WIDTH],
) {
    results.fill(-libc::EINTR);
    let Some(ring) = queues else { return };
    let (mut submissions, mut missing) = (ring.submission(), 0);
    for (place, operation) in (0..WIDTH as u64).zip(operations) {
        // SAFETY: the caller keeps the buffers valid, and the loop below outlasts the kernel's use of them.
        missing += usize::from(unsafe { submissions.push(&operation.user_data(place)) }.is_ok());
    }
    drop(submissions);
    while missing > 0 {
        let entered = ring.submit_and_wait(missing);
        for completion in ring.completion() {
            results[completion.user_data() as usize] = completion.result();
            missing -= 1;
        }
        // What the kernel has not taken by now, it never sees.
        if let Err(error) = entered
            && error.kind() != io::ErrorKind::Interrupted
            && ring.submission().len() == missing
        {
            tracing::warn!("Going on without io_uring: {error}");
            *queues = None;
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{ErrorKind, Read, Write};
    use std::os::fd::AsFd;
    use std::os::unix::net::UnixStream;

    use super::*;

    /// The sockets block, so an operation that could wait would hang the test.
    #[test]
    fn each_socket_has_the_outcome_of_a_call_that_does_not_wait() {
        let Ok(mut ring) = Ring::new() else { return eprintln!("Skipped: there is no io_uring here") };
        let [(short, mut to_short), (long, mut to_long), (silent, _kept), (closed, gone)] =
            [(); 4].map(|()| UnixStream::pair().unwrap());
        to_short.write_all(b"abc").unwrap();
        to_long.write_all(&[7; SHARE_BYTES + 1]).unwrap();
        drop(gone);

        ring.receive([&short, &long, &silent, &closed].into_iter().map(AsFd::as_fd));
        assert_eq!(ring.received(0).unwrap(), b"abc");
        assert_eq!(ring.received(1).unwrap(), [7; SHARE_BYTES]);
        assert_eq!(ring.received(2).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert_eq!(ring.received(3).unwrap(), b"");

        let flood = vec![0; 16 << 20];
        let writes = [(&short, &b"de"[..]), (&long, &flood), (&long, b"more"), (&closed, b"x")];
        ring.send(writes.into_iter().map(|(socket, bytes)| (socket.as_fd(), bytes)));
        let mut arrived = [0; 2];
        to_short.read_exact(&mut arrived).unwrap();
        assert_eq!((ring.outcome(0).unwrap(), &arrived), (2, b"de"));
        assert!((1..flood.len()).contains(&ring.outcome(1).unwrap()));
        assert_eq!(ring.outcome(2).unwrap_err().kind(), ErrorKind::WouldBlock);
        assert_eq!(ring.outcome(3).unwrap_err().kind(), ErrorKind::BrokenPipe);
    }
}
