//! The thread that turns a snapshot's chunks into an RDB: it orders, compresses and checksums them.

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::mpsc::Receiver;

use bytes::Bytes;
use picket_keyspace::{Usage, Value, ValueRef};
use picket_rdb::{Chunk, Encoder, KeyHeader, Packer, Trailer, Version};
use rustix::fs::{Advice, fadvise};
use tempfile::NamedTempFile;

use super::Backlog;
use super::spool::Spool;
use super::stream::{self, Outlet};
use crate::persistence::files;

/// The size at which a chunk is passed on.
pub const CHUNK_BYTES: usize = 128 << 10;
/// Syncing as we go keeps the last sync short, and the disk free for the AOF.
const SYNC_EVERY_BYTES: u64 = 8 << 20;

pub enum Message {
    /// Whole keys.
    Keys(Chunk),
    /// A large value that shares its memory with the live one.
    Shared(Box<SharedKey>),
    /// The next part of the one collection that is open.
    Pieces {
        chunk: Chunk,
        is_last: bool,
    },
    Finish,
    /// The stream's reader took something.
    Drained,
    Abort(io::Error),
}

pub struct SharedKey {
    pub db: usize,
    pub name: Vec<u8>,
    pub expires_at: Option<u64>,
    pub usage: Option<Usage>,
    pub value: SharedValue,
}

pub enum SharedValue {
    Chunked(Value),
    Blob(Bytes),
}

impl Message {
    pub fn weight(&self) -> u64 {
        match self {
            Self::Keys(chunk) | Self::Pieces { chunk, .. } => chunk.len() as u64,
            Self::Shared(key) => match &key.value {
                // It shares its memory, but the walk should not run far ahead of its encoding.
                SharedValue::Chunked(_) => 16 << 10,
                // One write leaves the snapshot its only owner.
                SharedValue::Blob(blob) => blob.len() as u64,
            },
            Self::Finish | Self::Drained | Self::Abort(_) => 0,
        }
    }
}

enum Output<'a> {
    File { file: &'a mut NamedTempFile, unsynced_bytes: u64 },
    Stream(&'a mut Outlet),
}

pub struct Packing {
    pub inbox: Receiver<Message>,
    pub backlog: Arc<Backlog>,
    pub version: Version,
    pub compress: bool,
    pub checksum: bool,
    pub spill_directory: PathBuf,
}

impl Packing {
    /// Yields a synced temporary file in `directory`.
    pub fn into_file(self, directory: &Path) -> io::Result<NamedTempFile> {
        let mut file = files::temporary(directory)?;
        self.pack(Output::File { file: &mut file, unsynced_bytes: 0 })?;
        file.as_file().sync_all().map(|()| file)
    }

    pub fn into_stream(self, sender: stream::Sender) -> io::Result<()> {
        let mut outlet = Outlet::new(sender, Spool::new(self.spill_directory.clone()));
        let packed = self.pack(Output::Stream(&mut outlet));
        drop(self);
        outlet.finish(packed)
    }

    fn pack<'a>(&'a self, output: Output<'a>) -> io::Result<()> {
        let mut packer = Packer::new(self.compress);
        let mut sequencer = Sequencer {
            output,
            trailer: Trailer::new(self.checksum),
            set_aside: None,
            backlog: &self.backlog,
        };
        loop {
            let message = self.inbox.recv().map_err(|_| io::Error::other("the snapshot was cancelled"))?;
            let weight = message.weight();
            match message {
                Message::Keys(chunk) => sequencer.keys(packer.pack(chunk))?,
                Message::Shared(key) => self.encode(&key, |chunk| sequencer.keys(packer.pack(chunk)))?,
                Message::Pieces { chunk, is_last } => {
                    sequencer.set_aside.get_or_insert_with(|| Spool::new(self.spill_directory.clone()));
                    sequencer.write(packer.pack(chunk))?;
                    if is_last {
                        sequencer.close_collection()?;
                    }
                }
                Message::Finish => return sequencer.write(sequencer.trailer.bytes()),
                Message::Drained => {}
                Message::Abort(error) => return Err(error),
            }
            let unread_bytes =
                if let Output::Stream(outlet) = &mut sequencer.output { outlet.forward()? } else { 0 };
            self.backlog.remove(weight, unread_bytes);
        }
    }

    fn encode(&self, key: &SharedKey, mut write: impl FnMut(Chunk) -> io::Result<()>) -> io::Result<()> {
        let header = KeyHeader { db: key.db, name: &key.name, expires_at: key.expires_at, usage: key.usage };
        let (mut encoder, mut written) = (Encoder::new(self.version), Ok(()));
        let value = match &key.value {
            SharedValue::Chunked(value) => value.as_ref(),
            SharedValue::Blob(blob) => ValueRef::String(blob),
        };
        encoder.large_key(header, value, &mut |chunk| {
            if chunk.len() >= CHUNK_BYTES {
                let chunk = std::mem::take(chunk);
                if written.is_ok() {
                    written = write(chunk);
                }
            }
        });
        written.and_then(|()| write(encoder.take()))
    }
}

/// A value must be contiguous in an RDB, so keys that arrive while a collection is open wait for its end.
struct Sequencer<'a> {
    output: Output<'a>,
    trailer: Trailer,
    set_aside: Option<Spool>,
    backlog: &'a Backlog,
}

impl Sequencer<'_> {
    fn keys(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        match &mut self.set_aside {
            Some(spool) => spool.push(bytes),
            None => self.write(bytes),
        }
    }

    fn close_collection(&mut self) -> io::Result<()> {
        self.set_aside.take().map_or(Ok(()), |spool| spool.drain(|bytes| self.write(bytes)))
    }

    fn write(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        // On a shared core, a command would otherwise wait for the end of this thread's time slice.
        if self.backlog.is_short() {
            std::thread::yield_now();
        }
        self.trailer.cover(&bytes);
        match &mut self.output {
            Output::Stream(outlet) => outlet.push(bytes),
            Output::File { file, unsynced_bytes } => {
                file.as_file_mut().write_all(&bytes)?;
                *unsynced_bytes += bytes.len() as u64;
                if *unsynced_bytes < SYNC_EVERY_BYTES {
                    return Ok(());
                }
                *unsynced_bytes = 0;
                file.as_file().sync_data()?;
                // Nobody reads it back, and in the page cache it would be a second copy of the data.
                let _ = fadvise(file.as_file(), 0, None, Advice::DontNeed);
                Ok(())
            }
        }
    }
}
