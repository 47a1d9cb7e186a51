//! Reading an RDB, one key at a time.

use picket_keyspace::Usage;
use picket_proto::slot::{SLOT_COUNT, Slot};

use crate::error::{Cause, Error, Result, ensure};
use crate::format::{Version, opcode};
use crate::input::Input;
use crate::position::ReplicationPosition;
use crate::value::{self, Rules, StoredValue};

/// A type, a name of one byte and an empty string.
const SMALLEST_KEY_BYTES: u64 = 4;

/// All that an RDB holds besides keys.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Metadata {
    pub aux: Vec<(Vec<u8>, Vec<u8>)>,
    /// The source of each function library.
    pub functions: Vec<Vec<u8>>,
    /// Redis modules that stored state outside keys, which is not kept.
    pub skipped_modules: Vec<String>,
}

impl Metadata {
    pub fn add_aux(&mut self, name: &str, value: impl ToString) {
        self.aux.push((name.into(), value.to_string().into()));
    }

    pub fn position(&self) -> Option<ReplicationPosition> {
        ReplicationPosition::from_aux(&self.aux)
    }
}

pub struct StoredKey<'a> {
    pub db: usize,
    pub name: &'a [u8],
    /// Old files may hold empty collections, which stand for no key.
    pub value: StoredValue<'a>,
    pub expires_at: Option<u64>,
    pub usage: Option<Usage>,
}

pub enum Item<'a> {
    Key(StoredKey<'a>),
    /// About this many keys follow, in a database or one of its slots. Never more than the data could hold.
    SizeHint {
        db: usize,
        slot: Option<Slot>,
        keys: usize,
    },
}

pub(crate) struct Reader<'a> {
    input: Input<'a>,
    rules: Rules,
    version: Version,
    metadata: Metadata,
    db: usize,
    name: Vec<u8>,
}

impl<'a> Reader<'a> {
    pub fn new(mut input: Input<'a>, rules: Rules) -> std::result::Result<Self, Error> {
        let version = input.array().and_then(Version::from_header).map_err(|cause| cause.at(0))?;
        Ok(Self { input, rules, version, metadata: Metadata::default(), db: 0, name: Vec::new() })
    }

    pub fn version(&self) -> Version {
        self.version
    }

    pub fn offset(&self) -> u64 {
        self.input.offset()
    }

    /// The metadata, and the input for whatever follows the RDB.
    pub fn finish(self) -> (Metadata, Input<'a>) {
        (self.metadata, self.input)
    }

    /// `None` at the end, if the checksum is right.
    #[inline]
    pub fn read(&mut self) -> std::result::Result<Option<Item<'_>>, Error> {
        let mut offset = 0;
        self.read_item(&mut offset).map_err(|cause| cause.at(offset))
    }

    #[inline]
    fn read_item(&mut self, offset: &mut u64) -> Result<Option<Item<'_>>> {
        let (mut expires_at, mut usage) = (None, None);
        let input = &mut self.input;
        let tag = loop {
            *offset = input.offset();
            match input.byte()? {
                opcode::EXPIRY_MS => expires_at = Some(input.time_ms()?.max(1) as u64),
                opcode::EXPIRY_SECONDS => {
                    expires_at = Some(i32::from_le_bytes(input.array()?).max(1) as u64 * 1000)
                }
                opcode::IDLE => usage = Some(Usage::IdleSeconds(input.number()?)),
                opcode::FREQUENCY => usage = Some(Usage::Frequency(input.byte()?)),
                opcode::SELECT_DB => self.db = input.number()? as usize,
                opcode::AUX => self.metadata.aux.push((input.string()?.to_vec(), input.string()?.to_vec())),
                opcode::FUNCTION => self.metadata.functions.push(input.string()?.to_vec()),
                opcode::RESIZE_DB => return size_hint(input, self.db, None).map(Some),
                opcode::SLOT_INFO => {
                    let slot = input.number()?;
                    ensure(slot < SLOT_COUNT as u64, "a slot is out of range")?;
                    return size_hint(input, self.db, Some(slot as Slot)).map(Some);
                }
                opcode::SLOT_IMPORT if self.version == Version::VALKEY_80 => skip_slot_import(input)?,
                opcode::MODULE_AUX => self.metadata.skipped_modules.push(value::skip_module_state(input)?),
                opcode::END => return verify_checksum(input, self.version).map(|()| None),
                tag => break tag,
            }
        };
        ensure_known(tag)?;
        input.string_into(&mut self.name)?;
        let value = value::read(input, tag, self.version, &self.rules)?;
        Ok(Some(Item::Key(StoredKey { db: self.db, name: &self.name, value, expires_at, usage })))
    }
}

/// An unknown opcode is not followed by a key's name, so reading one would only blur the error.
fn ensure_known(tag: u8) -> Result<()> {
    if tag <= crate::format::tag::HASH_EXPIRING_LISTPACK { Ok(()) } else { Err(Cause::UnknownType(tag)) }
}

fn size_hint<'a>(input: &mut Input<'_>, db: usize, slot: Option<Slot>) -> Result<Item<'a>> {
    let (keys, _with_expiry) = (input.number()?, input.number()?);
    Ok(Item::SizeHint { db, slot, keys: input.credible(keys, SMALLEST_KEY_BYTES) })
}

/// Valkey's note of a slot migration that was under way.
fn skip_slot_import(input: &mut Input<'_>) -> Result<()> {
    let _name = input.string()?;
    for _ in 0..input.number()? {
        let _range = (input.number()?, input.number()?);
    }
    Ok(())
}

fn verify_checksum(input: &mut Input<'_>, version: Version) -> Result<()> {
    let Some(computed) = input.finish_checksum().filter(|_| version.has_checksum()) else { return Ok(()) };
    match u64::from_le_bytes(input.array()?) {
        // Zero is stored when checksums are turned off.
        stored if stored == 0 || stored == computed => Ok(()),
        stored => Err(Cause::Checksum { stored, computed }),
    }
}
