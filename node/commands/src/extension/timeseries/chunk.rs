//! A compressed run of samples.
//!
//! A timestamp is stored as the change in the interval before it, so a regular one takes one bit, as
//! in Gorilla (Pelkonen and others, 2015). Gorilla's XOR of neighbouring floats does badly on values
//! like 21.3, whose mantissas look random; so a value with few decimals is stored as the change in its
//! digits, and only the others by XOR.

use super::bits::{BitReader, BitString};

/// Bounds the work of finding one sample, or of rewriting a chunk for one that came late.
pub const MAX_SAMPLES: usize = 2048;

const POWERS_OF_TEN: [f64; 8] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7];
const DECIMALS_WIDTH: u32 = 3;

// How a value is coded.
const SAME: usize = 0;
const DIGITS_CHANGE: usize = 1;
const XOR: usize = 2;
const NEW_DECIMALS: usize = 3;
const VALUE_CODES: usize = 4;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    /// Milliseconds, never negative.
    pub time: i64,
    pub value: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Encoding {
    #[default]
    Compressed,
    /// 128 bits a sample.
    Plain,
}

/// What the next sample is coded against.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Context {
    last: Sample,
    interval: i64,
    /// The last decimal value was `digits / 10^decimals`.
    digits: i64,
    decimals: usize,
}

impl Context {
    fn write(&mut self, sample: Sample, encoding: Encoding, out: &mut BitString) {
        if encoding == Encoding::Plain {
            out.push(sample.time as u64, 64);
            out.push(sample.value.to_bits(), 64);
        } else {
            self.write_time(sample.time, out);
            self.write_value(sample.value, out);
        }
        self.last = sample;
    }

    fn write_time(&mut self, time: i64, out: &mut BitString) {
        let interval = time - self.last.time;
        out.push((interval != self.interval).into(), 1);
        if interval != self.interval {
            out.push_number(interval - self.interval);
        }
        self.interval = interval;
    }

    fn write_value(&mut self, value: f64, out: &mut BitString) {
        let difference = value.to_bits() ^ self.last.value.to_bits();
        let with_decimals = |decimals| Some((decimals, digits_of(value, decimals)?));
        if difference == 0 {
            out.push_choice(SAME, VALUE_CODES);
        } else if let Some(digits) = digits_of(value, self.decimals) {
            out.push_choice(DIGITS_CHANGE, VALUE_CODES);
            out.push_number(digits - self.digits);
            self.digits = digits;
        } else if let Some((decimals, digits)) = (0..POWERS_OF_TEN.len()).find_map(with_decimals) {
            out.push_choice(NEW_DECIMALS, VALUE_CODES);
            out.push(decimals as u64, DECIMALS_WIDTH);
            out.push_number(digits);
            (self.decimals, self.digits) = (decimals, digits);
        } else {
            let shift = difference.trailing_zeros();
            let width = 64 - difference.leading_zeros() - shift;
            out.push_choice(XOR, VALUE_CODES);
            out.push(u64::from(shift << 6 | (width - 1)), 12);
            out.push(difference >> shift, width);
        }
    }

    /// The bits may be anything, so arithmetic wraps; [`Chunk::restore`] checks what comes out.
    fn read(&mut self, encoding: Encoding, input: &mut BitReader<'_>) -> Option<Sample> {
        if encoding == Encoding::Plain {
            return Some(Sample { time: input.take(64)? as i64, value: f64::from_bits(input.take(64)?) });
        }
        if input.take(1)? == 1 {
            self.interval = self.interval.wrapping_add(input.number()?);
        }
        self.last.time = self.last.time.wrapping_add(self.interval);
        match input.choice(VALUE_CODES)? {
            SAME => {}
            XOR => {
                let (shift, width) = (input.take(6)?, input.take(6)? as u32 + 1);
                self.last.value = f64::from_bits(self.last.value.to_bits() ^ input.take(width)? << shift);
            }
            code => {
                if code == NEW_DECIMALS {
                    (self.decimals, self.digits) = (input.take(DECIMALS_WIDTH)? as usize, 0);
                }
                self.digits = self.digits.wrapping_add(input.number()?);
                self.last.value = self.digits as f64 / POWERS_OF_TEN[self.decimals];
            }
        }
        Some(self.last)
    }
}

/// The integer from which dividing by `10^decimals` gives back exactly `value`, if a short one does.
fn digits_of(value: f64, decimals: usize) -> Option<i64> {
    let digits = (value * POWERS_OF_TEN[decimals]).round() as i64;
    let exact = (digits as f64 / POWERS_OF_TEN[decimals]).to_bits() == value.to_bits();
    (exact && digits.unsigned_abs() < 1 << 53).then_some(digits)
}

/// At least one sample, in rising order of time.
#[derive(Clone, Debug, PartialEq)]
pub struct Chunk {
    bits: BitString,
    encoding: Encoding,
    len: usize,
    first_time: i64,
    context: Context,
    /// The bit length and context before the last sample, so that a counter can overwrite it cheaply.
    before_last: (usize, Context),
}

impl Chunk {
    pub fn new(first: Sample, encoding: Encoding) -> Self {
        let (bits, context, before_last) = Default::default();
        let mut chunk = Self { bits, encoding, len: 0, first_time: first.time, context, before_last };
        chunk.push(first);
        chunk
    }

    /// `None` unless the bytes are exactly what pushing `len` samples in order would give.
    pub fn restore(bytes: &[u8], len: usize, encoding: Encoding) -> Option<Self> {
        let mut samples = decode(bytes, encoding).take(len.min(MAX_SAMPLES));
        let mut chunk = Self::new(samples.next().filter(|first| first.time >= 0)?, encoding);
        for sample in samples {
            (sample.time > chunk.last().time).then(|| chunk.push(sample))?;
        }
        chunk.seal();
        (chunk.len == len && chunk.bytes() == bytes).then_some(chunk)
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn first_time(&self) -> i64 {
        self.first_time
    }

    pub fn last(&self) -> Sample {
        self.context.last
    }

    pub fn bytes(&self) -> &[u8] {
        self.bits.bytes()
    }

    pub fn memory_usage(&self) -> usize {
        size_of::<Self>() + self.bits.capacity_bytes()
    }

    pub fn is_full(&self, max_bytes: usize) -> bool {
        /// No sample takes more.
        const SAMPLE_BYTES: usize = 19;
        self.len == MAX_SAMPLES || self.bytes().len() + SAMPLE_BYTES > max_bytes
    }

    /// Gives back the room kept for further samples.
    pub fn seal(&mut self) {
        self.bits.shrink_to_fit();
    }

    /// Adds a sample that is later than the last.
    pub fn push(&mut self, sample: Sample) {
        self.before_last = (self.bits.len(), self.context);
        self.context.write(sample, self.encoding, &mut self.bits);
        self.len += 1;
    }

    pub fn replace_last(&mut self, value: f64) {
        let sample = Sample { value, ..self.last() };
        self.bits.truncate(self.before_last.0);
        self.context = self.before_last.1;
        self.context.write(sample, self.encoding, &mut self.bits);
    }

    pub fn samples(&self) -> impl Iterator<Item = Sample> {
        decode(self.bytes(), self.encoding).take(self.len)
    }
}

fn decode(bytes: &[u8], encoding: Encoding) -> impl Iterator<Item = Sample> {
    let (mut context, mut input) = (Context::default(), BitReader::new(bytes));
    std::iter::from_fn(move || context.read(encoding, &mut input))
}
