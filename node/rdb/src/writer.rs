//! Writing an RDB, in chunks that may be stored in any order.

use picket_keyspace::{Outline, Piece, Usage, ValueRef};

use crate::checksum::Checksum;
use crate::format::{Version, opcode};
use crate::output::Chunk;
use crate::reader::Metadata;
use crate::value::{self, Shape};

/// What is stored about a key besides its value.
#[derive(Clone, Copy)]
pub struct KeyHeader<'a> {
    pub db: usize,
    pub name: &'a [u8],
    pub expires_at: Option<u64>,
    pub usage: Option<Usage>,
}

/// Encodes keys. Each chunk taken between two keys selects its own database, so it stands alone.
pub struct Encoder {
    version: Version,
    out: Chunk,
    selected: Option<usize>,
    open: Shape,
}

impl Encoder {
    pub fn new(version: Version) -> Self {
        Self { version, out: Chunk::default(), selected: None, open: Shape::default() }
    }

    /// The size of what has not been taken.
    pub fn buffered(&self) -> usize {
        self.out.len()
    }

    pub fn take(&mut self) -> Chunk {
        self.selected = None;
        std::mem::take(&mut self.out)
    }

    /// The start of a file.
    pub fn header(&mut self, metadata: &Metadata) {
        self.out.raw(self.version.header().as_bytes());
        for (name, value) in &metadata.aux {
            self.out.byte(opcode::AUX);
            self.out.string(name);
            self.out.string(value);
        }
        write_functions(&mut self.out, &metadata.functions);
    }

    /// Lets a reader size its table once.
    pub fn size_hint(&mut self, db: usize, keys: usize, with_expiry: usize) {
        self.select(db);
        self.out.byte(opcode::RESIZE_DB);
        self.out.number(keys as u64);
        self.out.number(with_expiry as u64);
    }

    pub fn key(&mut self, key: KeyHeader<'_>, value: ValueRef<'_>) {
        self.large_key(key, value, &mut |_| {});
    }

    /// Offers `pause` the output so far at many points. What it takes must be stored in order.
    pub fn large_key(&mut self, key: KeyHeader<'_>, value: ValueRef<'_>, pause: &mut dyn FnMut(&mut Chunk)) {
        self.attributes(key);
        value::write(&mut self.out, Some(key.name), value, self.version, pause);
    }

    /// Opens a collection. Until its last piece, nothing else may be encoded, or stored between its chunks.
    pub fn begin(&mut self, key: KeyHeader<'_>, outline: Outline) {
        self.attributes(key);
        self.open = Shape::begin(&mut self.out, Some(key.name), outline, self.version);
    }

    pub fn piece(&mut self, piece: Piece<'_>) {
        self.open.write(&mut self.out, piece);
    }

    fn select(&mut self, db: usize) {
        if self.selected.replace(db) != Some(db) {
            self.out.byte(opcode::SELECT_DB);
            self.out.number(db as u64);
        }
    }

    fn attributes(&mut self, key: KeyHeader<'_>) {
        self.select(key.db);
        if let Some(time_ms) = key.expires_at {
            self.out.byte(opcode::EXPIRY_MS);
            self.out.time_ms(time_ms);
        }
        match key.usage {
            Some(Usage::IdleSeconds(seconds)) => {
                self.out.byte(opcode::IDLE);
                self.out.number(seconds);
            }
            Some(Usage::Frequency(frequency)) => self.out.raw(&[opcode::FREQUENCY, frequency]),
            None => {}
        }
    }
}

pub(crate) fn write_functions(out: &mut Chunk, sources: &[impl AsRef<[u8]>]) {
    for source in sources {
        out.byte(opcode::FUNCTION);
        out.string(source.as_ref());
    }
}

/// Sees every stored byte of a file, and yields its end.
pub struct Trailer(Option<Checksum>);

impl Trailer {
    pub fn new(with_checksum: bool) -> Self {
        Self(with_checksum.then(Checksum::new))
    }

    pub fn cover(&mut self, bytes: &[u8]) {
        if let Some(checksum) = &mut self.0 {
            checksum.update(bytes);
        }
    }

    pub fn bytes(&self) -> Vec<u8> {
        let checksum = self.0.clone().map_or(0, |mut checksum| {
            checksum.update(&[opcode::END]);
            checksum.value()
        });
        [&[opcode::END][..], &checksum.to_le_bytes()].concat()
    }
}
