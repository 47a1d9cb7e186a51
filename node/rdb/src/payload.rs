//! The payloads of `DUMP` and `FUNCTION DUMP`: RDB records, a version and a checksum.

use picket_keyspace::ValueRef;

use crate::checksum::Checksum;
use crate::error::{Cause, ensure};
use crate::format::{Dialect, Version, opcode};
use crate::input::Input;
use crate::output::{Chunk, Packer};
use crate::value::{self, Rules};
use crate::writer::write_functions;

pub fn dump(value: ValueRef<'_>, dialect: Dialect, compress: bool) -> Vec<u8> {
    let version = dialect.version(value.next_deadline().is_some());
    let mut out = Chunk::default();
    value::write(&mut out, None, value, version, &mut |_| {});
    seal(out, version, compress)
}

pub fn dump_functions(sources: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut out = Chunk::default();
    write_functions(&mut out, sources);
    seal(out, Version::COMMON, true)
}

fn seal(chunk: Chunk, version: Version, compress: bool) -> Vec<u8> {
    let mut bytes = Packer::new(compress && chunk.is_compressible()).pack(chunk);
    bytes.extend_from_slice(&version.number().to_le_bytes());
    bytes.extend_from_slice(&Checksum::of(&bytes).to_le_bytes());
    bytes
}

/// A payload whose version is known and whose checksum is right.
pub struct Payload<'a> {
    records: &'a [u8],
    version: Version,
}

impl<'a> Payload<'a> {
    pub fn verify(bytes: &'a [u8]) -> Option<Self> {
        let (covered, checksum) = bytes.split_last_chunk()?;
        let (records, version) = covered.split_last_chunk()?;
        let version = Version::new(u16::from_le_bytes(*version)).ok()?;
        (Checksum::of(covered) == u64::from_le_bytes(*checksum)).then_some(Self { records, version })
    }

    /// The value of a `DUMP` payload. No compressed string in it may stand for more than `max_string_len` bytes.
    pub fn value(&self, rules: &Rules, max_string_len: usize) -> Result<picket_keyspace::Value, Cause> {
        let mut input = Input::from_bytes(self.records).with_max_inflated_len(max_string_len);
        let tag = input.byte()?;
        let value = value::read(&mut input, tag, self.version, rules)?.into_value();
        ensure(!value.as_ref().is_vacant(), "an empty collection")?;
        Ok(value)
    }

    /// The library sources of a `FUNCTION DUMP` payload. Together they may take `max_len` bytes.
    pub fn functions(&self, max_len: usize) -> Result<Vec<Vec<u8>>, Cause> {
        let (mut input, mut sources) =
            (Input::from_bytes(self.records).with_max_inflated_len(max_len), Vec::new());
        let mut total_len = 0;
        while input.offset() < self.records.len() as u64 {
            match input.byte()? {
                opcode::FUNCTION => sources.push(input.string()?.to_vec()),
                other => return Err(Cause::UnknownType(other)),
            }
            total_len += sources.last().map_or(0, Vec::len) + size_of::<Vec<u8>>();
            ensure(total_len <= max_len, "libraries longer than proto-max-bulk-len")?;
        }
        Ok(sources)
    }
}
