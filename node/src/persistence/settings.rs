//! The directives of snapshots and the AOF.

use std::path::Path;

use picket_proto::config::{Bool, Choice, Directive, Int, Size, Syntax};
use picket_proto::directive;
use picket_rdb::Dialect;

use crate::config::Config;

#[derive(Clone)]
pub struct Settings {
    pub save_points: Vec<SavePoint>,
    pub rdb_file: String,
    pub compression: bool,
    pub checksum: bool,
    pub dialect: Dialect,
    pub stop_writes_on_save_error: bool,
    pub append_only: bool,
    pub aof_directory: String,
    pub aof_prefix: String,
    pub sync: SyncPolicy,
    pub no_sync_on_rewrite: bool,
    pub load_truncated: bool,
    pub rewrite_percentage: u64,
    pub rewrite_min_bytes: u64,
}

#[derive(Clone, Copy)]
pub struct SavePoint {
    pub seconds: u64,
    pub changes: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SyncPolicy {
    Always,
    EverySecond,
    Never,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            save_points: [(3600, 1), (300, 100), (60, 10_000)]
                .map(|(seconds, changes)| SavePoint { seconds, changes })
                .into(),
            rdb_file: "dump.rdb".into(),
            compression: true,
            checksum: true,
            dialect: Dialect::Redis,
            stop_writes_on_save_error: true,
            append_only: false,
            aof_directory: "appendonlydir".into(),
            aof_prefix: "appendonly.aof".into(),
            sync: SyncPolicy::EverySecond,
            no_sync_on_rewrite: false,
            load_truncated: true,
            rewrite_percentage: 100,
            rewrite_min_bytes: 64 << 20,
        }
    }
}

struct SavePoints;

impl Syntax<Vec<SavePoint>> for SavePoints {
    fn parse(&self, text: &str) -> Result<Vec<SavePoint>, String> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let point = |pair: &[&str]| {
            let seconds = pair[0].parse().ok().filter(|seconds| *seconds > 0)?;
            Some(SavePoint { seconds, changes: pair.get(1)?.parse().ok()? })
        };
        words.chunks(2).map(point).collect::<Option<_>>().ok_or_else(|| "Invalid save parameters".into())
    }

    fn show(&self, points: &Vec<SavePoint>) -> String {
        points
            .iter()
            .map(|point| format!("{} {}", point.seconds, point.changes))
            .collect::<Vec<_>>()
            .join(" ")
    }
}

/// The first line replaces the default, later ones add to it, and an empty one clears it.
fn read_save_line(config: &mut Config, words: &[String], is_first: bool) -> Result<(), String> {
    let points = SavePoints.parse(&words.join(" "))?;
    if is_first || points.is_empty() {
        config.persistence.save_points.clear();
    }
    config.persistence.save_points.extend(points);
    Ok(())
}

struct FileName;

impl Syntax<String> for FileName {
    fn parse(&self, text: &str) -> Result<String, String> {
        let is_name = Path::new(text).file_name().is_some_and(|name| name == text);
        if is_name { Ok(text.to_owned()) } else { Err("argument must be a name, not a path".into()) }
    }

    fn show(&self, name: &String) -> String {
        name.clone()
    }
}

const SYNC_POLICIES: Choice<'_, SyncPolicy> = Choice(&[
    ("everysec", SyncPolicy::EverySecond),
    ("always", SyncPolicy::Always),
    ("no", SyncPolicy::Never),
]);
const DIALECTS: Choice<'_, Dialect> = Choice(&[("redis", Dialect::Redis), ("valkey", Dialect::Valkey)]);

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!(
        "save",
        Config.persistence.save_points,
        SavePoints,
        "Pairs of seconds and changes: take a snapshot once both have accumulated."
    )
    .lines(read_save_line),
    directive!("dbfilename", Config.persistence.rdb_file, FileName, "The snapshot's name in `dir`.")
        .protected(),
    directive!("rdbcompression", Config.persistence.compression, Bool, "Compress strings in snapshots."),
    directive!("rdbchecksum", Config.persistence.checksum, Bool, "End snapshots with a checksum.").startup(),
    directive!(
        "rdb-dialect",
        Config.persistence.dialect,
        DIALECTS,
        "Who can read data with hash-field expiries: `redis` or `valkey`."
    ),
    directive!(
        "stop-writes-on-bgsave-error",
        Config.persistence.stop_writes_on_save_error,
        Bool,
        "Refuse writes while save points cannot be met."
    ),
    directive!(
        "appendonly",
        Config.persistence.append_only,
        Bool,
        "Log every write to the append-only file."
    ),
    directive!(
        "appendfsync",
        Config.persistence.sync,
        SYNC_POLICIES,
        "When the AOF is synced: `always`, `everysec` or `no`."
    ),
    directive!("appenddirname", Config.persistence.aof_directory, FileName, "The AOF's directory in `dir`.")
        .startup(),
    directive!(
        "appendfilename",
        Config.persistence.aof_prefix,
        FileName,
        "How the names of the AOF's files begin."
    )
    .startup(),
    directive!(
        "no-appendfsync-on-rewrite",
        Config.persistence.no_sync_on_rewrite,
        Bool,
        "Suspend `everysec` during a rewrite or save."
    ),
    directive!(
        "aof-load-truncated",
        Config.persistence.load_truncated,
        Bool,
        "Trim a torn last write at start-up, rather than refuse to start."
    ),
    directive!(
        "auto-aof-rewrite-percentage",
        Config.persistence.rewrite_percentage,
        Int(0, i32::MAX as u64),
        "Rewrite the AOF when it has grown by this much. 0 for never."
    ),
    directive!(
        "auto-aof-rewrite-min-size",
        Config.persistence.rewrite_min_bytes,
        Size(0, i64::MAX as u64),
        "No automatic rewrite below this size."
    ),
];
