//! A run of consecutive stream entries in one buffer.
//!
//! The buffer starts with the field names of the first entry appended. Each entry follows as
//! `size << 1 | has_own_names`, `ms - base_ms`, `seq`, and a body of `size` bytes: only the values if
//! the entry has the chunk's names, else a count and then names and values in turn. Numbers are
//! varints, and each string has its length in front.

use std::ops::Range;

use super::StreamId;

/// When a chunk counts as full. Zero lifts a limit.
#[derive(Clone, Copy, Debug)]
pub struct ChunkLimits {
    pub max_entries: usize,
    pub max_bytes: usize,
}

impl Default for ChunkLimits {
    fn default() -> Self {
        Self { max_entries: 100, max_bytes: 4096 }
    }
}

/// Reads, deletions and copy-on-write all cost time in proportion to a chunk, so it has a ceiling
/// whatever the settings say.
const BYTES_CEILING: usize = 1 << 20;

/// Never empty while in a stream.
#[derive(Clone, Debug)]
pub struct Chunk {
    data: Vec<u8>,
    /// Where the shared names end and the entries begin.
    names_end: usize,
    name_count: usize,
    base_ms: u64,
    last_id: StreamId,
    len: u32,
    /// Deleted entries still count toward the limit, as in Redis, where `~` trimming shows it.
    appended: u32,
}

impl Chunk {
    pub(super) fn new<'a>(first_id: StreamId, names: impl Iterator<Item = &'a [u8]>) -> Self {
        let mut data = Vec::new();
        let name_count = names.map(|name| put_string(&mut data, name)).count();
        let names_end = data.len();
        Self { data, names_end, name_count, base_ms: first_id.ms, last_id: first_id, len: 0, appended: 0 }
    }

    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub fn last_id(&self) -> StreamId {
        self.last_id
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry<'_>> {
        self.located_entries().map(|(_, entry)| entry)
    }

    pub(super) fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.data.capacity()
    }

    pub(super) fn has_room(&self, bytes: usize, limits: ChunkLimits) -> bool {
        let max_bytes =
            if limits.max_bytes == 0 { BYTES_CEILING } else { limits.max_bytes.min(BYTES_CEILING) };
        let max_entries = if limits.max_entries == 0 { BYTES_CEILING } else { limits.max_entries };
        self.data.len() + bytes < max_bytes && (self.appended as usize) < max_entries.min(BYTES_CEILING)
    }

    /// Gives back the room kept for further entries.
    pub(super) fn seal(&mut self) {
        self.data.shrink_to_fit();
    }

    pub(super) fn push<'a>(
        &mut self,
        id: StreamId,
        fields: impl Iterator<Item = (&'a [u8], &'a [u8])> + Clone,
    ) {
        let own_names = !Strings(&self.data[..self.names_end]).eq(fields.clone().map(|(name, _)| name));
        let mut count = 0;
        let mut size = 0;
        for (name, value) in fields.clone() {
            count += 1;
            size += string_size(value) + if own_names { string_size(name) } else { 0 };
        }
        if own_names {
            size += varint_size(count);
        }

        let header = [(size as u64) << 1 | u64::from(own_names), id.ms - self.base_ms, id.seq];
        self.data.reserve(size + header.map(varint_size).iter().sum::<usize>());
        for number in header {
            put_varint(&mut self.data, number);
        }
        if own_names {
            put_varint(&mut self.data, count);
        }
        for (name, value) in fields {
            if own_names {
                put_string(&mut self.data, name);
            }
            put_string(&mut self.data, value);
        }
        self.last_id = id;
        self.len += 1;
        self.appended += 1;
    }

    pub(super) fn remove(&mut self, id: StreamId) {
        let Some((bytes, _)) = self.located_entries().find(|(_, entry)| entry.id == id) else { return };
        self.data.drain(bytes);
        self.len -= 1;
        if id == self.last_id {
            self.last_id = self.entries().last().map_or(id, |entry| entry.id);
        }
    }

    /// Removes the oldest `count` entries, which must leave at least one.
    pub(super) fn remove_oldest(&mut self, count: usize) {
        let Some((kept, _)) = self.located_entries().nth(count) else { return };
        self.data.drain(self.names_end..kept.start);
        self.len -= count as u32;
    }

    fn located_entries(&self) -> impl Iterator<Item = (Range<usize>, Entry<'_>)> {
        let mut rest = &self.data[self.names_end..];
        std::iter::from_fn(move || {
            let start = self.data.len() - rest.len();
            let header = take_varint(&mut rest)?;
            let id = StreamId::new(self.base_ms + take_varint(&mut rest)?, take_varint(&mut rest)?);
            let body = rest.split_off(..(header >> 1) as usize)?;
            let entry = Entry { id, chunk: self, own_names: header & 1 == 1, body };
            Some((start..self.data.len() - rest.len(), entry))
        })
    }
}

/// One entry, borrowed from its chunk.
#[derive(Clone, Copy)]
pub struct Entry<'a> {
    pub id: StreamId,
    chunk: &'a Chunk,
    own_names: bool,
    body: &'a [u8],
}

impl<'a> Entry<'a> {
    /// Names and values, in the order given when the entry was added.
    pub fn fields(&self) -> Fields<'a> {
        let mut body = self.body;
        if self.own_names {
            let remaining = take_varint(&mut body).unwrap_or(0) as usize;
            return Fields { shared_names: None, body: Strings(body), remaining };
        }
        let names = Strings(&self.chunk.data[..self.chunk.names_end]);
        Fields { shared_names: Some(names), body: Strings(body), remaining: self.chunk.name_count }
    }
}

/// The `(name, value)` pairs of an [`Entry`].
#[derive(Clone)]
pub struct Fields<'a> {
    shared_names: Option<Strings<'a>>,
    body: Strings<'a>,
    remaining: usize,
}

impl<'a> Iterator for Fields<'a> {
    type Item = (&'a [u8], &'a [u8]);

    fn next(&mut self) -> Option<Self::Item> {
        self.remaining = self.remaining.checked_sub(1)?;
        let name = self.shared_names.as_mut().unwrap_or(&mut self.body).next()?;
        Some((name, self.body.next()?))
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl ExactSizeIterator for Fields<'_> {}

#[derive(Clone)]
struct Strings<'a>(&'a [u8]);

impl<'a> Iterator for Strings<'a> {
    type Item = &'a [u8];

    fn next(&mut self) -> Option<&'a [u8]> {
        let len = take_varint(&mut self.0)?;
        self.0.split_off(..len as usize)
    }
}

fn string_size(string: &[u8]) -> usize {
    varint_size(string.len() as u64) + string.len()
}

fn put_string(out: &mut Vec<u8>, string: &[u8]) {
    put_varint(out, string.len() as u64);
    out.extend_from_slice(string);
}

fn varint_size(number: u64) -> usize {
    (number | 1).ilog2() as usize / 7 + 1
}

fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn take_varint(input: &mut &[u8]) -> Option<u64> {
    let mut number = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *input.split_off_first()?;
        number |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Some(number);
        }
    }
    None
}
