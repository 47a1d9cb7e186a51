//! Buffered reading of RDB's lengths and strings.
//!
//! Memory is only ever reserved for bytes that have arrived, so a lying length costs nothing.

use std::borrow::Cow;
use std::io::{ErrorKind, Read};

use crate::checksum::Checksum;
use crate::error::{Cause, Result, ensure};
use crate::format::prefix;
use crate::lzf;

/// Small enough to stay in the processor's cache between the read, the checksum and the parse.
const BUFFER_BYTES: usize = 128 << 10;
const MAX_STRING_BYTES: u64 = u32::MAX as u64;

/// A source of stored data that knows its position.
pub struct Input<'a> {
    source: Option<Box<dyn Read + Send + 'a>>,
    size: Option<u64>,
    buffer: Cow<'a, [u8]>,
    /// `buffer[at..end]` is unread.
    at: usize,
    end: usize,
    /// How many bytes came before the buffer.
    base: u64,
    /// Covers the bytes before the buffer, while a checksum is wanted.
    checksum: Option<Checksum>,
    /// Holds the last string that was not stored verbatim.
    decoded: Vec<u8>,
    max_inflated_len: usize,
}

impl<'a> Input<'a> {
    /// Reads ahead in `source`, which holds `size` bytes if that is known.
    pub fn new(source: impl Read + Send + 'a, size: Option<u64>) -> Self {
        Self { source: Some(Box::new(source)), size, ..Self::from_bytes(&[]) }
    }

    pub fn from_bytes(bytes: &'a [u8]) -> Self {
        Self {
            source: None,
            size: Some(bytes.len() as u64),
            buffer: Cow::Borrowed(bytes),
            at: 0,
            end: bytes.len(),
            base: 0,
            checksum: Some(Checksum::new()),
            decoded: Vec::new(),
            max_inflated_len: usize::MAX,
        }
    }

    pub(crate) fn with_max_inflated_len(self, max_inflated_len: usize) -> Self {
        Self { max_inflated_len, ..self }
    }

    pub fn offset(&self) -> u64 {
        self.base + self.at as u64
    }

    /// Whether an RDB comes next, rather than commands.
    pub(crate) fn is_rdb(&mut self) -> bool {
        self.peek(6).is_ok_and(|start| start.starts_with(b"REDIS") || start.starts_with(b"VALKEY"))
    }

    /// The checksum of everything read so far. It is not kept up afterwards.
    pub(crate) fn finish_checksum(&mut self) -> Option<u64> {
        let mut checksum = self.checksum.take()?;
        checksum.update(&self.buffer[..self.at]);
        Some(checksum.value())
    }

    /// Buffers `len` unread bytes, or says that the source ends first.
    #[cold]
    fn fill(&mut self, len: usize) -> Result<bool> {
        let Some(source) = &mut self.source else { return Ok(false) };
        let buffer = self.buffer.to_mut();
        if let Some(checksum) = &mut self.checksum {
            checksum.update(&buffer[..self.at]);
        }
        buffer.copy_within(self.at..self.end, 0);
        self.base += self.at as u64;
        self.end -= self.at;
        self.at = 0;
        if buffer.len() > BUFFER_BYTES && len.max(self.end) <= BUFFER_BYTES {
            buffer.truncate(BUFFER_BYTES);
            buffer.shrink_to_fit();
        }
        while self.end < len {
            if self.end == buffer.len() {
                buffer.resize((self.end * 2).min(len).max(BUFFER_BYTES), 0);
            }
            match source.read(&mut buffer[self.end..]) {
                Ok(0) => return Ok(false),
                Ok(read) => self.end += read,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(true)
    }

    /// All buffered bytes, without consuming them: at least `len`, unless the data ends first.
    pub(crate) fn peek(&mut self, len: usize) -> Result<&[u8]> {
        if self.end - self.at < len {
            self.fill(len)?;
        }
        Ok(&self.buffer[self.at..self.end])
    }

    /// Consumes `len` bytes and says where in the buffer they begin.
    #[inline]
    fn advance(&mut self, len: usize) -> Result<usize> {
        if self.end - self.at < len {
            let beyond_the_end =
                self.size.is_some_and(|size| len as u64 > size.saturating_sub(self.offset()));
            if beyond_the_end || !self.fill(len)? {
                return Err(Cause::Truncated);
            }
        }
        self.at += len;
        Ok(self.at - len)
    }

    #[inline]
    pub(crate) fn take(&mut self, len: usize) -> Result<&[u8]> {
        let start = self.advance(len)?;
        Ok(&self.buffer[start..self.at])
    }

    #[inline]
    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        self.take(N)?.first_chunk().copied().ok_or(Cause::Truncated)
    }

    #[inline]
    pub(crate) fn byte(&mut self) -> Result<u8> {
        self.array().map(u8::from_le_bytes)
    }

    pub(crate) fn time_ms(&mut self) -> Result<i64> {
        self.array().map(i64::from_le_bytes)
    }

    /// An unsigned number in RDB's variable-length form.
    #[inline]
    pub(crate) fn number(&mut self) -> Result<u64> {
        let first = self.byte()?;
        self.number_after(first)
    }

    #[inline]
    fn number_after(&mut self, first: u8) -> Result<u64> {
        match first {
            ..prefix::LEN_14 => Ok(first.into()),
            prefix::LEN_14..prefix::LEN_32 => Ok(u16::from_be_bytes([first & 0x3F, self.byte()?]).into()),
            prefix::LEN_32 => Ok(u32::from_be_bytes(self.array()?).into()),
            prefix::LEN_64 => Ok(u64::from_be_bytes(self.array()?)),
            _ => Err(Cause::Malformed("unknown length encoding")),
        }
    }

    /// How much of a claimed count of items, each of `item_bytes` or more, the data left could hold.
    pub(crate) fn credible(&self, count: u64, item_bytes: u64) -> usize {
        let known_end = self.size.unwrap_or(self.base + self.end as u64);
        count.min(known_end.saturating_sub(self.offset()) / item_bytes) as usize
    }

    #[inline]
    pub(crate) fn string(&mut self) -> Result<&[u8]> {
        let integer = match self.byte()? {
            prefix::INT_8 => i8::from_le_bytes(self.array()?).into(),
            prefix::INT_16 => i16::from_le_bytes(self.array()?).into(),
            prefix::INT_32 => i32::from_le_bytes(self.array()?),
            prefix::LZF => return self.compressed_string(),
            first => {
                let len = string_len(self.number_after(first)?)?;
                return self.take(len);
            }
        };
        self.decoded.clear();
        self.decoded.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
        Ok(&self.decoded)
    }

    fn compressed_string(&mut self) -> Result<&[u8]> {
        let (stored_len, len) = (string_len(self.number()?)?, string_len(self.number()?)?);
        ensure(len <= self.max_inflated_len, "a compressed string is too long")?;
        let start = self.advance(stored_len)?;
        lzf::decompress(&self.buffer[start..self.at], len, &mut self.decoded)?;
        Ok(&self.decoded)
    }

    /// Replaces the contents of `out` with the next string, for when it must outlive further reads.
    pub(crate) fn string_into(&mut self, out: &mut Vec<u8>) -> Result<()> {
        out.clear();
        out.extend_from_slice(self.string()?);
        Ok(())
    }
}

fn string_len(claimed: u64) -> Result<usize> {
    ensure(claimed <= MAX_STRING_BYTES, "a string claims to be longer than 4 GiB")?;
    Ok(claimed as usize)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lying_length_in_a_stream_reserves_one_buffer() {
        let mut input = Input::new(&[prefix::LEN_32, 0xFF, 0, 0, 0, b'a'][..], None);
        assert!(matches!(input.string(), Err(Cause::Truncated)));
        assert_eq!(input.buffer.len(), BUFFER_BYTES);
    }

    #[test]
    fn the_checksum_and_offset_span_refills() {
        let bytes: Vec<u8> = (0..3 * BUFFER_BYTES).map(|i| (i % 251) as u8).collect();
        let mut input = Input::new(&bytes[..], None);
        let mut read = 0;
        for len in [7, 2 * BUFFER_BYTES, 1, 1000] {
            assert_eq!(input.take(len).unwrap(), &bytes[read..read + len]);
            read += len;
        }
        assert_eq!(input.offset(), read as u64);
        assert_eq!(input.finish_checksum(), Some(Checksum::of(&bytes[..read])));
    }
}
