//! What native functions remember from one call to the next.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::time::Instant;

use picket_proto::resp::Protocol;

use crate::Invocation;
use crate::library::Registration;
use crate::sandbox::Anchors;

pub struct Session {
    pub anchors: OnceCell<Anchors>,
    /// The protocol in which commands answer the running script.
    pub protocol: Cell<Protocol>,
    /// Reused for each command and its reply.
    pub command_buffer: Cell<Invocation>,
    pub reply_buffer: Cell<Vec<u8>>,
    pub killed: Cell<bool>,
    /// Whether the running script has called `collectgarbage`, and so may have stopped the collector.
    pub touched_collector: Cell<bool>,
    /// The source name and line of the error that ended the script.
    pub error_location: Cell<Option<(Vec<u8>, i32)>>,
    /// Present while a library's code runs to register its functions.
    pub loading: RefCell<Option<Loading>>,
    pub random_state: Cell<u64>,
    pub started: Instant,
}

pub struct Loading {
    pub deadline: Instant,
    /// By name in lower case.
    pub registrations: BTreeMap<String, Registration>,
}

impl Session {
    pub fn new() -> Session {
        Session {
            anchors: OnceCell::new(),
            protocol: Cell::new(Protocol::Resp2),
            command_buffer: Cell::default(),
            reply_buffer: Cell::default(),
            killed: Cell::new(false),
            touched_collector: Cell::new(false),
            error_location: Cell::new(None),
            loading: RefCell::new(None),
            random_state: Cell::new(RandomState::new().hash_one(())),
            started: Instant::now(),
        }
    }

    pub fn anchors(&self) -> &Anchors {
        self.anchors.get().expect("the sandbox is built before any script runs")
    }
}
