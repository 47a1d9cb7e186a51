//! The commands that read and write data, and the one write path that they share. No sockets here.

mod args;
mod bitmap;
mod collection;
pub mod command;
mod db;
mod error;
pub mod extension;
mod generic;
mod geo;
mod hash;
mod hyperloglog;
mod list;
mod long_double;
mod murmur;
mod set;
mod sort;
mod stream;
mod string;
mod zset;

pub use args::{Args, HashedKey, OwnedArgs, Rest};
pub use command::{Category, Command, Flag, Flags, Group, KeyFlag, KeyFlags, KeyPositions, Keys, Spec};
pub use db::{
    Block, Change, Db, Effect, Effects, Event, EventClass, ExpiryProgress, Journal, LazyFree, Mode, Outcome,
    Settings, Stats,
};
pub use error::{Error, excerpt};
pub use generic::scan::ScanRange;
pub use picket_keyspace::Expiry;
pub use picket_proto::resp::Reply;

pub type Handler = fn(&mut Db, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;
pub type DataCommand = Command<Handler>;

/// Every data command, those of the extension types included.
pub const FAMILIES: &[(Group, &[DataCommand])] = &{
    let mut all = [CLASSIC[0]; CLASSIC.len() + extension::FAMILIES.len()];
    let (classic, extensions) = all.split_at_mut(CLASSIC.len());
    classic.copy_from_slice(CLASSIC);
    extensions.copy_from_slice(extension::FAMILIES);
    all
};

/// The commands of Redis's own types. A group may have several rows here.
const CLASSIC: &[(Group, &[DataCommand])] = &[
    (Group::Generic, generic::keys::COMMANDS),
    (Group::Generic, generic::expire::COMMANDS),
    (Group::Generic, generic::scan::COMMANDS),
    (Group::Generic, generic::object::COMMANDS),
    (Group::Generic, sort::COMMANDS),
    (Group::String, string::COMMANDS),
    (Group::Bitmap, bitmap::COMMANDS),
    (Group::HyperLogLog, hyperloglog::COMMANDS),
    (Group::List, list::COMMANDS),
    (Group::List, list::POP_COMMANDS),
    (Group::Hash, hash::COMMANDS),
    (Group::Hash, hash::DEADLINE_COMMANDS),
    (Group::Set, set::COMMANDS),
    (Group::Set, set::ALGEBRA_COMMANDS),
    (Group::SortedSet, zset::COMMANDS),
    (Group::SortedSet, zset::RANGE_COMMANDS),
    (Group::SortedSet, zset::POP_COMMANDS),
    (Group::SortedSet, zset::ALGEBRA_COMMANDS),
    (Group::Geo, geo::COMMANDS),
    (Group::Stream, stream::COMMANDS),
    (Group::Server, generic::databases::COMMANDS),
];
