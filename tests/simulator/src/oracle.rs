//! Judges the replies that clients get.
//!
//! Each write notes the value it replaced, so a key's values form a tree. Its history is
//! linearizable if every value that a client is shown lies on one path of that tree, and none lies
//! before a value shown earlier than the operation began.

use crate::Violation;
use crate::data::{Data, Version};

/// An operation that has run, and whose reply is yet to be sent.
#[derive(Clone, Copy, Debug)]
pub struct Operation {
    key: usize,
    /// What it wrote or read.
    pub version: Version,
    /// The latest value that any client had been shown when it began.
    floor: Version,
}

#[derive(Debug)]
pub struct Oracle {
    /// Indexed by version. A value's number is above its parent's, and 0 is the root.
    parents: Vec<Version>,
    latest: Data,
    pub replies: u64,
}

impl Default for Oracle {
    fn default() -> Self {
        Self { parents: vec![0], latest: Data::default(), replies: 0 }
    }
}

impl Oracle {
    pub fn read(&self, key: usize, found: Version) -> Operation {
        Operation { key, version: found, floor: self.latest[key] }
    }

    pub fn write(&mut self, key: usize, replaced: Version) -> Operation {
        self.parents.push(replaced);
        self.read(key, self.parents.len() as Version - 1)
    }

    pub fn reply(&mut self, Operation { key, version, floor }: Operation) -> Result<(), Violation> {
        self.replies += 1;
        let latest = self.latest[key];
        if !self.follows(version, floor) || !self.follows(version.max(latest), version.min(latest)) {
            return Err(Violation::LostWrite { key });
        }
        self.latest[key] = version.max(latest);
        Ok(())
    }

    /// Forgives the past of a key, after a promotion that was published as one that may lose data.
    pub fn excuse(&mut self, key: usize) {
        self.latest[key] = 0;
    }

    fn follows(&self, mut version: Version, ancestor: Version) -> bool {
        while version > ancestor {
            version = self.parents[version as usize];
        }
        version == ancestor
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn overlapping_operations_may_be_answered_in_any_order() {
        let mut oracle = Oracle::default();
        let (read, write) = (oracle.read(0, 0), oracle.write(0, 0));
        assert_eq!([oracle.reply(write), oracle.reply(read)], [Ok(()), Ok(())]);
    }

    #[test]
    fn a_stale_read_and_a_fork_are_both_losses() {
        let mut oracle = Oracle::default();
        let (write, rival) = (oracle.write(0, 0), oracle.write(0, 0));
        assert_eq!(oracle.reply(write), Ok(()));
        assert_eq!(oracle.reply(oracle.read(0, 0)), Err(Violation::LostWrite { key: 0 }));
        assert_eq!(oracle.reply(rival), Err(Violation::LostWrite { key: 0 }));
    }
}
