//! Commands that work on keys of any type, and on whole databases.

pub mod databases;
pub mod expire;
pub mod keys;
pub mod object;
pub mod scan;

use crate::{Args, Db, Error};

const ALL_SHARDS: &str = "request_policy:all_shards";

/// Reads the index of a database that exists.
fn db_index(db: &Db, args: Args<'_>, index: usize) -> Result<usize, Error> {
    db.checked_index(args.integer_in(index, i32::MIN.into()..=i32::MAX.into())?)
}
