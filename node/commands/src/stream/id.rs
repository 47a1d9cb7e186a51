//! The ways in which commands spell entry ids.

use std::ops::RangeInclusive;

use picket_keyspace::stream::StreamId;

use crate::Error;

const INVALID: Error = Error::new("ERR Invalid stream ID specified as stream command argument");
const MAX_TEXT_LEN: usize = 127;

/// `ms-seq`, or `ms` for `ms-0`.
pub fn exact(text: &[u8]) -> Result<StreamId, Error> {
    numeric(text, 0)
}

/// Like [`exact`], with `-` and `+` for the least and greatest ids.
pub fn position(text: &[u8]) -> Result<StreamId, Error> {
    bound(text, 0)
}

/// The low end of a range; `(` in front leaves the id itself out.
pub fn start(text: &[u8]) -> Result<StreamId, Error> {
    match text.strip_prefix(b"(") {
        Some(text) => {
            numeric(text, 0)?.successor().ok_or(Error::new("ERR invalid start ID for the interval"))
        }
        None => bound(text, 0),
    }
}

pub fn range(start_text: &[u8], end_text: &[u8]) -> Result<RangeInclusive<StreamId>, Error> {
    const NOTHING_BEFORE: Error = Error::new("ERR invalid end ID for the interval");
    let start = start(start_text)?;
    Ok(start..=match end_text.strip_prefix(b"(") {
        Some(text) => numeric(text, u64::MAX)?.predecessor().ok_or(NOTHING_BEFORE)?,
        None => bound(end_text, u64::MAX)?,
    })
}

/// The ids beyond `id`.
pub fn after(id: StreamId) -> RangeInclusive<StreamId> {
    id.successor().map_or(StreamId::MAX..=StreamId::MIN, |next| next..=StreamId::MAX)
}

fn bound(text: &[u8], default_seq: u64) -> Result<StreamId, Error> {
    match text {
        b"-" => Ok(StreamId::MIN),
        b"+" => Ok(StreamId::MAX),
        _ => numeric(text, default_seq),
    }
}

fn numeric(text: &[u8], default_seq: u64) -> Result<StreamId, Error> {
    let text = str::from_utf8(text).ok().filter(|text| text.len() <= MAX_TEXT_LEN).ok_or(INVALID)?;
    let number = |digits: &str| digits.trim_ascii_start().parse::<u64>().map_err(|_| INVALID);
    Ok(match text.split_once('-') {
        Some((ms, seq)) => StreamId::new(number(ms)?, number(seq)?),
        None => StreamId::new(number(text)?, default_seq),
    })
}

/// The id that `XADD` was asked to use.
#[derive(Clone, Copy, PartialEq)]
pub enum NewId {
    /// `*`
    Automatic,
    /// `ms-*`
    Within(u64),
    Exactly(StreamId),
}

impl NewId {
    pub fn parse(text: &[u8]) -> Result<Self, Error> {
        match text.strip_suffix(b"-*") {
            _ if text == b"*" => Ok(Self::Automatic),
            Some(ms) if !ms.contains(&b'-') => exact(ms).map(|id| Self::Within(id.ms)),
            _ => exact(text).map(Self::Exactly),
        }
    }

    pub fn resolve(self, last: StreamId, now_ms: u64) -> Result<StreamId, Error> {
        const EXHAUSTED: Error =
            Error::new("ERR The stream has exhausted the last possible ID, unable to add more items");
        const TOO_SMALL: Error =
            Error::new("ERR The ID specified in XADD is equal or smaller than the target stream top item");
        let next = last.successor().ok_or(EXHAUSTED)?;
        match self {
            Self::Automatic => Ok(next.max(StreamId::new(now_ms, 0))),
            Self::Within(ms) if ms >= next.ms => Ok(next.max(StreamId::new(ms, 0))),
            Self::Exactly(id) if id >= next => Ok(id),
            _ => Err(TOO_SMALL),
        }
    }
}

pub type Ids = smallvec::SmallVec<[StreamId; 8]>;

/// Reads every id before any is acted on, so that a bad one changes nothing.
pub fn list<'a>(texts: impl Iterator<Item = &'a [u8]>) -> Result<Ids, Error> {
    texts.map(exact).collect()
}
