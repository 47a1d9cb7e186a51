//! Bytes that wait on disk for a slow replica. The executor only hands buffers back and forth.

use std::io;
use std::path::PathBuf;

use crate::persistence::Spool;

pub struct Spill {
    /// `None` while it is away with a [`Job`].
    spool: Option<Spool>,
    unwritten: Vec<u8>,
    len: u64,
}

/// Disk work, for another thread.
pub struct Job {
    spool: Spool,
    bytes: Vec<u8>,
    wants_read: bool,
}

pub struct Done {
    spool: Spool,
    read: Vec<u8>,
}

impl Spill {
    pub fn new(directory: PathBuf) -> Self {
        Self { spool: Some(Spool::new(directory)), unwritten: Vec::new(), len: 0 }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// What waits in memory for the disk to finish earlier work.
    pub fn queued_bytes(&self) -> usize {
        self.unwritten.len()
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.unwritten.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
    }

    /// The next piece of work, unless one is under way or there is none.
    pub fn job(&mut self, wants_read: bool) -> Option<Job> {
        let has_work = !self.unwritten.is_empty() || (wants_read && !self.is_empty());
        let spool = self.spool.take_if(|_| has_work)?;
        Some(Job { spool, bytes: std::mem::take(&mut self.unwritten), wants_read })
    }

    /// Returns the oldest bytes, if the job was to read some.
    pub fn finish(&mut self, done: Done) -> Vec<u8> {
        self.spool = Some(done.spool);
        self.len -= done.read.len() as u64;
        done.read
    }
}

impl Job {
    pub fn run(mut self) -> io::Result<Done> {
        if !self.bytes.is_empty() {
            self.spool.push(self.bytes)?;
        }
        let read = if self.wants_read { self.spool.pop()?.unwrap_or_default() } else { Vec::new() };
        Ok(Done { spool: self.spool, read })
    }
}
