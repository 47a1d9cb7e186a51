//! The commands that read and write data, and the one write path that they share. No sockets here.

mod args;
pub mod command;
mod db;
mod error;
mod generic;

pub use args::{Args, HashedKey, OwnedArgs, Rest};
pub use command::{Category, Command, Flag, Flags, Group, KeyFlag, KeyFlags, KeyPositions, Keys, Spec};
pub use db::{
    Block, Change, Db, Effect, Effects, Event, EventClass, ExpiryProgress, Journal, LazyFree, Mode, Outcome,
    Settings, Stats,
};
pub use error::{Error, excerpt};
pub use picket_keyspace::Expiry;
pub use picket_proto::resp::Reply;

pub type Handler = fn(&mut Db, Args<'_>, &mut Reply<'_>) -> Result<(), Error>;
pub type DataCommand = Command<Handler>;

/// Every data command. A group may have several rows here.
pub const FAMILIES: &[(Group, &[DataCommand])] = &[
    (Group::Generic, generic::keys::COMMANDS),
    (Group::Generic, generic::expire::COMMANDS),
    (Group::Generic, generic::scan::COMMANDS),
    (Group::Generic, generic::object::COMMANDS),
    (Group::Server, generic::databases::COMMANDS),
];
