//! The AOF's files. Every step leaves a manifest on disk that loads.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use picket_rdb::aof::{Manifest, Part};
use tempfile::TempPath;

use crate::persistence::files;
use crate::server::spawn_background;

/// Where an AOF lives.
#[derive(Clone)]
pub struct Location {
    pub directory: PathBuf,
    /// Begins the name of each file.
    pub prefix: String,
}

impl Location {
    pub fn manifest(&self) -> PathBuf {
        self.directory.join(Manifest::file_name(&self.prefix))
    }

    pub fn path(&self, part: &Part) -> PathBuf {
        self.directory.join(&part.name)
    }

    pub fn create_directory(&self) -> io::Result<()> {
        match fs::create_dir(&self.directory) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            created => created.and_then(|()| files::sync_directory(files::directory_of(&self.directory))),
        }
    }

    /// Whether there are files that a manifest could list.
    pub fn has_parts(&self) -> bool {
        let mut entries = fs::read_dir(&self.directory).into_iter().flatten().flatten();
        entries.any(|entry| entry.file_name().to_str().is_some_and(|name| self.could_list(name)))
    }

    /// Whether `name` has the form of a base or an increment of this AOF.
    fn could_list(&self, name: &str) -> bool {
        let middle = name.strip_prefix(&self.prefix).and_then(|rest| rest.strip_prefix('.')?.split_once('.'));
        middle.is_some_and(|(sequence, kind)| {
            sequence.parse::<u64>().is_ok() && ["base.rdb", "base.aof", "incr.aof"].contains(&kind)
        })
    }
}

/// An AOF that is open for appending.
pub struct Log {
    location: Location,
    /// As it is on disk.
    manifest: Manifest,
    increment: Part,
    file: Arc<File>,
    len: u64,
}

impl Log {
    /// Goes on with the AOF that was just loaded.
    pub fn resume(location: Location) -> io::Result<Self> {
        let manifest = Manifest::read(&location.manifest()).map_err(io::Error::other)?;
        let Some(increment) = manifest.increments.last().cloned() else {
            let mut log = Self::with_new_increment(location, manifest)?;
            return log.list_increment().map(|()| log);
        };
        let file = File::options().write(true).open(location.path(&increment))?;
        Ok(Self { len: file.metadata()?.len(), file: Arc::new(file), location, manifest, increment })
    }

    /// Begins an AOF that does not follow from the one on disk. That one stands until [`Self::install`].
    pub fn restart(location: Location) -> io::Result<Self> {
        let manifest = Manifest::read(&location.manifest()).unwrap_or_default();
        Self::with_new_increment(location, manifest)
    }

    fn with_new_increment(location: Location, manifest: Manifest) -> io::Result<Self> {
        let increment = manifest.next_increment(&location.prefix);
        let file = Arc::new(File::create(location.path(&increment))?);
        files::sync_directory(&location.directory)?;
        Ok(Self { location, manifest, increment, file, len: 0 })
    }

    fn list_increment(&mut self) -> io::Result<()> {
        let mut manifest = self.manifest.clone();
        manifest.increments.push(self.increment.clone());
        self.store(manifest)
    }

    fn store(&mut self, manifest: Manifest) -> io::Result<()> {
        files::replace(&self.location.manifest(), manifest.to_string().as_bytes())?;
        self.manifest = manifest;
        Ok(())
    }

    /// Whether what is appended would be loaded.
    pub fn is_listed(&self) -> bool {
        self.manifest.increments.last() == Some(&self.increment)
    }

    pub fn file(&self) -> &Arc<File> {
        &self.file
    }

    /// After a failure the same bytes may be appended again.
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if let Err(error) = self.file.write_all_at(bytes, self.len) {
            // Should this fail too, the next attempt overwrites the torn end or start-up trims it.
            let _ = self.file.set_len(self.len);
            return Err(error);
        }
        self.len += bytes.len() as u64;
        Ok(())
    }

    /// Sends further appends to a new increment. The present one must be synced, since only the last
    /// file may be torn.
    pub fn rotate(&mut self) -> io::Result<()> {
        if self.len > 0 {
            let mut next = Self::with_new_increment(self.location.clone(), self.manifest.clone())?;
            next.list_increment()?;
            *self = next;
        }
        Ok(())
    }

    /// Puts `base` in place of everything before the present increment.
    pub fn install(&mut self, base: TempPath) -> io::Result<()> {
        let part = self.manifest.next_base(&self.location.prefix);
        files::publish(base, &self.location.path(&part))?;
        let before = self.manifest.clone();
        self.store(Manifest { base: Some(part), increments: vec![self.increment.clone()] })?;
        let lists = |manifest: &Manifest, name: &str| manifest.parts().any(|part| part.name == name);
        let obsolete = files::remove_matching(&self.location.directory, |name| {
            (lists(&before, name) || self.location.could_list(name)) && !lists(&self.manifest, name)
        });
        // Without a thread they are closed here, which is only slower.
        let _ = spawn_background("aof-free", move || drop(obsolete));
        Ok(())
    }
}
