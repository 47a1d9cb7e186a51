//! A scalable Bloom filter (Almeida and others, 2007): when a layer has taken its capacity, a larger
//! one with half the error rate is added, so that the rates sum to less than the one asked for.

use std::f64::consts::LN_2;
use std::sync::Arc;

use crate::extension::stored::{Reader, Writer};
use crate::murmur;

/// Bits are kept in blocks that copies share until one writes. With its reference counts, a block
/// fills a 16 KiB size class.
const BLOCK_BYTES: usize = 16 * 1024 - 16;
pub const MAX_BYTES: usize = 1 << 30;
pub const MAX_EXPANSION: u32 = 32_768;
/// One probe halves the error rate, so this allows rates down to about 1e-77.
const MAX_PROBES: u32 = 256;
/// Layers aim a little below their share, so that chance does not lift the measured rate above it.
const MARGIN: f64 = 0.9;
const SEED: u64 = 0x7069_636b_6574;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Shape {
    pub error_rate: f64,
    pub capacity: u64,
    /// How many times larger each layer is than the last. Zero for a filter that does not grow.
    pub expansion: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Full {
    NonScaling,
    TooLarge,
}

#[derive(Clone, Debug, PartialEq)]
struct Layer {
    capacity: u64,
    items: u64,
    probes: u32,
    len_bytes: usize,
    blocks: Vec<Arc<[u8]>>,
}

impl Layer {
    /// `None` if it would need more than `max_bytes`.
    fn sized_for(capacity: u64, error_rate: f64, max_bytes: usize) -> Option<Self> {
        let probes = (-error_rate.ln() / LN_2).round().max(1.0);
        let bits_per_item = -probes / (-error_rate.powf(1.0 / probes)).ln_1p();
        // The spare item and a half makes up for what the usual formula misses in tiny filters.
        let len_bytes = ((capacity as f64 + 1.5) * bits_per_item / 8.0).ceil();
        Self::zeroed(capacity, probes as u64, len_bytes as u64, max_bytes)
    }

    /// All blocks start as one shared block of zeros, so even the largest layer is made at once.
    fn zeroed(capacity: u64, probes: u64, len_bytes: u64, max_bytes: usize) -> Option<Self> {
        let len_bytes = usize::try_from(len_bytes).ok().filter(|len| (1..=max_bytes).contains(len))?;
        let probes = u32::try_from(probes).ok().filter(|probes| (1..=MAX_PROBES).contains(probes))?;
        // No layer can tell apart more items than this, and the bound keeps sums from overflowing.
        (1..=len_bytes as u64 * 64).contains(&capacity).then_some(())?;
        let mut blocks = Vec::with_capacity(len_bytes.div_ceil(BLOCK_BYTES));
        for (len, count) in [(BLOCK_BYTES, len_bytes / BLOCK_BYTES), (len_bytes % BLOCK_BYTES, 1)] {
            if len > 0 && count > 0 {
                blocks.extend(std::iter::repeat_n(Arc::from(vec![0; len]), count));
            }
        }
        Some(Self { capacity, items: 0, probes, len_bytes, blocks })
    }

    /// The block, byte and mask of each bit that stands for an item.
    fn bits(&self, hash: u64) -> impl Iterator<Item = (usize, usize, u8)> + use<> {
        let len_bits = self.len_bytes as u128 * 8;
        (0..u64::from(self.probes)).map(move |probe| {
            let bit = ((u128::from(split_mix(hash, probe)) * len_bits) >> 64) as usize;
            (bit / 8 / BLOCK_BYTES, bit / 8 % BLOCK_BYTES, 1 << (bit % 8))
        })
    }

    fn contains(&self, hash: u64) -> bool {
        self.bits(hash).all(|(block, byte, mask)| self.blocks[block][byte] & mask != 0)
    }

    fn insert(&mut self, hash: u64) {
        self.bits(hash).for_each(|(block, byte, mask)| Arc::make_mut(&mut self.blocks[block])[byte] |= mask);
        self.items += 1;
    }
}

/// Output `index` of the SplitMix64 generator that starts at `seed`.
fn split_mix(seed: u64, index: u64) -> u64 {
    let state = seed.wrapping_add((index + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15));
    let state = (state ^ state >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let state = (state ^ state >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
    state ^ state >> 31
}

/// Has at least one layer.
#[derive(Clone, Debug, PartialEq)]
pub struct Filter {
    error_rate: f64,
    expansion: u32,
    layers: Vec<Layer>,
}

impl Filter {
    /// `None` if the filter would exceed [`MAX_BYTES`], or its error rate is too small to reach.
    pub fn new(Shape { error_rate, capacity, expansion }: Shape) -> Option<Self> {
        let mut filter = Self { error_rate, expansion, layers: Vec::with_capacity(1) };
        filter.add_layer(capacity).map(|()| filter)
    }

    fn add_layer(&mut self, capacity: u64) -> Option<()> {
        let share = if self.expansion == 0 { 1.0 } else { 0.5f64.powi(self.layers.len() as i32 + 1) };
        let layer =
            Layer::sized_for(capacity, self.error_rate * share * MARGIN, MAX_BYTES - self.len_bytes())?;
        self.layers.push(layer);
        Some(())
    }

    pub fn contains(&self, item: &[u8]) -> bool {
        self.contains_hash(murmur::hash(item, SEED))
    }

    fn contains_hash(&self, hash: u64) -> bool {
        self.layers.iter().rev().any(|layer| layer.contains(hash))
    }

    /// Returns false if the filter seemed to hold the item already.
    pub fn insert(&mut self, item: &[u8]) -> Result<bool, Full> {
        let hash = murmur::hash(item, SEED);
        if self.contains_hash(hash) {
            return Ok(false);
        }
        if let Some(full) = self.layers.last().filter(|layer| layer.items >= layer.capacity) {
            let expansion = self.expansion().ok_or(Full::NonScaling)?;
            self.add_layer(full.capacity * u64::from(expansion)).ok_or(Full::TooLarge)?;
        }
        let newest = self.layers.len() - 1;
        self.layers[newest].insert(hash);
        Ok(true)
    }

    pub fn capacity(&self) -> u64 {
        self.layers.iter().map(|layer| layer.capacity).sum()
    }

    pub fn items(&self) -> u64 {
        self.layers.iter().map(|layer| layer.items).sum()
    }

    pub fn layer_count(&self) -> usize {
        self.layers.len()
    }

    pub fn expansion(&self) -> Option<u32> {
        (self.expansion > 0).then_some(self.expansion)
    }

    fn len_bytes(&self) -> usize {
        self.layers.iter().map(|layer| layer.len_bytes).sum()
    }

    /// The memory taken once every block has been written to.
    pub fn full_size(&self) -> usize {
        let per_block = size_of::<Arc<[u8]>>() + 2 * size_of::<usize>();
        let layers = self.layers.iter().map(|layer| size_of::<Layer>() + layer.blocks.len() * per_block);
        size_of::<Self>() + layers.sum::<usize>() + self.len_bytes()
    }

    pub fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.layers.iter().flat_map(|layer| &layer.blocks).map(Arc::as_ref)
    }

    pub fn blocks_mut(&mut self) -> impl Iterator<Item = &mut Arc<[u8]>> {
        self.layers.iter_mut().flat_map(|layer| &mut layer.blocks)
    }

    /// Everything but the bits.
    pub fn header(&self) -> Vec<u8> {
        let mut out = Writer::default();
        out.float(self.error_rate).word(self.expansion.into()).word(self.layers.len() as u64);
        for layer in &self.layers {
            out.word(layer.capacity).word(layer.items).word(layer.probes.into()).word(layer.len_bytes as u64);
        }
        out.0
    }

    /// The filter that [`Self::header`] described, with no bit set.
    pub fn from_header(header: &[u8]) -> Option<Self> {
        let mut input = Reader(header);
        let error_rate = input.float().filter(|rate| *rate > 0.0 && *rate < 1.0)?;
        let expansion = u32::try_from(input.word()?).ok().filter(|expansion| *expansion <= MAX_EXPANSION)?;
        let (mut bytes_left, mut layers_left) = (MAX_BYTES, MAX_PROBES);
        let layers = input.list(|input| {
            let (capacity, items) = (input.word()?, input.word()?);
            layers_left = layers_left.checked_sub(1)?;
            let layer = Layer::zeroed(capacity, input.word()?, input.word()?, bytes_left)?;
            bytes_left -= layer.len_bytes;
            (items <= capacity).then_some(Layer { items, ..layer })
        })?;
        input.finish()?;
        (!layers.is_empty()).then_some(Self { error_rate, expansion, layers })
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn filled(shape: Shape, items: u32) -> Filter {
        let mut filter = Filter::new(shape).unwrap();
        (0..items).for_each(|item| assert!(filter.insert(&item.to_le_bytes()).is_ok()));
        filter
    }

    #[test]
    fn false_positives_stay_within_the_rate_also_after_growth() {
        const TRIALS: u32 = 60_000;
        for (error_rate, capacity, expansion, items) in
            [(0.01, 10_000, 0, 10_000), (0.01, 100, 2, 12_700), (0.05, 500, 1, 3000), (0.3, 1000, 0, 1000)]
        {
            let filter = filled(Shape { error_rate, capacity, expansion }, items);
            let wrong = (items..items + TRIALS).filter(|item| filter.contains(&item.to_le_bytes())).count();
            let measured = wrong as f64 / f64::from(TRIALS);
            assert!(measured <= error_rate, "{measured} for {error_rate} in {} layers", filter.layer_count());
        }
    }

    #[test]
    fn size_is_within_a_fifth_of_the_optimum() {
        for error_rate in [0.01, 0.001, 1e-6] {
            let filter = Filter::new(Shape { error_rate, capacity: 1_000_000, expansion: 2 }).unwrap();
            let optimum_bits = -error_rate.ln() / (LN_2 * LN_2) * 1e6;
            assert!(filter.full_size() as f64 * 8.0 <= 1.2 * optimum_bits, "{error_rate}");
        }
    }

    #[test]
    fn growth_ends_with_an_error() {
        let mut fixed = Filter::new(Shape { error_rate: 1e-9, capacity: 3, expansion: 0 }).unwrap();
        assert_eq!((0..9).find_map(|item| fixed.insert(&[item]).err()), Some(Full::NonScaling));
        let mut steep = Filter::new(Shape { error_rate: 1e-70, capacity: 1, expansion: 1 }).unwrap();
        assert_eq!((0..99).find_map(|item| steep.insert(&[item]).err()), Some(Full::TooLarge));
        assert_eq!(Filter::new(Shape { error_rate: 0.01, capacity: u64::MAX, expansion: 2 }), None);
    }

    proptest! {
        #![proptest_config(ProptestConfig::with_cases(64))]

        #[test]
        fn nothing_inserted_is_ever_missed(
            items in vec(vec(any::<u8>(), 0..12), 0..200),
            error_rate in 1e-6..0.999f64,
            capacity in 1..50u64,
            expansion in 1..4u32,
        ) {
            let mut filter = Filter::new(Shape { error_rate, capacity, expansion }).unwrap();
            let untouched = filter.clone();
            let added = items.iter().filter(|item| filter.insert(item).unwrap()).count();
            prop_assert_eq!(filter.items(), added as u64);
            prop_assert!(items.iter().all(|item| filter.contains(item) && !untouched.contains(item)));
        }

        #[test]
        fn a_damaged_header_is_refused_or_safe_to_use(word in 0..11usize, damage in prop_oneof![0..300u64, any::<u64>()]) {
            let mut header = filled(Shape { error_rate: 0.01, capacity: 2, expansion: 2 }, 6).header();
            header[word * 8..][..8].copy_from_slice(&damage.to_le_bytes());
            if let Some(mut filter) = Filter::from_header(&header) {
                prop_assert!(filter.insert(b"item").is_err() || filter.contains(b"item"));
            }
        }
    }
}
