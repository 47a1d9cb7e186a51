//! From a parsed request to its reply: admit it, run it, settle what it changed.

mod admission;
mod batches;
mod call;
pub mod pause;
mod waiting;

use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use picket_commands::{Args, Error, Flags};

pub use admission::Admission;
pub use batches::Backlog;
pub use call::Outcome;
pub use waiting::{State, Wait};

use crate::client::ClientId;
use crate::net::Batch;
use crate::table::Row;

/// A request whose command and arity are known to be right.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub client: ClientId,
    pub row: &'static Row,
    pub args: Args<'a>,
    /// The row's flags; for `EXEC` those of the queued commands, and for a script those that it declares.
    pub flags: Flags,
}

#[derive(Default)]
pub struct Dispatch {
    /// The batch being run and its next run, kept here so that a busy script can carry on with it in order.
    current: Option<(Rc<Batch>, usize)>,
    /// How many handlers are running: 1 for a client's own command, more inside `EXEC` or a script.
    pub(crate) depth: u32,
    /// Set while a long command is serving the other clients; it is what they are told.
    pub(crate) busy: Option<Error>,
    /// Set by the scripting module, so that `MONITOR` can say where a command came from.
    pub in_script: bool,
    deadlines: BTreeSet<(Instant, ClientId)>,
    parked: Vec<ClientId>,
    /// Clients in a blocking command, or parked.
    pub blocked_clients: usize,
}

impl Dispatch {
    /// Whether a command that is admitted now comes from a handler, such as `EXEC`'s, and not from a socket.
    pub fn is_nested(&self) -> bool {
        self.depth > 0 && self.busy.is_none()
    }

    /// Whether the running handler may leave its client waiting: not inside a transaction or a script.
    pub fn may_suspend(&self) -> bool {
        self.depth <= 1
    }
}
