//! Changing files so that a crash at any moment leaves either the old contents or the new.

use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, bail};
use tempfile::{NamedTempFile, TempPath};

const TEMPORARY_PREFIX: &str = "temp-picket-";

/// A file that is deleted when dropped, unless it is [`publish`]ed first.
pub fn temporary(directory: &Path) -> io::Result<NamedTempFile> {
    tempfile::Builder::new().prefix(TEMPORARY_PREFIX).make_in(directory, |path| File::create_new(path))
}

/// Gives a synced file its lasting name.
pub fn publish(temporary: TempPath, path: &Path) -> io::Result<()> {
    temporary.persist(path).map_err(|failure| failure.error)?;
    sync_directory(directory_of(path))
}

pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let mut file = temporary(directory_of(path))?;
    file.write_all(contents)?;
    file.as_file().sync_all()?;
    publish(file.into_temp_path(), path)
}

pub fn sync_directory(directory: &Path) -> io::Result<()> {
    File::open(directory)?.sync_all()
}

pub fn directory_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Deletes the temporary files that a crash left behind.
pub fn remove_temporaries(directory: &Path) {
    remove_matching(directory, |name| name.starts_with(TEMPORARY_PREFIX));
}

/// Returns the removed files, open: freeing a large one's space takes long, and happens when it is closed.
pub fn remove_matching(directory: &Path, is_obsolete: impl Fn(&str) -> bool) -> Vec<File> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    let obsolete = entries.filter(|entry| entry.file_name().to_str().is_some_and(&is_obsolete));
    let remove = |entry: fs::DirEntry| {
        let file = File::open(entry.path()).ok();
        if let Err(error) = fs::remove_file(entry.path()) {
            tracing::warn!("Cannot remove the obsolete file {}: {error}", entry.path().display());
        }
        file
    };
    obsolete.filter_map(remove).collect()
}

/// A name beside `path` for something that is kept for the operator to look at.
pub fn aside(path: &Path, label: &str) -> PathBuf {
    let now_ms = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis();
    path.with_added_extension(format!("{label}-{now_ms}"))
}

/// Keeps other nodes out of a directory. The kernel releases it however the process ends.
pub struct DirectoryLock {
    directory: PathBuf,
    _handle: File,
}

impl DirectoryLock {
    pub fn acquire(directory: &Path) -> anyhow::Result<Self> {
        let name = directory.display();
        let file = File::open(directory).with_context(|| format!("cannot open the directory {name}"))?;
        match file.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => {
                bail!("another node is using the directory {name}; give each its own `dir`")
            }
            // Some network file systems cannot lock a directory.
            Err(TryLockError::Error(error)) => tracing::warn!("Cannot lock the directory {name}: {error}"),
        }
        Ok(Self { directory: directory.to_owned(), _handle: file })
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }
}
