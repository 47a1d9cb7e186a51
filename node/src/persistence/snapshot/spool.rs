//! A queue of bytes that keeps little in memory and the rest in an unnamed file.

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

pub const MEMORY_BYTES: usize = 4 << 20;
const READ_BYTES: u64 = 256 << 10;

pub struct Spool {
    directory: PathBuf,
    /// Older than anything in the file.
    memory: VecDeque<Vec<u8>>,
    memory_bytes: usize,
    file: Option<File>,
    read: u64,
    written: u64,
}

impl Spool {
    pub fn new(directory: PathBuf) -> Self {
        Self { directory, memory: VecDeque::new(), memory_bytes: 0, file: None, read: 0, written: 0 }
    }

    pub fn len(&self) -> u64 {
        self.memory_bytes as u64 + self.written - self.read
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn push(&mut self, bytes: Vec<u8>) -> io::Result<()> {
        if self.read == self.written && self.memory_bytes + bytes.len() <= MEMORY_BYTES {
            self.memory_bytes += bytes.len();
            self.memory.push_back(bytes);
            return Ok(());
        }
        let file = match &self.file {
            Some(file) => file,
            None => self.file.insert(tempfile::tempfile_in(&self.directory)?),
        };
        file.write_all_at(&bytes, self.written)?;
        self.written += bytes.len() as u64;
        Ok(())
    }

    pub fn drain(mut self, mut take: impl FnMut(Vec<u8>) -> io::Result<()>) -> io::Result<()> {
        while let Some(bytes) = self.pop()? {
            take(bytes)?;
        }
        Ok(())
    }

    pub fn pop(&mut self) -> io::Result<Option<Vec<u8>>> {
        if let Some(bytes) = self.memory.pop_front() {
            self.memory_bytes -= bytes.len();
            return Ok(Some(bytes));
        }
        let Some(file) = &self.file else { return Ok(None) };
        let mut bytes = vec![0; (self.written - self.read).min(READ_BYTES) as usize];
        file.read_exact_at(&mut bytes, self.read)?;
        self.read += bytes.len() as u64;
        if self.read == self.written {
            (self.file, self.read, self.written) = (None, 0, 0);
        }
        Ok(Some(bytes))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keeps_order_while_spilling_and_draining() {
        let mut spool = Spool::new(std::env::temp_dir());
        let (mut pushed, mut popped) = (Vec::new(), Vec::new());
        for round in 0..40 {
            let bytes = vec![round; if round == 30 { 2 * MEMORY_BYTES } else { MEMORY_BYTES / 7 }];
            pushed.extend_from_slice(&bytes);
            spool.push(bytes).unwrap();
            assert!(spool.memory_bytes <= MEMORY_BYTES);
            for _ in 0..[0, 0, 1, 0, 3][usize::from(round) % 5] {
                popped.append(&mut spool.pop().unwrap().unwrap_or_default());
            }
            assert_eq!(spool.len(), (pushed.len() - popped.len()) as u64);
        }
        while let Some(mut bytes) = spool.pop().unwrap() {
            popped.append(&mut bytes);
        }
        assert!(popped == pushed);
    }
}
