//! The kinds of value that directives take.

use std::fmt::Display;
use std::time::Duration;

use crate::number::parse_size;

/// How a setting of type `T` is read and shown.
pub trait Syntax<T> {
    fn parse(&self, text: &str) -> Result<T, String>;
    fn show(&self, value: &T) -> String;
}

/// `yes` or `no`.
pub struct Bool;

impl Syntax<bool> for Bool {
    fn parse(&self, text: &str) -> Result<bool, String> {
        let choice = Choice(&[("yes", true), ("no", false)]).parse(text);
        choice.map_err(|_| "argument must be 'yes' or 'no'".to_owned())
    }

    fn show(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.to_owned()
    }
}

/// An integer from the first bound to the second, inclusive.
pub struct Int<T>(pub T, pub T);

impl<T: Copy + Display + PartialOrd + TryFrom<i128>> Int<T> {
    fn check(&self, value: i128) -> Result<T, String> {
        let Self(min, max) = *self;
        let within = T::try_from(value).ok().filter(|value| (min..=max).contains(value));
        within.ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
    }
}

impl<T: Copy + Display + PartialOrd + TryFrom<i128>> Syntax<T> for Int<T> {
    fn parse(&self, text: &str) -> Result<T, String> {
        self.check(text.parse().map_err(|_| "argument couldn't be parsed into an integer")?)
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }
}

/// A number of bytes with an optional unit, from the first bound to the second.
pub struct Size<T>(pub T, pub T);

impl<T: Copy + Display + PartialOrd + TryFrom<i128>> Syntax<T> for Size<T> {
    fn parse(&self, text: &str) -> Result<T, String> {
        Int(self.0, self.1).check(parse_size(text).ok_or("argument must be a memory value")?.into())
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }
}

/// Short enough to add to any `Instant`.
const MAX_SECONDS: u64 = i32::MAX as u64;

/// A duration in whole milliseconds, no shorter than the given number.
pub struct Millis(pub u64);

impl Syntax<Duration> for Millis {
    fn parse(&self, text: &str) -> Result<Duration, String> {
        Int(self.0, MAX_SECONDS * 1000).parse(text).map(Duration::from_millis)
    }

    fn show(&self, value: &Duration) -> String {
        value.as_millis().to_string()
    }
}

/// A duration in whole seconds, no shorter than the given number.
pub struct Seconds(pub u64);

impl Syntax<Duration> for Seconds {
    fn parse(&self, text: &str) -> Result<Duration, String> {
        Int(self.0, MAX_SECONDS).parse(text).map(Duration::from_secs)
    }

    fn show(&self, value: &Duration) -> String {
        value.as_secs().to_string()
    }
}

/// One of a few names, in any letter case. A value is shown under the first name that it has.
pub struct Choice<'a, T>(pub &'a [(&'a str, T)]);

impl<T: Copy + PartialEq> Syntax<T> for Choice<'_, T> {
    fn parse(&self, text: &str) -> Result<T, String> {
        let found = self.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(text));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let names: Vec<&str> = self.0.iter().map(|(name, _)| *name).collect();
            format!("argument(s) must be one of the following: {}", names.join(", "))
        })
    }

    fn show(&self, value: &T) -> String {
        self.0.iter().find(|(_, known)| known == value).map_or("", |(name, _)| name).to_owned()
    }
}

/// Any text.
pub struct Text;

impl Syntax<String> for Text {
    fn parse(&self, text: &str) -> Result<String, String> {
        Ok(text.to_owned())
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }
}

/// Any text, where the empty one means none.
pub struct OptionalText;

impl Syntax<Option<String>> for OptionalText {
    fn parse(&self, text: &str) -> Result<Option<String>, String> {
        Ok((!text.is_empty()).then(|| text.to_owned()))
    }

    fn show(&self, value: &Option<String>) -> String {
        value.clone().unwrap_or_default()
    }
}

/// A list, split at spaces and commas.
pub struct Words;

impl Syntax<Vec<String>> for Words {
    fn parse(&self, text: &str) -> Result<Vec<String>, String> {
        Ok(text.split([' ', ',']).filter(|word| !word.is_empty()).map(str::to_owned).collect())
    }

    fn show(&self, value: &Vec<String>) -> String {
        value.join(" ")
    }
}
