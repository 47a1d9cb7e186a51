//! What a set of files holds.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use picket_proto::number::human_size;
use picket_proto::words::quote;
use picket_rdb::aof::Batch;
use picket_rdb::{Cause, Error, Extent, Item, Metadata, Version, Visitor};
use serde::Serialize;

const LARGEST_KEYS: usize = 5;

#[derive(Default, Serialize)]
pub struct Summary {
    files: Vec<FileSummary>,
    rdb_version: Option<u16>,
    aux: BTreeMap<String, String>,
    function_libraries: usize,
    keys_by_database: BTreeMap<usize, u64>,
    keys_by_type: BTreeMap<&'static str, u64>,
    keys_with_expiry: u64,
    largest_keys: Vec<LargeKey>,
    commands: BTreeMap<String, u64>,
    replication_offset: Option<u64>,
    pub damage: Option<String>,
}

#[derive(Serialize)]
struct FileSummary {
    path: String,
    bytes: u64,
    good_bytes: u64,
}

#[derive(Serialize)]
struct LargeKey {
    name: String,
    r#type: &'static str,
    memory_bytes: usize,
}

impl Summary {
    pub fn add_file(&mut self, path: &Path, extent: &Extent) {
        let path = path.display().to_string();
        self.files.push(FileSummary { path, bytes: extent.size, good_bytes: extent.whole_bytes });
        self.rdb_version = self.rdb_version.or(extent.open_rdb.map(Version::number));
        self.replication_offset = extent.position.map(|position| position.offset).or(self.replication_offset);
    }
}

fn printable(bytes: &[u8]) -> String {
    bytes[..bytes.len().min(100)].escape_ascii().to_string()
}

impl Visitor for Summary {
    fn item(&mut self, item: Item<'_>) -> Result<(), Cause> {
        let Item::Key(key) = item else { return Ok(()) };
        let value = key.value.as_ref();
        *self.keys_by_database.entry(key.db).or_default() += 1;
        *self.keys_by_type.entry(value.type_name()).or_default() += 1;
        self.keys_with_expiry += u64::from(key.expires_at.is_some());
        let memory_bytes = value.heap_bytes();
        let rank = self.largest_keys.partition_point(|larger| larger.memory_bytes >= memory_bytes);
        if rank < LARGEST_KEYS {
            let name = quote(&key.name[..key.name.len().min(100)]);
            self.largest_keys.insert(rank, LargeKey { name, r#type: value.type_name(), memory_bytes });
            self.largest_keys.truncate(LARGEST_KEYS);
        }
        Ok(())
    }

    fn rdb_end(&mut self, version: Version, metadata: Metadata) -> Result<(), Cause> {
        self.rdb_version = Some(version.number());
        self.function_libraries += metadata.functions.len();
        self.aux.extend(metadata.aux.iter().map(|(name, value)| (printable(name), printable(value))));
        Ok(())
    }

    fn commands(&mut self, batch: Batch) -> Result<(), Error> {
        for name in batch.commands().filter_map(|command| command.words().next()) {
            *self.commands.entry(printable(name).to_uppercase()).or_default() += 1;
        }
        Ok(())
    }
}

fn tally(counts: &BTreeMap<impl fmt::Display, u64>, prefix: &str) -> String {
    let each: Vec<String> = counts.iter().map(|(name, count)| format!("{prefix}{name} {count}")).collect();
    each.join(", ")
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut line = |label: &str, text: String| {
            if text.is_empty() { Ok(()) } else { writeln!(f, "{label:<20} {text}") }
        };
        for file in &self.files {
            line("File", format!("{} ({})", file.path, human_size(file.bytes)))?;
        }
        if let Some(version) = self.rdb_version {
            line("RDB version", version.to_string())?;
            for (name, value) in &self.aux {
                line(&format!("  {name}"), value.clone())?;
            }
            let keys: u64 = self.keys_by_type.values().sum();
            line("Keys", format!("{keys}, of which {} expire", self.keys_with_expiry))?;
            line("  by database", tally(&self.keys_by_database, "db"))?;
            line("  by type", tally(&self.keys_by_type, ""))?;
            for key in &self.largest_keys {
                line(
                    "  large",
                    format!("{} ({}, {})", key.name, key.r#type, human_size(key.memory_bytes as u64)),
                )?;
            }
            line("Function libraries", self.function_libraries.to_string())?;
        }
        line("Commands", tally(&self.commands, ""))?;
        line(
            "Replication offset",
            self.replication_offset.map(|offset| offset.to_string()).unwrap_or_default(),
        )?;
        line("Verdict", self.damage.as_ref().map_or("intact".into(), |damage| format!("damaged: {damage}")))
    }
}
