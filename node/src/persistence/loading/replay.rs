//! Reading the node's own files, and applying them step by step.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use picket_commands::{Flag, OwnedArgs};
use picket_keyspace::Keyspace;
use picket_rdb::aof::{Batch, Ending};
use picket_rdb::{
    Cause, Counted, Error, Extent, Input, Item, Metadata, ReplicationPosition, Rules, Version, Visitor,
};

use super::builder::{Builder, Loaded};
use super::{Progress, rules};
use crate::client::{ClientId, Kind};
use crate::persistence::files;
use crate::server::Server;

/// What the reader has for the executor.
pub enum Step {
    Base(Box<Loaded>),
    Commands(Batch),
    /// Each file starts in database 0.
    EndOfFile,
}

/// The executor's side.
#[derive(Clone, Copy)]
pub struct Applier(ClientId);

impl Applier {
    pub fn new(server: &mut Server) -> Self {
        Self(server.add_socketless_client(Kind::Internal))
    }

    pub fn close(self, server: &mut Server) {
        server.close(self.0);
    }

    pub fn apply(self, server: &mut Server, step: Step) -> Result<(), Error> {
        match step {
            Step::Base(loaded) => loaded.replace_data(server).map_err(|cause| cause.at(0)),
            Step::EndOfFile => {
                server.clients[self.0].db = 0;
                Ok(())
            }
            Step::Commands(batch) => {
                // These writes have been logged and replicated before.
                let was_replicating = server.db.is_replicating();
                server.db.set_replicating(false);
                let applied = self.run(server, &batch);
                server.db.set_replicating(was_replicating);
                applied
            }
        }
    }

    fn run(self, server: &mut Server, batch: &Batch) -> Result<(), Error> {
        let mut words = OwnedArgs::default();
        for command in batch.commands() {
            let refused =
                |why: &str| Cause::Refused(format!("a command cannot be applied: {why}")).at(command.offset);
            if command.words().map(<[u8]>::len).sum::<usize>() > u32::MAX as usize {
                return Err(refused("it is larger than 4 GiB"));
            }
            words.clear();
            command.words().for_each(|word| words.push(word));
            let args = words.args(server.db.layout());
            if server
                .table
                .find_original(args)
                .is_some_and(|row| row.has(Flag::Admin) && !row.has(Flag::Write))
            {
                return Err(refused("it administers the node"));
            }
            server.execute(self.0, args).map_err(|error| refused(error.text()))?;
        }
        Ok(())
    }
}

#[derive(Clone)]
pub enum Files {
    Snapshot(PathBuf),
    /// In the order of loading.
    Log(Vec<PathBuf>),
}

impl Files {
    pub fn paths(&self) -> &[PathBuf] {
        match self {
            Self::Snapshot(path) => std::slice::from_ref(path),
            Self::Log(paths) => paths,
        }
    }

    pub fn size(&self) -> u64 {
        self.paths().iter().filter_map(|path| fs::metadata(path).ok()).map(|metadata| metadata.len()).sum()
    }
}

/// Where in a replication stream the files left the data, and whether it is exactly there or further on.
pub type Reached = Option<(ReplicationPosition, bool)>;

/// The reader's side, which needs nothing of the server.
pub struct Replay {
    files: Files,
    keyspace: Keyspace,
    rules: Rules,
    trims_torn_end: bool,
}

struct Forwarder<'a> {
    builder: Builder<'a>,
    may_have_base: bool,
    apply: &'a mut dyn FnMut(Step) -> Result<(), Error>,
}

impl Visitor for Forwarder<'_> {
    fn item(&mut self, item: Item<'_>) -> Result<(), Cause> {
        self.builder.item(item)
    }

    fn rdb_end(&mut self, version: Version, metadata: Metadata) -> Result<(), Cause> {
        if !self.may_have_base {
            return Err(Cause::Malformed("only the first file may hold an RDB"));
        }
        self.builder.rdb_end(version, metadata)?;
        (self.apply)(Step::Base(Box::new(self.builder.take()))).map_err(|error| error.cause)
    }

    fn commands(&mut self, batch: Batch) -> Result<(), Error> {
        (self.apply)(Step::Commands(batch))
    }
}

impl Replay {
    pub fn new(server: &Server, files: Files) -> Self {
        let trims_torn_end = server.config.persistence.load_truncated;
        Self { files, keyspace: server.db.keyspace().empty_like(), rules: rules(server), trims_torn_end }
    }

    pub(super) fn run(
        self,
        progress: &Progress,
        apply: &mut dyn FnMut(Step) -> Result<(), Error>,
    ) -> Result<Reached, Error> {
        let builder = Builder::new(self.keyspace, Some(self.files.size()), progress);
        let mut forwarder = Forwarder { builder, may_have_base: true, apply };
        let paths = match &self.files {
            Files::Log(paths) => paths,
            Files::Snapshot(path) => {
                return read_snapshot(path, self.rules, progress, &mut forwarder)
                    .map_err(|error| error.in_file(path));
            }
        };
        let mut reached: Reached = None;
        for (index, path) in paths.iter().enumerate() {
            let (extent, ending) = picket_rdb::read_file(path, self.rules, &progress.bytes, &mut forwarder);
            if let Ending::Torn { whole_bytes } = ending? {
                let is_allowed = self.trims_torn_end && index + 1 == paths.len();
                let trimmed = if is_allowed {
                    trim(path, whole_bytes).map_err(Cause::from)
                } else {
                    Err(Cause::Truncated)
                };
                trimmed.map_err(|cause| cause.at(whole_bytes).in_file(path))?;
            }
            reached = extent.position.map(|position| (position, true)).or(reached);
            reached.iter_mut().for_each(|(_, is_exact)| *is_exact &= !extent.is_past_position);
            forwarder.may_have_base = false;
            (forwarder.apply)(Step::EndOfFile)?;
        }
        Ok(reached)
    }
}

fn read_snapshot(
    path: &Path,
    rules: Rules,
    progress: &Progress,
    visitor: &mut dyn Visitor,
) -> Result<Reached, Error> {
    let source = File::open(path).map_err(|error| Cause::from(error).at(0))?;
    let (size, mut extent) = (source.metadata().ok().map(|metadata| metadata.len()), Extent::default());
    picket_rdb::read_rdb(
        Input::new(Counted { source, progress: &progress.bytes }, size),
        rules,
        visitor,
        &mut extent,
    )?;
    Ok(extent.position.map(|position| (position, true)))
}

/// Moves the bytes after `whole_bytes` to a file of their own.
fn trim(path: &Path, whole_bytes: u64) -> io::Result<()> {
    let aside = files::aside(path, "torn");
    let (mut file, mut copy) =
        (File::options().read(true).write(true).open(path)?, File::create_new(&aside)?);
    file.seek(SeekFrom::Start(whole_bytes))?;
    let cut = io::copy(&mut file, &mut copy)?;
    copy.sync_all()?;
    files::sync_directory(files::directory_of(path))?;
    file.set_len(whole_bytes)?;
    tracing::warn!(
        "{} ends in a torn write at offset {whole_bytes}: moved {cut} bytes to {}",
        path.display(),
        aside.display()
    );
    file.sync_all()
}
