//! The longest common subsequence of two strings.

/// A stretch that is contiguous in both strings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Match {
    pub left_start: usize,
    pub right_start: usize,
    pub len: usize,
}

/// The stretches that make up a longest common subsequence, the last one first. Among equally long
/// subsequences it picks the one that Redis does. Takes one bit of memory per pair of bytes.
pub fn matches(left: &[u8], right: &[u8]) -> Vec<Match> {
    if left.is_empty() || right.is_empty() {
        return Vec::new();
    }
    // Whether, at a mismatch, dropping the left byte leaves strictly more than dropping the right.
    let mut drop_left = vec![0u64; (left.len() * right.len()).div_ceil(64)];
    let mut lengths = vec![0u32; right.len()];
    let mut cell = 0;
    for left_byte in left {
        let (mut diagonal, mut beside) = (0, 0);
        for (right_byte, length) in right.iter().zip(&mut lengths) {
            let above = *length;
            drop_left[cell / 64] |= u64::from(above > beside) << (cell % 64);
            *length = if left_byte == right_byte { diagonal + 1 } else { above.max(beside) };
            (diagonal, beside) = (above, *length);
            cell += 1;
        }
    }

    let mut found: Vec<Match> = Vec::new();
    let (mut left_end, mut right_end) = (left.len(), right.len());
    while left_end > 0 && right_end > 0 {
        let pairs = left[..left_end].iter().rev().zip(right[..right_end].iter().rev());
        let len = pairs.take_while(|(left, right)| left == right).count();
        let cell = (left_end - 1) * right.len() + right_end - 1;
        if len > 0 {
            (left_end, right_end) = (left_end - len, right_end - len);
            found.push(Match { left_start: left_end, right_start: right_end, len });
        } else if drop_left[cell / 64] >> (cell % 64) & 1 == 1 {
            left_end -= 1;
        } else {
            right_end -= 1;
        }
    }
    found
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    fn longest(left: &[u8], right: &[u8]) -> usize {
        match (left, right) {
            ([], _) | (_, []) => 0,
            ([a, left @ ..], [b, right @ ..]) if a == b => 1 + longest(left, right),
            _ => longest(&left[1..], right).max(longest(left, &right[1..])),
        }
    }

    proptest! {
        #[test]
        fn matches_are_common_ordered_and_longest(left in vec(0..3u8, 0..10), right in vec(0..3u8, 0..10)) {
            let found = matches(&left, &right);
            prop_assert_eq!(found.iter().map(|found| found.len).sum::<usize>(), longest(&left, &right));
            let (mut left, mut right) = (&left[..], &right[..]);
            for Match { left_start, right_start, len } in found {
                prop_assert_eq!(&left[left_start..][..len], &right[right_start..][..len]);
                (left, right) = (&left[..left_start], &right[..right_start]);
            }
        }
    }
}
