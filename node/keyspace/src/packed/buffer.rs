use std::ops::Range;

/// Encoded elements, back to back, and their number.
pub(crate) trait Storage {
    fn bytes(&self) -> &[u8];

    fn count(&self) -> usize;

    /// Replaces `range` with a gap of `len` bytes for the caller to fill, leaving `count` elements in all.
    fn splice(&mut self, range: Range<usize>, len: usize, count: usize) -> &mut [u8];
}

const HEADER: usize = size_of::<u32>();
const MARK: u32 = 1 << 31;

/// Storage with no spare capacity. Its header holds the count, and one bit for the owner's use.
#[derive(Clone, Debug, Default)]
pub(crate) struct Buffer(Box<[u8]>);

impl Buffer {
    fn header(&self) -> u32 {
        self.0.first_chunk().map_or(0, |header| u32::from_ne_bytes(*header))
    }

    /// An empty buffer whose mark is set.
    pub fn marked() -> Self {
        Self(Box::new(MARK.to_ne_bytes()))
    }

    pub fn is_marked(&self) -> bool {
        self.header() & MARK != 0
    }

    /// Whether `len` more bytes are safe whatever the thresholds say: the count must fit the header.
    pub fn has_room_for(&self, len: usize) -> bool {
        self.0.len() + len < 1 << 30
    }

    pub fn defrag(&mut self, should_move: &mut dyn FnMut(*const u8) -> bool) {
        if !self.0.is_empty() && should_move(self.0.as_ptr()) {
            *self = self.clone();
        }
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.len()
    }
}

impl Storage for Buffer {
    #[inline]
    fn bytes(&self) -> &[u8] {
        self.0.get(HEADER..).unwrap_or_default()
    }

    #[inline]
    fn count(&self) -> usize {
        (self.header() & !MARK) as usize
    }

    fn splice(&mut self, range: Range<usize>, len: usize, count: usize) -> &mut [u8] {
        let header = self.header() & MARK | count as u32;
        let (start, old_size) = (HEADER + range.start, HEADER + self.bytes().len());
        let new_size = old_size - range.len() + len;
        if new_size != self.0.len() {
            let mut bytes = std::mem::take(&mut self.0).into_vec();
            if new_size > bytes.len() {
                bytes.reserve_exact(new_size - bytes.len());
                bytes.resize(new_size, 0);
            }
            bytes.copy_within(HEADER + range.end..old_size, start + len);
            bytes.truncate(new_size);
            self.0 = bytes.into_boxed_slice();
        }
        self.0[..HEADER].copy_from_slice(&header.to_ne_bytes());
        &mut self.0[start..start + len]
    }
}
