//! Reading a whole file: an RDB, commands, or one after the other.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::aof::{self, Batch, CommandReader, Ending};
use crate::reader::Reader;
use crate::{Cause, Error, Input, Item, Metadata, ReplicationPosition, Rules, Version};

/// Commands are handed over in batches of about this size.
const BATCH_BYTES: usize = 256 << 10;

/// Takes what a file holds, in order.
pub trait Visitor {
    fn item(&mut self, item: Item<'_>) -> Result<(), Cause>;

    /// The RDB was whole.
    fn rdb_end(&mut self, version: Version, metadata: Metadata) -> Result<(), Cause>;

    /// Whole commands and transactions.
    fn commands(&mut self, batch: Batch) -> Result<(), Error>;
}

/// How much of a file was good.
#[derive(Debug, Default)]
pub struct Extent {
    pub size: u64,
    /// Where the last whole key, command or transaction ends.
    pub whole_bytes: u64,
    /// The good part ends inside an RDB of this version.
    pub open_rdb: Option<Version>,
    /// The last replication position stated.
    pub position: Option<ReplicationPosition>,
    /// Commands follow `position`, or there are commands and no position.
    pub is_past_position: bool,
}

/// Adds to `progress` as it reads.
pub struct Counted<'a, R> {
    pub source: R,
    pub progress: &'a AtomicU64,
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.source.read(buffer)?;
        self.progress.fetch_add(read as u64, Ordering::Relaxed);
        Ok(read)
    }
}

/// Reads the file at `path` as far as it is good. Only commands can be torn; a cut RDB is an error.
pub fn read_file(
    path: &Path,
    rules: Rules,
    progress: &AtomicU64,
    visitor: &mut dyn Visitor,
) -> (Extent, Result<Ending, Error>) {
    let mut extent = Extent::default();
    let ending = read(path, rules, progress, visitor, &mut extent).map_err(|error| error.in_file(path));
    (extent, ending)
}

fn read(
    path: &Path,
    rules: Rules,
    progress: &AtomicU64,
    visitor: &mut dyn Visitor,
    extent: &mut Extent,
) -> Result<Ending, Error> {
    let opened = File::open(path).and_then(|file| Ok((file.metadata()?.len(), file)));
    let (size, file) = opened.map_err(|error| Cause::from(error).at(0))?;
    extent.size = size;
    let mut input = Input::new(Counted { source: &file, progress }, Some(size));
    if input.is_rdb() {
        input = read_rdb(input, rules, visitor, extent)?;
    }
    let (mut reader, mut batch) = (CommandReader::new(input), Batch::default());
    let ending = loop {
        match reader.read(&mut batch).transpose() {
            Some(ending) => break ending,
            None if batch.size() >= BATCH_BYTES => visitor.commands(std::mem::take(&mut batch))?,
            None => {}
        }
    };
    extent.whole_bytes = reader.whole_bytes();
    extent.position = reader.position().or(extent.position);
    extent.is_past_position = reader.is_past_position();
    if batch.commands().len() > 0 {
        visitor.commands(batch)?;
    }
    match ending? {
        // The last write was completed, so what looks like a cut is a damaged length further up.
        Ending::Torn { whole_bytes } if ends_with_stamp(&file, size) => {
            Err(Cause::Malformed("a command runs past the end of the file, which is not torn")
                .at(whole_bytes))
        }
        ending => Ok(ending),
    }
}

/// Reads an RDB, and returns the input for whatever follows it.
pub fn read_rdb<'a>(
    input: Input<'a>,
    rules: Rules,
    visitor: &mut dyn Visitor,
    extent: &mut Extent,
) -> Result<Input<'a>, Error> {
    let mut reader = Reader::new(input, rules)?;
    let version = reader.version();
    extent.open_rdb = Some(version);
    loop {
        extent.whole_bytes = reader.offset();
        match reader.read()? {
            Some(item) => visitor.item(item).map_err(|cause| cause.at(extent.whole_bytes))?,
            None => break,
        }
    }
    let (metadata, input) = reader.finish();
    (extent.open_rdb, extent.position) = (None, metadata.position());
    visitor.rdb_end(version, metadata).map_err(|cause| cause.at(0))?;
    Ok(input)
}

fn ends_with_stamp(file: &File, size: u64) -> bool {
    let mut tail = vec![0; size.min(128) as usize];
    let start = size - tail.len() as u64;
    file.read_exact_at(&mut tail, start).is_ok() && aof::ends_with_stamp(&tail)
}
