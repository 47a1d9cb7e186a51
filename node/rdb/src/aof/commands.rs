//! Reading an AOF's commands, a whole transaction at a time.

use std::ops::Range;

use picket_proto::number::parse_u64;

use super::stamp;
use crate::error::{Cause, Error, Result, ensure};
use crate::input::Input;
use crate::position::ReplicationPosition;

const MAX_LINE_BYTES: usize = 1024;

/// Whole commands. Those of a transaction come without its MULTI and EXEC.
#[derive(Default)]
pub struct Batch {
    bytes: Vec<u8>,
    arguments: Vec<Range<usize>>,
    /// Each command's offset in the file, and which of `arguments` are its own.
    commands: Vec<(u64, Range<usize>)>,
}

impl Batch {
    pub fn commands(&self) -> impl ExactSizeIterator<Item = Command<'_>> {
        self.commands.iter().map(|(offset, arguments)| Command {
            offset: *offset,
            bytes: &self.bytes,
            arguments: &self.arguments[arguments.clone()],
        })
    }

    pub(crate) fn size(&self) -> usize {
        self.bytes.len() + size_of_val(&self.arguments[..])
    }
}

#[derive(Clone, Copy)]
pub struct Command<'a> {
    pub offset: u64,
    bytes: &'a [u8],
    arguments: &'a [Range<usize>],
}

impl<'a> Command<'a> {
    /// The name, then the arguments. Never empty.
    pub fn words(self) -> impl ExactSizeIterator<Item = &'a [u8]> {
        self.arguments.iter().map(|range| &self.bytes[range.clone()])
    }
}

/// How a file of commands ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ending {
    Whole,
    /// In the middle of a command or transaction, as after a crash. All before `whole_bytes` is good.
    Torn {
        whole_bytes: u64,
    },
}

pub(crate) struct CommandReader<'a> {
    input: Input<'a>,
    whole_bytes: u64,
    position: Option<ReplicationPosition>,
    commands_after_position: bool,
}

impl<'a> CommandReader<'a> {
    pub fn new(mut input: Input<'a>) -> Self {
        input.finish_checksum();
        Self { whole_bytes: input.offset(), input, position: None, commands_after_position: false }
    }

    /// Where the last whole command or transaction ends.
    pub fn whole_bytes(&self) -> u64 {
        self.whole_bytes
    }

    /// The last replication position that the file stated.
    pub fn position(&self) -> Option<ReplicationPosition> {
        self.position
    }

    /// Whether commands were read after [`Self::position`], or without any.
    pub fn is_past_position(&self) -> bool {
        self.commands_after_position
    }

    /// Appends the next command or whole transaction to `batch`, or says how the file ended.
    pub fn read(&mut self, batch: &mut Batch) -> std::result::Result<Option<Ending>, Error> {
        let commands_before = batch.commands.len();
        let mut offset = self.input.offset();
        let outcome = self.read_unit(batch, &mut offset);
        if outcome.is_err() {
            batch.commands.truncate(commands_before);
        }
        match outcome {
            Ok(ending) => Ok(ending),
            Err(Cause::Malformed(_)) if self.only_zeros_remain() => Ok(Some(self.torn())),
            Err(Cause::Truncated) => Ok(Some(self.torn())),
            Err(cause) => Err(cause.at(offset)),
        }
    }

    fn torn(&self) -> Ending {
        Ending::Torn { whole_bytes: self.whole_bytes }
    }

    /// After a power cut, a file system may keep a file's new size without its new data.
    fn only_zeros_remain(&mut self) -> bool {
        let Ok(start) = self.input.peek(MAX_LINE_BYTES) else { return false };
        // The zeros may begin in the middle of the line that failed to parse.
        let Some(mut skipped) = start.iter().position(|&byte| byte == 0 || byte == b'\n') else {
            return false;
        };
        loop {
            match self.input.take(skipped).map(drop).and_then(|()| self.input.peek(1)) {
                Ok([]) => return true,
                Ok(bytes) if bytes.iter().all(|&byte| byte == 0) => skipped = bytes.len(),
                _ => return false,
            }
        }
    }

    fn read_unit(&mut self, batch: &mut Batch, offset: &mut u64) -> Result<Option<Ending>> {
        let mut in_transaction = false;
        loop {
            *offset = self.input.offset();
            match self.input.peek(1)?.first() {
                None if in_transaction => return Err(Cause::Truncated),
                None => return Ok(Some(Ending::Whole)),
                Some(b'#') => {
                    self.read_annotation(in_transaction)?;
                    continue;
                }
                Some(_) => {}
            }
            let arguments = self.read_command(batch)?;
            let name = &batch.bytes[batch.arguments[arguments.start].clone()];
            if name.eq_ignore_ascii_case(b"multi") {
                ensure(!in_transaction, "MULTI inside a transaction")?;
                in_transaction = true;
            } else if name.eq_ignore_ascii_case(b"exec") {
                ensure(in_transaction, "EXEC without MULTI")?;
                in_transaction = false;
            } else {
                batch.commands.push((*offset, arguments));
            }
            if !in_transaction {
                self.whole_bytes = self.input.offset();
                self.commands_after_position = true;
                return Ok(None);
            }
        }
    }

    fn read_annotation(&mut self, in_transaction: bool) -> Result<()> {
        let last = self.position;
        let position = self.read_line(|line| Ok(stamp::parse(line, last)))?;
        if !in_transaction {
            self.whole_bytes = self.input.offset();
            self.commands_after_position &= position.is_none();
            self.position = position.or(last);
        }
        Ok(())
    }

    fn read_command(&mut self, batch: &mut Batch) -> Result<Range<usize>> {
        let count = self.read_count(b'*', "expected a command")?;
        ensure(count > 0, "a command has no name")?;
        let first = batch.arguments.len();
        for _ in 0..count {
            let len = self.read_count(b'$', "expected an argument's length")?;
            let start = batch.bytes.len();
            batch.bytes.extend_from_slice(self.input.take(len as usize)?);
            batch.arguments.push(start..batch.bytes.len());
            self.read_line(|rest| ensure(rest.is_empty(), "an argument is longer than it claims"))?;
        }
        Ok(first..batch.arguments.len())
    }

    fn read_count(&mut self, marker: u8, otherwise: &'static str) -> Result<u32> {
        ensure(self.input.peek(1)?.first().is_none_or(|&first| first == marker), otherwise)?;
        self.read_line(|line| {
            let count = line.get(1..).and_then(parse_u64).and_then(|count| count.try_into().ok());
            count.ok_or(Cause::Malformed(otherwise))
        })
    }

    /// Consumes a line only if `parse` accepts it.
    fn read_line<T>(&mut self, parse: impl FnOnce(&[u8]) -> Result<T>) -> Result<T> {
        let bytes = self.input.peek(MAX_LINE_BYTES)?;
        let bytes = &bytes[..bytes.len().min(MAX_LINE_BYTES)];
        let Some(end) = bytes.iter().position(|&byte| byte == b'\n') else {
            ensure(bytes.len() < MAX_LINE_BYTES, "a line has no end")?;
            return Err(Cause::Truncated);
        };
        let parsed =
            parse(bytes[..end].strip_suffix(b"\r").ok_or(Cause::Malformed("a line ends without CR"))?)?;
        self.input.take(end + 1)?;
        Ok(parsed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::aof::Stamper;

    const SET: &[u8] = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$2\r\n\r\n\r\n";
    const MULTI: &[u8] = b"*1\r\n$5\r\nMULTI\r\n";
    const EXEC: &[u8] = b"*1\r\n$4\r\nexec\r\n";

    fn read_all(bytes: &[u8]) -> (usize, std::result::Result<Ending, u64>, CommandReader<'_>) {
        let (mut reader, mut batch) = (CommandReader::new(Input::new(bytes, None)), Batch::default());
        let ending = std::iter::repeat_with(|| reader.read(&mut batch).transpose()).flatten().next().unwrap();
        assert!(batch.commands().all(|command| command.words().eq([&b"SET"[..], b"k", b"\r\n"])));
        (batch.commands().len(), ending.map_err(|error| error.offset), reader)
    }

    #[test]
    fn a_cut_anywhere_in_a_transaction_drops_all_of_it() {
        let file = [SET, MULTI, SET, SET, EXEC].concat();
        let torn = Ending::Torn { whole_bytes: SET.len() as u64 };
        for cut in SET.len() + 1..file.len() {
            for zeros in [0, 5, 4096] {
                let damaged = [&file[..cut], &vec![0; zeros]].concat();
                let (commands, ending, _) = read_all(&damaged);
                assert_eq!((commands, ending), (1, Ok(torn)), "cut at {cut}, then {zeros} zeros");
            }
        }
        let (commands, ending, _) = read_all(&file);
        assert_eq!((commands, ending), (3, Ok(Ending::Whole)));
    }

    #[test]
    fn damage_before_the_end_is_an_error_with_its_offset() {
        for damage in [&b"junk"[..], b"\0\0\0", b"*1\r\n$1\r\nab\r\n", b"*0\r\n", b"*-1\r\n", EXEC] {
            assert_eq!(read_all(&[SET, damage, SET].concat()).1, Err(SET.len() as u64));
        }
    }

    #[test]
    fn the_last_stamp_gives_the_position() {
        let (mut file, mut stamper) = (b"#TS:1\r\n".to_vec(), Stamper::default());
        let at = |offset| Some(ReplicationPosition { id: [b'a'; 40], offset, stream_db: 3 });
        for position in [None, at(10), at(20)] {
            file.extend_from_slice(SET);
            stamper.stamp(position, &mut file);
        }
        for past in [false, true] {
            let (_, _, reader) = read_all(&file);
            assert_eq!((reader.position(), reader.is_past_position()), (at(20), past));
            drop(reader);
            file.extend_from_slice(SET);
        }
    }
}
