//! The annotations that end each group of commands in an AOF. Redis skips them, as it does any `#` line.
//!
//! `#REPL:<id> <offset> <db>` states the position after the commands before it. `#AT:<offset>` does
//! the same when the id and database are those of the annotation before. `#END` is for a node that has
//! no position. Any of them at the end of a file shows that the last write was completed.

use picket_proto::number::parse_u64;

use crate::position::ReplicationPosition;

const FULL: &[u8] = b"#REPL:";
const SHORT: &[u8] = b"#AT:";
const BARE: &[u8] = b"#END\r\n";

/// Writes the position annotations of one file.
#[derive(Default)]
pub struct Stamper {
    last: Option<ReplicationPosition>,
}

impl Stamper {
    pub fn stamp(&mut self, position: Option<ReplicationPosition>, out: &mut Vec<u8>) {
        let Some(position) = position else { return out.extend_from_slice(BARE) };
        let mut digits = itoa::Buffer::new();
        let last = self.last.replace(position);
        if last.is_some_and(|last| (last.id, last.stream_db) == (position.id, position.stream_db)) {
            out.extend_from_slice(SHORT);
            out.extend_from_slice(digits.format(position.offset).as_bytes());
        } else {
            out.extend_from_slice(FULL);
            out.extend_from_slice(&position.id);
            out.extend_from_slice(format!(" {} {}", position.offset, position.stream_db).as_bytes());
        }
        out.extend_from_slice(b"\r\n");
    }
}

/// The position that an annotation states, if it is one of ours.
pub(super) fn parse(line: &[u8], last: Option<ReplicationPosition>) -> Option<ReplicationPosition> {
    if let Some(offset) = line.strip_prefix(SHORT) {
        return Some(ReplicationPosition { offset: parse_u64(offset)?, ..last? });
    }
    let mut words = line.strip_prefix(FULL)?.split(|&byte| byte == b' ');
    ReplicationPosition::parse(words.next()?, words.next()?, words.next()?)
}

/// Whether the last line of `tail` is one of these annotations.
pub(crate) fn ends_with_stamp(tail: &[u8]) -> bool {
    let any = ReplicationPosition { id: [b'0'; 40], offset: 0, stream_db: 0 };
    let last_line = tail.strip_suffix(b"\r\n").and_then(|tail| tail.rsplit(|&byte| byte == b'\n').next());
    tail.ends_with(BARE) || last_line.is_some_and(|line| parse(line, Some(any)).is_some())
}
