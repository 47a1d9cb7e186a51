//! This node's copy of the replication stream: its name, its recent bytes, and its end.

use picket_commands::{Effect, Effects};
use picket_proto::resp::encode_command;
use picket_replication::{Backlog, History, Position, ReplicationId};

/// What a turn's buffer keeps of its capacity.
const KEPT_BYTES: usize = 1 << 20;

pub struct Stream {
    pub history: History,
    pub backlog: Backlog,
    /// Until a node has had a master or a replica, its writes are not recorded.
    pub is_active: bool,
    /// Whether this node made the present id. It may add to no other.
    is_own: bool,
    /// The database selected at the end of the stream. `None` has the next command select one.
    pub db: Option<usize>,
    /// What this turn has added, which goes into the backlog in one piece.
    unsealed: Vec<u8>,
}

fn fresh_id() -> ReplicationId {
    ReplicationId(rand::random())
}

impl Stream {
    pub fn new(backlog_bytes: usize) -> Self {
        Self { is_active: false, ..Self::unrelated(0, backlog_bytes) }
    }

    /// Goes on with a stream that was written elsewhere, or by an earlier process.
    pub fn resumed(position: Position, db: usize, backlog_bytes: usize) -> Self {
        let history = History::new(position.id);
        Self { history, is_own: false, db: Some(db), ..Self::unrelated(position.offset, backlog_bytes) }
    }

    /// A stream that nobody can continue, for data that is known only to reach at least `offset`.
    pub fn unrelated(offset: u64, backlog_bytes: usize) -> Self {
        let (history, backlog) = (History::new(fresh_id()), Backlog::new(backlog_bytes, offset));
        Self { history, backlog, is_active: true, is_own: true, db: None, unsealed: Vec::new() }
    }

    #[inline]
    pub fn offset(&self) -> u64 {
        self.backlog.end() + self.unsealed.len() as u64
    }

    pub fn position(&self) -> Option<Position> {
        self.is_active.then(|| Position { id: self.history.id, offset: self.offset() })
    }

    /// Branches off under a new id, unless the present one is this node's own.
    #[inline]
    pub fn claim(&mut self) {
        if !self.is_own {
            self.history.branch(fresh_id(), self.offset());
            (self.is_own, self.db) = (true, None);
        }
    }

    /// Takes the id under which a master continues. Returns whether that is a new one.
    pub fn adopt(&mut self, id: ReplicationId) -> bool {
        self.is_own = false;
        let is_new = id != self.history.id;
        if is_new {
            self.history.branch(id, self.offset());
        }
        is_new
    }

    /// Takes a new id and forgets the old, so that every replica's next sync is a full one.
    pub fn disown_history(&mut self) {
        self.history = History::new(fresh_id());
    }

    /// Adds the effects of one command. Several go in a transaction, so a replica applies all or none.
    #[inline]
    pub fn record(&mut self, effects: &Effects) {
        self.claim();
        let is_compound = effects.is_compound();
        if is_compound {
            self.record_command(&["MULTI"]);
        }
        for Effect { db, command, .. } in effects.iter() {
            if self.db.replace(db) != Some(db) {
                self.record_command(&["SELECT", itoa::Buffer::new().format(db)]);
            }
            self.unsealed.extend_from_slice(command);
        }
        if is_compound {
            self.record_command(&["EXEC"]);
        }
    }

    /// Adds a command that needs no database.
    pub fn record_command(&mut self, words: &[&str]) {
        encode_command(&mut self.unsealed, words);
    }

    /// Adds bytes that came from the master, as they are, so that offsets agree down a chain.
    pub fn relay(&mut self, bytes: &[u8]) {
        self.unsealed.extend_from_slice(bytes);
    }

    /// Brings the backlog up to date. `evicted` is as for [`Backlog::append`].
    pub fn seal(&mut self, evicted: impl FnMut(u64, &[u8])) {
        if !self.unsealed.is_empty() {
            self.backlog.append(&self.unsealed, evicted);
            self.unsealed.clear();
            self.unsealed.shrink_to(KEPT_BYTES);
        }
    }
}
