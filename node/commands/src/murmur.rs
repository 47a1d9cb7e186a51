//! MurmurHash64A. Stored sketches and filters depend on its values, so it can never change.

const MULTIPLIER: u64 = 0xc6a4_a793_5bd1_e995;

pub(crate) fn hash(bytes: &[u8], seed: u64) -> u64 {
    let fold = |word: u64| word ^ word >> 47;
    let (words, tail) = bytes.as_chunks::<8>();
    let mut state = words.iter().fold(seed ^ (bytes.len() as u64).wrapping_mul(MULTIPLIER), |state, word| {
        let mixed = fold(u64::from_le_bytes(*word).wrapping_mul(MULTIPLIER)).wrapping_mul(MULTIPLIER);
        (state ^ mixed).wrapping_mul(MULTIPLIER)
    });
    if !tail.is_empty() {
        let word = tail.iter().rev().fold(0, |word, byte| word << 8 | u64::from(*byte));
        state = (state ^ word).wrapping_mul(MULTIPLIER);
    }
    fold(fold(state).wrapping_mul(MULTIPLIER))
}
