//! Numbers as Redis reads and prints them.

/// Reads an integer in its one canonical form: no `+`, no leading zero, no space, no `-0`.
#[inline]
pub fn parse_i64(text: &[u8]) -> Option<i64> {
    match text {
        [b'-', b'0', ..] => None,
        [b'-', digits @ ..] => 0i64.checked_sub_unsigned(parse_u64(digits)?),
        digits => i64::try_from(parse_u64(digits)?).ok(),
    }
}

/// Reads an unsigned integer in canonical form.
#[inline]
pub fn parse_u64(text: &[u8]) -> Option<u64> {
    if matches!(text, [] | [b'0', _, ..]) {
        return None;
    }
    text.iter().try_fold(0u64, |value, byte| {
        let digit = byte.wrapping_sub(b'0');
        if digit > 9 { None } else { value.checked_mul(10)?.checked_add(u64::from(digit)) }
    })
}

/// Reads a float. Infinity must be spelt out; NaN, overflow and underflow to zero are refused.
pub fn parse_f64(text: &[u8]) -> Option<f64> {
    let value: f64 = std::str::from_utf8(text).ok()?.parse().ok()?;
    let names_a_finite_non_zero = || {
        text.iter().take_while(|byte| !matches!(byte, b'e' | b'E')).any(|byte| matches!(byte, b'1'..=b'9'))
    };
    let out_of_range = (value.is_infinite() || value == 0.0) && names_a_finite_non_zero();
    (!value.is_nan() && !out_of_range).then_some(value)
}

/// Reads a size such as `100`, `1k` (1000) or `1kb` (1024).
pub fn parse_size(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let factor: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(factor)
}

/// A size for people, as in `INFO`: `1.50M`.
pub fn human_size(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes}B"),
        power => {
            let unit = char::from(b"KMGTPE"[power as usize - 1]);
            format!("{:.2}{unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

/// The shortest text that reads back as the same float, laid out as in Redis's replies.
pub struct FloatText {
    bytes: [u8; 40],
    len: usize,
}

pub fn format_f64(value: f64) -> FloatText {
    let mut text = FloatText { bytes: [0; 40], len: 0 };
    if value.is_nan() {
        text.push("nan");
        return text;
    }
    if value.is_sign_negative() {
        text.push("-");
    }
    let size = value.abs();
    if size.is_infinite() {
        text.push("inf");
    } else if size <= (1u64 << 62) as f64 && (size as u64) as f64 == size {
        text.push(itoa::Buffer::new().format(size as u64));
    } else if (1e-3..1e4).contains(&size) {
        text.push(ryu::Buffer::new().format_finite(size));
    } else {
        text.push(&very_large_or_small(size));
    }
    text
}

fn very_large_or_small(size: f64) -> String {
    let scientific = format!("{size:e}");
    let (mantissa, exponent) = scientific.split_once('e').unwrap_or((&scientific, "0"));
    let exponent: i32 = exponent.parse().unwrap_or(0);
    let digits = mantissa.bytes().filter(u8::is_ascii_digit).count() as i32;
    let last_digit_place = exponent - digits + 1;
    if (-6..8).contains(&last_digit_place) { size.to_string() } else { format!("{mantissa}e{exponent:+}") }
}

impl FloatText {
    fn push(&mut self, part: &str) {
        self.bytes[self.len..self.len + part.len()].copy_from_slice(part.as_bytes());
        self.len += part.len();
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl AsRef<[u8]> for FloatText {
    fn as_ref(&self) -> &[u8] {
        self.as_bytes()
    }
}

impl std::fmt::Display for FloatText {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&String::from_utf8_lossy(self.as_bytes()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    #[test]
    fn integers_have_one_form() {
        assert_eq!(parse_i64(b"-9223372036854775808"), Some(i64::MIN));
        for bad in ["", "-", "-0", "+1", "01", " 1", "1 ", "9223372036854775808", "1.0"] {
            assert_eq!(parse_i64(bad.as_bytes()), None, "{bad:?}");
        }
    }

    #[test]
    fn floats_out_of_range_are_refused() {
        assert_eq!(parse_f64(b"+inf"), Some(f64::INFINITY));
        assert_eq!(parse_f64(b"0e5"), Some(0.0));
        for bad in ["", "nan", " 1", "1e999", "1e-999"] {
            assert_eq!(parse_f64(bad.as_bytes()), None, "{bad:?}");
        }
    }

    #[test]
    fn floats_print_as_in_redis() {
        let cases =
            [(3.0, "3"), (-0.0, "-0"), (1.5, "1.5"), (1e20, "1e+20"), (1e-7, "1e-7"), (123456.5, "123456.5")];
        for (value, text) in cases {
            assert_eq!(format_f64(value).to_string(), text);
        }
    }

    #[test]
    fn sizes_take_units() {
        assert_eq!([parse_size("1k"), parse_size("1KB"), parse_size("1x")], [Some(1000), Some(1024), None]);
        assert_eq!([human_size(1023), human_size(3 << 19)], ["1023B", "1.50M"]);
    }

    proptest! {
        #[test]
        fn printed_floats_read_back(value: f64) {
            prop_assert_eq!(parse_f64(format_f64(value).as_bytes()), Some(value));
        }
    }
}
