//! Arguments that several commands share.

use std::ops::RangeInclusive;

use picket_proto::number::{parse_f64, parse_i64};

use super::aggregate::{Aggregator, Grid};
use super::chunk::Encoding;
use super::error;
use super::samples::CHUNK_BYTES;
use super::series::{Name, OnDuplicate, Series};
use crate::{Error, Rest, excerpt};

/// An integer that is not negative.
pub fn natural(text: Option<&[u8]>, problem: &str) -> Result<i64, Error> {
    text.and_then(parse_i64).filter(|number| *number >= 0).ok_or_else(|| error(problem))
}

/// The time of a new sample, where `*` is now.
pub fn timestamp(text: &[u8], now_ms: u64) -> Result<i64, Error> {
    if text == b"*" {
        Ok(now_ms as i64)
    } else {
        natural(Some(text), "invalid timestamp, must be a nonnegative integer")
    }
}

pub fn value(text: &[u8]) -> Result<f64, Error> {
    parse_f64(text).filter(|value| value.is_finite()).ok_or_else(|| error("invalid value"))
}

/// Two times, where `-` and `+` are the earliest and latest.
pub fn window(from: &[u8], to: &[u8]) -> Result<RangeInclusive<i64>, Error> {
    let from = if from == b"-" { 0 } else { natural(Some(from), "wrong fromTimestamp")? };
    Ok(from..=if to == b"+" { i64::MAX } else { natural(Some(to), "wrong toTimestamp")? })
}

/// What follows the word `AGGREGATION`.
pub fn aggregation(rest: &mut Rest<'_>) -> Result<(Aggregator, Grid), Error> {
    let aggregator =
        rest.next().and_then(Aggregator::named).ok_or_else(|| error("Unknown aggregation type"))?;
    let duration = rest.integer().ok().filter(|duration| *duration > 0);
    let duration = duration.ok_or_else(|| error("bucketDuration must be greater than zero"))?;
    Ok((aggregator, Grid { duration, align: 0 }))
}

pub fn on_duplicate(rest: &mut Rest<'_>) -> Result<OnDuplicate, Error> {
    rest.choice(&OnDuplicate::NAMES).ok_or_else(|| error("Unknown DUPLICATE_POLICY"))
}

pub fn unexpected(rest: &Rest<'_>) -> Error {
    match rest.peek() {
        Some(word) => error(&format!("unexpected argument '{}'", excerpt(word))),
        None => error("missing argument"),
    }
}

/// The settings that a command gives for a series.
#[derive(Default)]
pub struct Settings {
    pub encoding: Option<Encoding>,
    retention_ms: Option<i64>,
    chunk_bytes: Option<usize>,
    on_duplicate: Option<OnDuplicate>,
    ignore: Option<(i64, f64)>,
    labels: Option<Vec<(Name, Name)>>,
}

impl Settings {
    pub fn parse(mut rest: Rest<'_>) -> Result<Self, Error> {
        let mut settings = Self::default();
        while !rest.is_empty() {
            settings.read(&mut rest)?;
        }
        Ok(settings)
    }

    /// Takes one option.
    pub fn read(&mut self, rest: &mut Rest<'_>) -> Result<(), Error> {
        const ENCODINGS: &[(&str, Encoding)] =
            &[("COMPRESSED", Encoding::Compressed), ("UNCOMPRESSED", Encoding::Plain)];
        if rest.flag("RETENTION") {
            self.retention_ms = Some(natural(rest.next(), "Couldn't parse RETENTION")?);
        } else if rest.flag("ENCODING") {
            self.encoding = Some(rest.choice(ENCODINGS).ok_or_else(|| error("unknown ENCODING parameter"))?);
        } else if let Some(encoding) = rest.choice(ENCODINGS) {
            self.encoding = Some(encoding);
        } else if rest.flag("CHUNK_SIZE") {
            const PROBLEM: &str = "CHUNK_SIZE value must be a multiple of 8 in the range [48 .. 1048576]";
            let size = Some(natural(rest.next(), PROBLEM)? as usize);
            let size = size.filter(|size| size.is_multiple_of(8) && CHUNK_BYTES.contains(size));
            self.chunk_bytes = Some(size.ok_or_else(|| error(PROBLEM))?);
        } else if rest.flag("DUPLICATE_POLICY") {
            self.on_duplicate = Some(on_duplicate(rest)?);
        } else if rest.flag("IGNORE") {
            const PROBLEM: &str = "IGNORE takes a time and a value, neither negative";
            let time = natural(rest.next(), PROBLEM)?;
            self.ignore =
                Some((time, rest.float().ok().filter(|value| *value >= 0.0).ok_or_else(|| error(PROBLEM))?));
        } else if rest.flag("LABELS") {
            self.labels = Some(labels(rest)?);
        } else {
            return Err(unexpected(rest));
        }
        Ok(())
    }

    pub fn apply(self, series: &mut Series) {
        series.samples.encoding = self.encoding.unwrap_or(series.samples.encoding);
        series.samples.chunk_bytes = self.chunk_bytes.unwrap_or(series.samples.chunk_bytes);
        series.on_duplicate = self.on_duplicate.unwrap_or(series.on_duplicate);
        series.ignore = self.ignore.unwrap_or(series.ignore);
        if let Some(retention_ms) = self.retention_ms {
            series.set_retention(retention_ms);
        }
        if let Some(labels) = self.labels {
            series.labels = labels;
        }
    }
}

/// Labels run to the end, except that some clients put `IGNORE time value` after them.
fn labels(rest: &mut Rest<'_>) -> Result<Vec<(Name, Name)>, Error> {
    let mut labels = Vec::new();
    while !(Rest::is_empty(rest) || rest.len() == 3 && rest.clone().flag("IGNORE")) {
        // Filters could not name a value that holds their own punctuation.
        let usable = |(name, value): &(&[u8], &[u8])| {
            !name.is_empty() && !value.is_empty() && !value.iter().any(|byte| b"(),".contains(byte))
        };
        let (name, value) =
            rest.next().zip(rest.next()).filter(usable).ok_or_else(|| error("Couldn't parse LABELS"))?;
        labels.push((name.into(), value.into()));
    }
    Ok(labels)
}
