//! A snapshot as a stream of bytes, for a reader that may be slow.

use std::io;

use bytes::Bytes;
use tokio::sync::mpsc::{self, error::TrySendError};

use super::packing::Message;
use super::spool::Spool;

const READY_CHUNKS: usize = 8;

/// `None` ends a whole RDB.
type Delivery = io::Result<Option<Bytes>>;

pub type Sender = mpsc::Sender<Delivery>;

pub fn channel() -> (Sender, mpsc::Receiver<Delivery>) {
    mpsc::channel(READY_CHUNKS)
}

/// The bytes of an RDB. Dropping it cancels the snapshot.
pub struct SnapshotStream {
    receiver: mpsc::Receiver<Delivery>,
    packing: std::sync::mpsc::Sender<Message>,
}

impl SnapshotStream {
    pub(super) fn new(receiver: mpsc::Receiver<Delivery>, packing: std::sync::mpsc::Sender<Message>) -> Self {
        Self { receiver, packing }
    }

    /// `None` once the RDB is whole. Cancel-safe.
    pub async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let delivery = self.receiver.recv().await;
        // The thread stops listening once it has packed everything.
        let _ = self.packing.send(Message::Drained);
        delivery.unwrap_or_else(|| Err(io::Error::other("the snapshot has ended")))
    }
}

impl Drop for SnapshotStream {
    fn drop(&mut self) {
        let _ = self.packing.send(Message::Abort(reader_gone()));
    }
}

fn reader_gone() -> io::Error {
    io::Error::other("the snapshot's reader has gone")
}

/// The packing thread's end. It never waits for the reader while the snapshot is being taken.
pub struct Outlet {
    sender: Sender,
    spool: Spool,
}

impl Outlet {
    pub fn new(sender: Sender, spool: Spool) -> Self {
        Self { sender, spool }
    }

    pub fn push(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        self.spool.push(bytes)?;
        self.forward().map(drop)
    }

    /// Passes on what the reader has room for, and returns how many bytes are left.
    pub fn forward(&mut self) -> io::Result<u64> {
        loop {
            let permit = match self.sender.try_reserve() {
                Ok(permit) => permit,
                Err(TrySendError::Full(())) => return Ok(self.spool.len()),
                Err(TrySendError::Closed(())) => return Err(reader_gone()),
            };
            let Some(bytes) = self.spool.pop()? else { return Ok(0) };
            permit.send(Ok(Some(bytes.into())));
        }
    }

    /// Waits until the reader has everything, or has been told why not.
    pub fn finish(self, packed: io::Result<()>) -> io::Result<()> {
        let delivered = packed.and_then(|()| {
            self.spool
                .drain(|bytes| self.sender.blocking_send(Ok(Some(bytes.into()))).map_err(|_| reader_gone()))
        });
        let last = delivered.as_ref().map(|()| None).map_err(|error| io::Error::other(error.to_string()));
        let _ = self.sender.blocking_send(last);
        delivered
    }
}
