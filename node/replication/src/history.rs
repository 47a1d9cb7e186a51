//! Replication ids, and the choice between a partial and a full sync.

use std::fmt;

use crate::Backlog;

/// Names one stream of writes. Two nodes at the same offset of the same stream hold the same data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ReplicationId(pub [u8; 20]);

impl ReplicationId {
    /// Reads the 40 hexadecimal digits of the wire format.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut bytes = [0; 20];
        hex::decode_to_slice(text, &mut bytes).ok()?;
        Some(Self(bytes))
    }
}

impl fmt::Display for ReplicationId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&hex::encode(self.0))
    }
}

/// A point in a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub id: ReplicationId,
    pub offset: u64,
}

impl Position {
    /// Reads PSYNC's arguments, which name the first byte wanted, counted from one.
    /// `None` asks for a full sync.
    pub fn from_psync(id: &[u8], first_byte: i64) -> Option<Self> {
        Some(Self { id: ReplicationId::parse(id)?, offset: u64::try_from(first_byte).ok()?.checked_sub(1)? })
    }
}

/// Why a replica cannot continue from where it is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FullSyncReason {
    #[error("its data comes from another stream")]
    OtherStream,
    #[error("it holds writes that this node never saw")]
    Diverged,
    #[error("the writes it lacks have left the backlog")]
    TooFarBehind,
}

/// The stream a node is on, and the point at which that branched off the one before.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct History {
    pub id: ReplicationId,
    pub parent: Option<Position>,
}

impl History {
    pub fn new(id: ReplicationId) -> Self {
        Self { id, parent: None }
    }

    /// Goes on under a new id from `offset`, as after a promotion. Replicas that got no further
    /// than that on the old stream can still continue.
    pub fn branch(&mut self, id: ReplicationId, offset: u64) {
        *self = Self { id, parent: Some(Position { id: self.id, offset }) };
    }

    /// Decides whether `backlog` can bring a replica up to date from `replica`.
    pub fn can_continue(&self, replica: Position, backlog: &Backlog) -> Result<(), FullSyncReason> {
        let shared_until = match self.parent {
            _ if replica.id == self.id => backlog.end(),
            Some(parent) if replica.id == parent.id => parent.offset,
            _ => return Err(FullSyncReason::OtherStream),
        };
        if replica.offset > shared_until {
            return Err(FullSyncReason::Diverged);
        }
        backlog.read(replica.offset).map(drop).ok_or(FullSyncReason::TooFarBehind)
    }
}

#[cfg(test)]
mod tests {
    use super::FullSyncReason::*;
    use super::*;

    #[test]
    fn a_replica_continues_only_from_the_shared_part_of_the_stream() {
        let [old, new, other] = [1, 2, 3].map(|byte| ReplicationId([byte; 20]));
        let mut history = History::new(old);
        history.branch(new, 120);
        let mut backlog = Backlog::new(50, 0);
        backlog.append(&[0; 150], |_, _| {});

        for (id, offset, expected) in [
            (new, 150, Ok(())),
            (new, 100, Ok(())),
            (old, 120, Ok(())),
            (old, 121, Err(Diverged)),
            (new, 151, Err(Diverged)),
            (old, 99, Err(TooFarBehind)),
            (other, 120, Err(OtherStream)),
        ] {
            assert_eq!(history.can_continue(Position { id, offset }, &backlog), expected, "{id} {offset}");
        }
    }

    #[test]
    fn psync_counts_from_one() {
        let id = ReplicationId([0xab; 20]);
        let text = id.to_string();
        assert_eq!(Position::from_psync(text.as_bytes(), 1), Some(Position { id, offset: 0 }));
        assert_eq!(Position::from_psync(text.as_bytes(), 0), None);
        assert_eq!(Position::from_psync(b"?", -1), None);
    }
}
