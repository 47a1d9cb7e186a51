//! The 80-bit floats in which Redis adds for `INCRBYFLOAT`.
//!
//! Their three extra digits are why `0.1 + 0.2` answers `0.3` there. Emulating them gives the same
//! text on every processor.

use std::cmp::Ordering;
use std::fmt;

use smallvec::{SmallVec, smallvec};

const MAX_TEXT_LEN: usize = 5 * 1024 - 1;
const PRINTED_DECIMALS: u32 = 17;
/// The range of `exponent` for a mantissa with its top bit set, down to the smallest subnormal.
const EXPONENTS: std::ops::RangeInclusive<i64> = -16508..=16320;
const INFINITE: i64 = *EXPONENTS.end() + 1;

/// `mantissa * 2^exponent`. The mantissa is zero or has its top bit set.
#[derive(Clone, Copy, Debug)]
pub struct LongDouble {
    negative: bool,
    mantissa: u64,
    exponent: i64,
}

impl LongDouble {
    pub const ZERO: Self = Self { negative: false, mantissa: 0, exponent: 0 };

    /// Reads what C's `strtold` reads, except NaN, spaces and numbers out of range.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_LEN)?;
        let negative = text.starts_with('-');
        let text = text.strip_prefix(['-', '+']).unwrap_or(text);
        if text.eq_ignore_ascii_case("inf") || text.eq_ignore_ascii_case("infinity") {
            return Some(Self { negative, mantissa: 1 << 63, exponent: INFINITE });
        }
        let number = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
            Some(text) => {
                let (digits, places, exponent) = split_number(text, 16, ['p', 'P'])?;
                Self::rounded(negative, digits, exponent - 4 * places)
            }
            None => {
                let (digits, places, exponent) = split_number(text, 10, ['e', 'E'])?;
                Self::from_decimal(negative, digits, exponent - places)?
            }
        };
        EXPONENTS.contains(&number.exponent).then_some(number)
    }

    fn from_decimal(negative: bool, mut digits: Natural, power: i64) -> Option<Self> {
        const HOPELESS_POWER: u64 = 5000 + MAX_TEXT_LEN as u64;
        if digits.bits() == 0 {
            return Some(Self::ZERO);
        }
        if power.unsigned_abs() > HOPELESS_POWER {
            return None;
        }
        if power >= 0 {
            factors_of_ten(power).for_each(|factor| digits.multiply_add(factor, 0));
            return Some(Self::rounded(negative, digits, 0));
        }
        // With this many spare bits the quotient's lowest lies below the rounding position, and can
        // stand for any remainder.
        let spare = 4 * -power + 72;
        digits.shift_left(spare);
        let inexact =
            factors_of_ten(-power).fold(false, |inexact, factor| inexact | (digits.divide(factor) != 0));
        digits.0[0] |= u64::from(inexact);
        Some(Self::rounded(negative, digits, -spare))
    }

    fn rounded(negative: bool, mut exact: Natural, mut exponent: i64) -> Self {
        if exact.bits() == 0 {
            return Self::ZERO;
        }
        // Rounding up can carry into a 65th bit, hence the loop.
        while exact.bits() != 64 {
            let excess = exact.bits() - 64;
            exact.scale(-excess);
            exponent += excess;
        }
        Self { negative, mantissa: exact.0[0], exponent }
    }

    pub fn is_finite(self) -> bool {
        self.exponent < INFINITE
    }

    /// The sum, unless it is infinite or not a number.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        if !self.is_finite() || !other.is_finite() {
            return None;
        }
        let magnitude = |number: Self| (number.mantissa != 0, number.exponent, number.mantissa);
        let (large, small) = if magnitude(self) >= magnitude(other) { (self, other) } else { (other, self) };
        if small.mantissa == 0 {
            return Some(large);
        }
        const GUARD_BITS: i64 = 63;
        let widen = |number: Self| u128::from(number.mantissa) << GUARD_BITS;
        let gap = (large.exponent - small.exponent).min(127);
        let aligned = widen(small) >> gap | u128::from(widen(small) & ((1 << gap) - 1) != 0);
        let sum =
            if large.negative == small.negative { widen(large) + aligned } else { widen(large) - aligned };
        let sum = Natural(smallvec![sum as u64, (sum >> 64) as u64]);
        Some(Self::rounded(large.negative, sum, large.exponent - GUARD_BITS)).filter(|sum| sum.is_finite())
    }
}

/// Seventeen decimals less the trailing zeros, and never an exponent.
impl fmt::Display for LongDouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const GROUP: u64 = 10u64.pow(PRINTED_DECIMALS);
        const WIDTH: usize = PRINTED_DECIMALS as usize;
        let mut scaled = Natural(smallvec![self.mantissa]);
        scaled.multiply_add(GROUP, 0);
        scaled.scale(self.exponent);
        if self.negative && scaled.bits() > 0 {
            f.write_str("-")?;
        }
        let mut fraction = scaled.divide(GROUP);
        let mut groups = SmallVec::<[u64; 2]>::new();
        while scaled.bits() > 0 {
            groups.push(scaled.divide(GROUP));
        }
        write!(f, "{}", groups.pop().unwrap_or(0))?;
        groups.iter().rev().try_for_each(|group| write!(f, "{group:0WIDTH$}"))?;
        if fraction == 0 {
            return Ok(());
        }
        let mut width = WIDTH;
        while fraction.is_multiple_of(10) {
            fraction /= 10;
            width -= 1;
        }
        write!(f, ".{fraction:0width$}")
    }
}

/// All digits as one number, how many of them follow the point, and the exponent.
fn split_number(text: &str, radix: u32, exponent_marks: [char; 2]) -> Option<(Natural, i64, i64)> {
    let (digits, exponent) = text.split_once(exponent_marks).unwrap_or((text, "0"));
    let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
    if whole.is_empty() && fraction.is_empty() {
        return None;
    }
    let mut number = Natural(smallvec![0]);
    for digit in whole.chars().chain(fraction.chars()) {
        number.multiply_add(radix.into(), digit.to_digit(radix)?.into());
    }
    Some((number, fraction.len() as i64, exponent.parse::<i32>().ok()?.into()))
}

/// Machine words whose product is `10^power`.
fn factors_of_ten(power: i64) -> impl Iterator<Item = u64> {
    (0..power).step_by(19).map(move |done| 10u64.pow((power - done).min(19) as u32))
}

/// An unsigned integer of any size: at least one word, the lowest first.
struct Natural(SmallVec<[u64; 6]>);

impl Natural {
    fn bits(&self) -> i64 {
        let top = self.0.iter().rposition(|word| *word != 0);
        top.map_or(0, |top| top as i64 * 64 + i64::from(self.0[top].ilog2()) + 1)
    }

    fn multiply_add(&mut self, factor: u64, mut carry: u64) {
        for word in &mut self.0 {
            let wide = u128::from(*word) * u128::from(factor) + u128::from(carry);
            (*word, carry) = (wide as u64, (wide >> 64) as u64);
        }
        if carry != 0 {
            self.0.push(carry);
        }
    }

    /// Returns the remainder.
    fn divide(&mut self, divisor: u64) -> u64 {
        let mut remainder = 0;
        for word in self.0.iter_mut().rev() {
            let wide = u128::from(remainder) << 64 | u128::from(*word);
            (*word, remainder) = ((wide / u128::from(divisor)) as u64, (wide % u128::from(divisor)) as u64);
        }
        remainder
    }

    fn shift_left(&mut self, bits: i64) {
        self.multiply_add(1 << (bits % 64), 0);
        self.0.insert_many(0, std::iter::repeat_n(0, bits as usize / 64));
    }

    /// Multiplies by `2^power`, rounding to the nearest integer and ties to even.
    fn scale(&mut self, power: i64) {
        if power >= 0 {
            return self.shift_left(power);
        }
        // Line the binary point up with a word boundary.
        self.shift_left(power.rem_euclid(64));
        let dropped = power.unsigned_abs().div_ceil(64) as usize;
        self.0.resize(self.0.len().max(dropped + 1), 0);
        let round_up = match self.0[dropped - 1].cmp(&(1 << 63)) {
            Ordering::Equal => {
                self.0[dropped] & 1 == 1 || self.0[..dropped - 1].iter().any(|word| *word != 0)
            }
            side => side == Ordering::Greater,
        };
        self.0.drain(..dropped);
        self.multiply_add(1, round_up.into());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn sum(left: &str, right: &str) -> Option<String> {
        let [left, right] = [left, right].map(|text| LongDouble::parse(text.as_bytes()).unwrap());
        left.checked_add(right).map(|sum| sum.to_string())
    }

    #[test]
    fn sums_read_as_in_redis() {
        for (left, right, expected) in [
            ("0.1", "0.2", "0.3"),
            ("10.50", "0.1", "10.6"),
            ("5.0e3", "2.0e2", "5200"),
            ("17179869184", "1.5", "17179869185.5"),
            ("1000.1", "0", "1000.09999999999999998"),
            ("-1e-30", "0", "0"),
            ("0x1.8p1", "-4", "-1"),
            ("1e25", "1", "10000000000000000000000000"),
        ] {
            assert_eq!(sum(left, right).as_deref(), Some(expected), "{left} + {right}");
        }
        assert_eq!(sum("1e4932", "1e4932"), None);
        assert_eq!(sum("1", "-inf"), None);
    }

    #[test]
    fn malformed_and_out_of_range_numbers_are_refused() {
        for text in
            ["", " 1", "1 ", ".", "-", "1e", "nan", "1.2.3", "--1", "1e4933", "1e-4960", "1e2000000000", "0x"]
        {
            assert!(LongDouble::parse(text.as_bytes()).is_none(), "{text}");
        }
    }

    proptest! {
        #[test]
        fn integers_add_exactly(left: i64, right: i64) {
            let expected = (i128::from(left) + i128::from(right)).to_string();
            prop_assert_eq!(sum(&left.to_string(), &right.to_string()), Some(expected));
        }

        #[test]
        fn doubles_print_as_the_standard_library_rounds_them(number in 1e-9..1e30f64, shrink in 0..90) {
            let number = number / 2f64.powi(shrink);
            let expected = format!("{number:.17}");
            let expected = expected.trim_end_matches('0').trim_end_matches('.');
            prop_assert_eq!(sum(&format!("{number:.200}"), "0").unwrap(), expected);
        }
    }
}
