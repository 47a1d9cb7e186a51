//! Redis's glob patterns: `*`, `?`, `[a-c]`, `[^a]` and `\` escapes.

pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, |byte| byte)
}

pub fn matches_ignoring_case(pattern: &[u8], text: &[u8]) -> bool {
    matches_with(pattern, text, |byte| byte.to_ascii_lowercase())
}

/// Only the latest `*` is ever retried, so no pattern costs more than its length times the text's.
fn matches_with(mut pattern: &[u8], mut text: &[u8], fold: impl Fn(u8) -> u8 + Copy) -> bool {
    let mut retry: Option<(&[u8], &[u8])> = None;
    while let [byte, rest @ ..] = text {
        if let [b'*', after_star @ ..] = pattern {
            if after_star.is_empty() {
                return true;
            }
            pattern = after_star;
            retry = Some((after_star, rest));
        } else if let Some(remaining) = match_one(pattern, fold(*byte), fold) {
            (pattern, text) = (remaining, rest);
        } else if let Some((after_star, resume)) = retry {
            (pattern, text) = (after_star, resume);
            retry = resume.get(1..).map(|next| (after_star, next));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first element takes `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (taken, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => {
            let (inside, rest) = match_class(class, byte, fold);
            (!inside, rest)
        }
        [b'[', class @ ..] => match_class(class, byte, fold),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (fold(*literal) == byte, rest),
    };
    taken.then_some(rest)
}

fn match_class(mut class: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> (bool, &[u8]) {
    let mut inside = false;
    loop {
        let (one, other, rest) = match class {
            [] => return (inside, class),
            [b']', rest @ ..] => return (inside, rest),
            [b'\\', only, rest @ ..] => (only, only, rest),
            [one, b'-', other, rest @ ..] => (one, other, rest),
            [only, rest @ ..] => (only, only, rest),
        };
        inside |= (fold(*one.min(other))..=fold(*one.max(other))).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_element_matches() {
        let cases = [
            ("*", "", true),
            ("h?llo", "hello", true),
            ("h*o*d", "hello world", true),
            ("h*o", "hello!", false),
            ("*ab", "aab", true),
            ("h[^e]llo", "hello", false),
            ("h[f-a]llo", "hello", true),
            (r"a\*", "a*", true),
            (r"a\*", "ab", false),
            ("a[b", "ab", true),
        ];
        for (pattern, text, expected) in cases {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes()), expected, "{pattern} on {text}");
        }
        assert!(matches_ignoring_case(b"MAX*", b"maxmemory"));
    }

    #[test]
    fn many_stars_do_not_explode() {
        let pattern = "a*".repeat(200) + "b";
        assert!(!matches(pattern.as_bytes(), &[b'a'; 5000]));
    }
}
