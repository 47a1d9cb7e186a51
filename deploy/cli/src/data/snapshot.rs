//! Fetching a server's snapshot as a replica would, and writing a snapshot's keys into a cluster.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::AtomicU64;

use anyhow::{Context as _, bail};
use indicatif::ProgressBar;
use picket_rdb::aof::Batch;
use picket_rdb::{Cause, Dialect, Item, Metadata, Rules, StoredValue, Version, Visitor, payload, read_file};
use tokio::sync::mpsc;

use super::{Link, Writer};

/// Asks for a full sync and writes the snapshot to `file`. Gives the offset at which the stream goes on.
pub async fn download(
    link: &mut Link,
    file: &mut File,
    snapshot_only: bool,
    bar: &ProgressBar,
) -> anyhow::Result<u64> {
    link.call(&["REPLCONF", "capa", "eof", "capa", "psync2"]).await?;
    // Valkey sends field expiries only to a replica of its version 9; the others do not know the option.
    drop(link.call(&["REPLCONF", "version", "9.0.0"]).await);
    if snapshot_only {
        link.call(&["REPLCONF", "rdb-only", "1"]).await?;
    }
    link.send(&["PSYNC", "?", "-1"]).await?;
    let agreement = link.line().await?;
    let offset = agreement.strip_prefix("+FULLRESYNC ").and_then(|rest| rest.split(' ').nth(1)?.parse().ok());
    let offset = offset.with_context(|| format!("{} answered PSYNC with {agreement}", link.name))?;

    let header = link.line().await?;
    let (mark, mut left) =
        match (header.strip_prefix("$EOF:"), header.strip_prefix('$').map(str::parse::<usize>)) {
            (Some(mark), _) if !mark.is_empty() => (mark.as_bytes(), usize::MAX),
            (None, Some(Ok(len))) => (&[][..], len),
            _ => bail!("{} began its snapshot with {header}", link.name),
        };
    loop {
        let buffered = link.buffered();
        let end = if mark.is_empty() {
            Some(left).filter(|left| *left <= buffered.len())
        } else {
            memchr::memmem::find(buffered, mark)
        };
        // The last bytes may be the start of the mark.
        let len = end.unwrap_or(buffered.len().saturating_sub(mark.len()));
        file.write_all(link.take(len))?;
        bar.inc(len as u64);
        left -= len;
        if end.is_some() {
            link.take(mark.len());
            return Ok(offset);
        }
        link.receive().await?;
    }
}

/// A database, and a command for it.
type Addressed = (usize, Vec<Vec<u8>>);

/// Turns a snapshot into commands, on a thread that may block.
struct Rebuilder(mpsc::Sender<Addressed>);

impl Rebuilder {
    fn send(&self, db: usize, command: &[&[u8]]) -> Result<(), Cause> {
        let command = command.iter().map(|word| word.to_vec()).collect();
        self.0.blocking_send((db, command)).map_err(|_| io::Error::from(io::ErrorKind::BrokenPipe).into())
    }
}

impl Visitor for Rebuilder {
    fn item(&mut self, item: Item<'_>) -> Result<(), Cause> {
        let Item::Key(key) = item else { return Ok(()) };
        let expiry = key.expires_at.map(|at| at.max(1).to_string());
        match (&key.value, expiry.as_deref().map(str::as_bytes)) {
            (StoredValue::String(text), None) => self.send(key.db, &[b"SET", key.name, text]),
            (StoredValue::String(text), Some(at)) => {
                self.send(key.db, &[b"SET", key.name, text, b"PXAT", at])
            }
            (value, at) => {
                let dump = payload::dump(value.as_ref(), Dialect::default(), false);
                self.send(key.db, &[b"RESTORE", key.name, at.unwrap_or(b"0"), &dump, b"ABSTTL", b"REPLACE"])
            }
        }
    }

    fn rdb_end(&mut self, _: Version, metadata: Metadata) -> Result<(), Cause> {
        metadata
            .functions
            .iter()
            .try_for_each(|source| self.send(0, &[b"FUNCTION", b"LOAD", b"REPLACE", source]))
    }

    fn commands(&mut self, _: Batch) -> Result<(), picket_rdb::Error> {
        Err(Cause::Malformed("this is an append-only file, not a snapshot").at(0))
    }
}

/// Writes a snapshot's keys and libraries, or with no `writer` only checks it. Gives the number of keys.
pub async fn load(path: &Path, mut writer: Option<&mut Writer>, bar: &ProgressBar) -> anyhow::Result<u64> {
    let (path, (sender, mut commands)) = (path.to_owned(), mpsc::channel(256));
    let rules = Rules { extensions: picket_commands::extension::KINDS, ..Rules::default() };
    let reading = tokio::task::spawn_blocking(move || {
        read_file(&path, rules, &AtomicU64::default(), &mut Rebuilder(sender)).1
    });
    let mut keys = 0;
    while let Some((db, command)) = commands.recv().await {
        keys += u64::from(command[0] != b"FUNCTION");
        bar.inc(1);
        if let Some(writer) = &mut writer {
            writer.write(db, &command).await?;
        }
    }
    reading.await??;
    if let Some(writer) = writer {
        writer.flush().await?;
    }
    Ok(keys)
}
