//! HyperLogLog sketches in Redis's byte format.
//!
//! A 16-byte header (`HYLL`, the encoding, three spare bytes, a cached count) precedes 16,384
//! registers: packed six bits each when dense, as run-length codes when sparse. Clients can write any
//! bytes under such a header, so nothing here trusts them.

use std::ops::Range;

use smallvec::SmallVec;

use crate::murmur;

const INDEX_BITS: u32 = 14;
pub const REGISTERS: usize = 1 << INDEX_BITS;
const MAX_RANK: usize = 64 - INDEX_BITS as usize + 1;
const SEED: u64 = 0xadc8_3b19;

const HEADER_LEN: usize = 16;
const ENCODING_AT: usize = 4;
const COUNT_AT: Range<usize> = 8..HEADER_LEN;
const STALE_COUNT: u64 = 1 << 63;
const DENSE: u8 = 0;
const SPARSE: u8 = 1;
const DENSE_LEN: usize = HEADER_LEN + REGISTERS * 6 / 8;
const MAX_SPARSE_RANK: u8 = 32;

/// A sketch of nothing: one run of zeros.
pub const EMPTY: &[u8] = b"HYLL\x01\0\0\0\0\0\0\0\0\0\0\0\x7f\xff";

/// The runs of a sparse sketch do not add up to its registers.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// What one element says: some register is at least `rank`.
#[derive(Clone, Copy, Debug)]
pub struct Observation {
    index: usize,
    rank: u8,
}

impl Observation {
    pub fn of(element: &[u8]) -> Self {
        let hash = murmur::hash(element, SEED);
        let rank = (hash >> INDEX_BITS | 1 << (MAX_RANK - 1)).trailing_zeros() as u8 + 1;
        Self { index: hash as usize % REGISTERS, rank }
    }
}

/// Bytes with a valid header.
#[derive(Clone, Copy)]
pub struct Sketch<'a>(&'a [u8]);

impl<'a> Sketch<'a> {
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        let header = bytes.get(..HEADER_LEN)?.strip_prefix(b"HYLL")?;
        (header[0] == SPARSE || (header[0] == DENSE && bytes.len() == DENSE_LEN)).then_some(Self(bytes))
    }

    pub fn is_dense(self) -> bool {
        self.0[ENCODING_AT] == DENSE
    }

    pub fn cached_count(self) -> Option<u64> {
        let count = u64::from_le_bytes(self.0[COUNT_AT].try_into().ok()?);
        (count & STALE_COUNT == 0).then_some(count)
    }

    pub fn verify(self) -> Result<(), Corrupt> {
        let whole = self.is_dense() || runs(self.0).map(|(_, run)| run.len).sum::<usize>() == REGISTERS;
        whole.then_some(()).ok_or(Corrupt)
    }

    /// The codes of a sparse sketch, in the notation of `PFDEBUG DECODE`.
    pub fn describe_runs(self) -> Option<String> {
        let describe = |(bytes, Run { rank, len }): (Range<usize>, Run)| match (rank, bytes.len()) {
            (0, 1) => format!("z:{len}"),
            (0, _) => format!("Z:{len}"),
            _ => format!("v:{rank},{len}"),
        };
        (!self.is_dense()).then(|| runs(self.0).map(describe).collect::<Vec<_>>().join(" "))
    }

    /// Whether recording the observation would change a register.
    pub fn is_news(self, seen: Observation) -> Result<bool, Corrupt> {
        let rank = if self.is_dense() {
            dense_rank(self.0, seen.index)
        } else {
            locate(self.0, seen.index).ok_or(Corrupt)?.run.rank
        };
        Ok(seen.rank > rank)
    }
}

/// One byte per register: the form in which sketches are merged and counted.
pub struct Registers(Box<[u8; REGISTERS]>);

impl Default for Registers {
    fn default() -> Self {
        Self(Box::new([0; REGISTERS]))
    }
}

impl Registers {
    pub fn of(sketch: Sketch<'_>) -> Result<Self, Corrupt> {
        let mut registers = Self::default();
        registers.merge(sketch).map(|()| registers)
    }

    pub fn ranks(&self) -> &[u8] {
        &*self.0
    }

    pub fn merge(&mut self, sketch: Sketch<'_>) -> Result<(), Corrupt> {
        sketch.verify()?;
        if !sketch.is_dense() {
            self.merge_runs(sketch.0);
            return Ok(());
        }
        let packed = sketch.0[HEADER_LEN..].as_chunks::<3>().0;
        for (ranks, &[low, middle, high]) in self.0.as_chunks_mut::<4>().0.iter_mut().zip(packed) {
            let word = u32::from_le_bytes([low, middle, high, 0]);
            for (place, rank) in ranks.iter_mut().enumerate() {
                *rank = (*rank).max((word >> (6 * place)) as u8 & 63);
            }
        }
        Ok(())
    }

    fn merge_runs(&mut self, sparse: &[u8]) {
        let mut rest = &mut self.0[..];
        for (_, run) in runs(sparse) {
            let Some(ranks) = rest.split_off_mut(..run.len) else { return };
            if run.rank > 0 {
                ranks.iter_mut().for_each(|rank| *rank = run.rank.max(*rank));
            }
        }
    }

    /// The improved estimator of Otmar Ertl, "New cardinality estimation algorithms for HyperLogLog
    /// sketches" (2017), which Redis also uses.
    pub fn estimate(&self) -> u64 {
        let mut histogram = [0u32; 64];
        for rank in self.ranks() {
            histogram[usize::from(rank & 63)] += 1;
        }
        let m = REGISTERS as f64;
        let saturated = m * tau((m - f64::from(histogram[MAX_RANK])) / m);
        let middle =
            histogram[1..MAX_RANK].iter().rev().fold(saturated, |z, count| (z + f64::from(*count)) * 0.5);
        let z = middle + m * sigma(f64::from(histogram[0]) / m);
        let alpha = 0.5 / std::f64::consts::LN_2;
        (alpha * m * m / z).round() as i64 as u64
    }

    /// A sketch of these registers: sparse if that fits in `max_sparse_len` bytes.
    pub fn encode(&self, max_sparse_len: usize) -> Vec<u8> {
        let mut bytes = EMPTY[..HEADER_LEN].to_vec();
        mark_stale(&mut bytes);
        if max_sparse_len > 0 && self.0.iter().all(|rank| *rank <= MAX_SPARSE_RANK) {
            for same in self.0.chunk_by(|left, right| left == right) {
                Run { rank: same[0], len: same.len() }.encode(&mut bytes);
            }
            if bytes.len() <= max_sparse_len {
                return bytes;
            }
            bytes.truncate(HEADER_LEN);
        }
        bytes[ENCODING_AT] = DENSE;
        bytes.reserve_exact(DENSE_LEN - HEADER_LEN);
        for ranks in self.0.as_chunks::<4>().0 {
            let word = ranks.iter().rev().fold(0, |word, rank| word << 6 | u32::from(*rank));
            bytes.extend_from_slice(&word.to_le_bytes()[..3]);
        }
        bytes
    }
}

fn sigma(x: f64) -> f64 {
    if x == 1.0 {
        return f64::INFINITY;
    }
    let (mut power, mut weight) = (x, 0.5);
    converge(x, |sum| {
        (power, weight) = (power * power, weight * 2.0);
        sum + power * weight
    })
}

fn tau(x: f64) -> f64 {
    if x == 0.0 || x == 1.0 {
        return 0.0;
    }
    let (mut root, mut weight) = (x, 1.0);
    let sum = converge(1.0 - x, |sum| {
        (root, weight) = (root.sqrt(), weight * 0.5);
        sum - (1.0 - root).powi(2) * weight
    });
    sum / 3.0
}

/// Sums a series until its terms no longer register.
fn converge(mut sum: f64, mut step: impl FnMut(f64) -> f64) -> f64 {
    loop {
        let next = step(sum);
        if next == sum {
            return sum;
        }
        sum = next;
    }
}

pub fn cache_count(sketch: &mut [u8], count: u64) {
    sketch[COUNT_AT].copy_from_slice(&count.to_le_bytes());
}

pub fn mark_stale(sketch: &mut [u8]) {
    sketch[COUNT_AT.end - 1] |= STALE_COUNT.to_le_bytes()[7];
}

/// Records an observation in a verified sketch, which turns dense once it outgrows `max_sparse_len`.
pub fn record(sketch: &mut Vec<u8>, seen: Observation, max_sparse_len: usize) {
    mark_stale(sketch);
    if sketch[ENCODING_AT] == SPARSE {
        if record_sparse(sketch, seen, max_sparse_len) {
            return;
        }
        let mut registers = Registers::default();
        registers.merge_runs(sketch);
        let count_bytes = sketch[COUNT_AT].to_vec();
        *sketch = registers.encode(0);
        sketch[COUNT_AT].copy_from_slice(&count_bytes);
    }
    if seen.rank > dense_rank(sketch, seen.index) {
        let (at, shift) = dense_position(seen.index);
        let word = dense_word(sketch, at) & !(63 << shift) | u32::from(seen.rank) << shift;
        sketch[at..at + 3].copy_from_slice(&word.to_le_bytes()[..3]);
    }
}

/// Returns false, changing nothing, if the sparse form cannot take the observation.
fn record_sparse(sketch: &mut Vec<u8>, seen: Observation, max_len: usize) -> bool {
    let Some(Located { mut bytes, run, offset }) = locate(sketch, seen.index) else { return false };
    if seen.rank <= run.rank {
        return true;
    }
    if seen.rank > MAX_SPARSE_RANK {
        return false;
    }
    let before = Run { len: offset, ..run };
    let after = Run { len: run.len - offset - 1, ..run };
    let mut raised = Run { rank: seen.rank, len: 1 };
    let joins = |(_, neighbour): &(Range<usize>, Run)| neighbour.rank == seen.rank;
    if before.len == 0
        && let Some((at, left)) = runs(&sketch[..bytes.start]).last().filter(joins)
    {
        (bytes.start, raised.len) = (at.start, raised.len + left.len);
    }
    if after.len == 0
        && let Some((at, right)) = Run::decode(sketch, bytes.end).filter(joins)
    {
        (bytes.end, raised.len) = (at.end, raised.len + right.len);
    }

    let mut codes = SmallVec::<[u8; 8]>::new();
    [before, raised, after].iter().for_each(|run| run.encode(&mut codes));
    let fits = codes.len() <= bytes.len() || sketch.len() + codes.len() - bytes.len() <= max_len;
    if fits {
        sketch.splice(bytes, codes);
    }
    fits
}

/// Four registers share three bytes: where those start, and the register's shift within them.
fn dense_position(index: usize) -> (usize, usize) {
    (HEADER_LEN + index / 4 * 3, index % 4 * 6)
}

fn dense_word(sketch: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([sketch[at], sketch[at + 1], sketch[at + 2], 0])
}

fn dense_rank(sketch: &[u8], index: usize) -> u8 {
    let (at, shift) = dense_position(index);
    (dense_word(sketch, at) >> shift) as u8 & 63
}

/// Neighbouring registers of equal rank. The codes are `00llllll` and `01llllll llllllll` for zeros
/// and `1rrrrrll` for other ranks, each number less one.
#[derive(Clone, Copy)]
struct Run {
    rank: u8,
    len: usize,
}

impl Run {
    fn decode(sketch: &[u8], at: usize) -> Option<(Range<usize>, Self)> {
        let code = *sketch.get(at)?;
        let low_bits = usize::from(code & 63);
        Some(match code >> 6 {
            0 => (at..at + 1, Self { rank: 0, len: low_bits + 1 }),
            // A missing second byte reads as zero, so that a cut code still spoils the total.
            1 => {
                let low_byte = usize::from(sketch.get(at + 1).copied().unwrap_or(0));
                (at..sketch.len().min(at + 2), Self { rank: 0, len: (low_bits << 8 | low_byte) + 1 })
            }
            _ => (at..at + 1, Self { rank: (code >> 2 & 31) + 1, len: (low_bits & 3) + 1 }),
        })
    }

    fn encode(self, out: &mut impl Extend<u8>) {
        match (self.rank, self.len) {
            (_, 0) => {}
            (0, len @ ..=64) => out.extend([len as u8 - 1]),
            (0, len) => out.extend((0x4000 | (len - 1) as u16).to_be_bytes()),
            (rank, len) => {
                let lengths = (0..len).step_by(4).map(|done| (len - done).min(4) as u8);
                out.extend(lengths.map(|len| 0x80 | (rank - 1) << 2 | (len - 1)));
            }
        }
    }
}

/// The runs of a sparse sketch, each with the bytes that hold it.
fn runs(sketch: &[u8]) -> impl Iterator<Item = (Range<usize>, Run)> {
    std::iter::successors(Run::decode(sketch, HEADER_LEN), |(bytes, _)| Run::decode(sketch, bytes.end))
}

struct Located {
    bytes: Range<usize>,
    run: Run,
    /// Of the register within the run.
    offset: usize,
}

fn locate(sketch: &[u8], index: usize) -> Option<Located> {
    let mut offset = index;
    for (bytes, run) in runs(sketch) {
        if offset < run.len {
            return Some(Located { bytes, run, offset });
        }
        offset -= run.len;
    }
    None
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn registers(sketch: &[u8]) -> Registers {
        Registers::of(Sketch::new(sketch).unwrap()).unwrap()
    }

    #[test]
    fn estimates_equal_valkeys() {
        let mut sketch = EMPTY.to_vec();
        let mut added = 0;
        for (count, estimate, dense) in [(0, 0, false), (1000, 997, false), (50_000, 49716, true)] {
            for element in std::mem::replace(&mut added, count)..count {
                record(&mut sketch, Observation::of(format!("element:{element}").as_bytes()), 3000);
            }
            assert_eq!(registers(&sketch).estimate(), estimate);
            assert_eq!(Sketch::new(&sketch).unwrap().is_dense(), dense);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(48))]

        #[test]
        fn registers_match_an_array(
            observations in vec((prop_oneof![0..40usize, 0..REGISTERS, REGISTERS - 9..REGISTERS], 1..4u8), 0..150),
            high_rank in 1..40u8,
            max_len in 0..400usize,
        ) {
            let mut sketch = EMPTY.to_vec();
            let mut model = vec![0; REGISTERS];
            for (index, rank) in observations.into_iter().chain([(7, high_rank)]) {
                let seen = Observation { index, rank };
                prop_assert_eq!(Sketch::new(&sketch).unwrap().is_news(seen), Ok(rank > model[index]));
                record(&mut sketch, seen, max_len);
                model[index] = model[index].max(rank);
                prop_assert!(sketch.len() == DENSE_LEN || sketch.len() <= max_len);
            }
            let decoded = registers(&sketch);
            prop_assert!(decoded.ranks() == model);
            prop_assert!(registers(&decoded.encode(max_len)).ranks() == model);
        }

        #[test]
        fn surplus_runs_are_noticed(surplus in vec(any::<u8>(), 1..20)) {
            let bytes = [EMPTY, &surplus].concat();
            prop_assert_eq!(Registers::default().merge(Sketch::new(&bytes).unwrap()), Err(Corrupt));
        }
    }
}
