//! A string of bits, the highest of each byte first.

/// The widths of [`BitString::push_number`]'s classes. Class `n` is announced by `n` ones and,
/// except for the last, a zero.
const NUMBER_WIDTHS: [u32; 7] = [3, 6, 10, 14, 20, 32, 64];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct BitString {
    bytes: Vec<u8>,
    len: usize,
}

impl BitString {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The last byte is padded with zeros.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    pub fn capacity_bytes(&self) -> usize {
        self.bytes.capacity()
    }

    pub fn shrink_to_fit(&mut self) {
        self.bytes.shrink_to_fit();
    }

    /// Appends a value that fits in `width` bits, 64 at most.
    pub fn push(&mut self, value: u64, width: u32) {
        let mut left = width;
        while left > 0 {
            let used = (self.len % 8) as u32;
            let taken = left.min(8 - used);
            left -= taken;
            let part = ((value >> left) as u8) << (8 - taken) >> used;
            match self.bytes.last_mut() {
                Some(last) if used > 0 => *last |= part,
                _ => self.bytes.push(part),
            }
            self.len += taken as usize;
        }
    }

    /// One of `count` alternatives, the earlier the shorter.
    pub fn push_choice(&mut self, choice: usize, count: usize) {
        self.push((1 << choice) - 1, choice as u32);
        self.push(0, u32::from(choice + 1 < count));
    }

    /// A signed number, in fewer bits the nearer it is to zero.
    pub fn push_number(&mut self, number: i64) {
        let zigzag = (number << 1 ^ number >> 63) as u64;
        let class = NUMBER_WIDTHS.partition_point(|width| *width < 64 - zigzag.leading_zeros());
        self.push_choice(class, NUMBER_WIDTHS.len());
        self.push(zigzag, NUMBER_WIDTHS[class]);
    }

    pub fn truncate(&mut self, len: usize) {
        self.bytes.truncate(len.div_ceil(8));
        if let Some(last) = self.bytes.last_mut() {
            *last &= 0xff << (len.next_multiple_of(8) - len);
        }
        self.len = len;
    }
}

/// Every method gives `None` at the end of the bytes.
pub struct BitReader<'a> {
    bytes: &'a [u8],
    /// The low `buffered` bits are read from `bytes` but not yet handed out.
    buffer: u128,
    buffered: u32,
}

impl<'a> BitReader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, buffer: 0, buffered: 0 }
    }

    /// The next `width` bits, 64 at most.
    pub fn take(&mut self, width: u32) -> Option<u64> {
        while self.buffered < width {
            self.buffer = self.buffer << 8 | u128::from(*self.bytes.split_off_first()?);
            self.buffered += 8;
        }
        self.buffered -= width;
        Some((self.buffer >> self.buffered & ((1 << width) - 1)) as u64)
    }

    pub fn choice(&mut self, count: usize) -> Option<usize> {
        let mut choice = 0;
        while choice + 1 < count && self.take(1)? == 1 {
            choice += 1;
        }
        Some(choice)
    }

    pub fn number(&mut self) -> Option<i64> {
        let class = self.choice(NUMBER_WIDTHS.len())?;
        let zigzag = self.take(NUMBER_WIDTHS[class])?;
        Some((zigzag >> 1) as i64 ^ -((zigzag & 1) as i64))
    }
}
