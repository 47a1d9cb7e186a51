//! The trimming options that `XADD` and `XTRIM` share.

use picket_keyspace::stream::{ChunkLimits, Precision, Stream, Threshold};

use super::{id, limit_or_all};
use crate::{Error, Rest};

#[derive(Default)]
pub struct TrimOptions {
    threshold: Option<Threshold>,
    approximate: bool,
    limit: Option<i64>,
}

impl TrimOptions {
    /// Takes the next option if it is one about trimming.
    pub fn read(&mut self, rest: &mut Rest<'_>) -> Result<bool, Error> {
        const TWO_THRESHOLDS: Error =
            Error::new("ERR syntax error, MAXLEN and MINID options at the same time are not compatible");
        if rest.option("LIMIT", 1) {
            let limit = Some(rest.integer()?).filter(|limit| *limit >= 0);
            self.limit = Some(limit.ok_or(Error::new("ERR The LIMIT argument must be >= 0."))?);
            return Ok(true);
        }
        let by_len = rest.option("MAXLEN", 1);
        if !by_len && !rest.option("MINID", 1) {
            return Ok(false);
        }
        if self.threshold.is_some() {
            return Err(TWO_THRESHOLDS);
        }
        self.approximate = !rest.option("=", 1) && rest.option("~", 1);
        self.threshold = Some(if by_len {
            let len = u64::try_from(rest.integer()?);
            Threshold::MaxLen(len.map_err(|_| Error::new("ERR The MAXLEN argument must be >= 0."))?)
        } else {
            Threshold::MinId(id::exact(rest.value()?)?)
        });
        Ok(true)
    }

    pub fn finish(
        &self,
        required: bool,
        chunks: ChunkLimits,
    ) -> Result<Option<(Threshold, Precision)>, Error> {
        let problem = match (self.threshold, self.limit) {
            (None, Some(1..)) => "LIMIT cannot be used without specifying a trimming strategy",
            (None, _) if required => "XTRIM must be called with a trimming strategy",
            (_, Some(_)) if !self.approximate => "LIMIT cannot be used without the special ~ option",
            _ => return Ok(self.threshold.map(|threshold| (threshold, self.precision(chunks)))),
        };
        Err(format!("ERR syntax error, {problem}").into())
    }

    fn precision(&self, chunks: ChunkLimits) -> Precision {
        if !self.approximate {
            return Precision::Exact;
        }
        let default_limit = match chunks.max_entries {
            0 => 10_000,
            entries => entries.saturating_mul(100).min(1_000_000),
        };
        Precision::WholeChunks { limit: self.limit.map_or(default_limit, limit_or_all) }
    }
}

/// Returns how many entries went.
pub fn apply(stream: &mut Stream, trim: Option<(Threshold, Precision)>) -> usize {
    trim.map_or(0, |(threshold, precision)| stream.trim(threshold, precision))
}
