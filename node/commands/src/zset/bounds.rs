//! The three ways to name a stretch of a sorted set. Each comes down to a range of ranks.

use std::ops::Range;

use picket_keyspace::{Members, SortedSet};

use crate::collection::{index_range, lenient_float};
use crate::{Args, Error};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum By {
    Rank,
    Score,
    Lex,
}

/// A place between two members.
#[derive(Clone, Copy)]
pub(super) enum Cut<'a> {
    Start,
    End,
    Score { score: f64, after: bool },
    Member { member: &'a [u8], after: bool },
}

impl<'a> Cut<'a> {
    fn at_score(text: &[u8], is_max: bool) -> Option<Self> {
        let (text, exclusive) = text.strip_prefix(b"(").map_or((text, false), |text| (text, true));
        Some(Self::Score { score: lenient_float(text)?, after: is_max != exclusive })
    }

    fn at_member(text: &'a [u8], is_max: bool) -> Option<Self> {
        match text {
            b"-" => Some(Self::Start),
            b"+" => Some(Self::End),
            [b'[', member @ ..] => Some(Self::Member { member, after: is_max }),
            [b'(', member @ ..] => Some(Self::Member { member, after: !is_max }),
            _ => None,
        }
    }

    fn rank(self, set: &SortedSet) -> usize {
        match self {
            Self::Start => 0,
            Self::End => set.len(),
            Self::Score { score, after } => {
                set.count_by_score(|other| other < score || (after && other == score))
            }
            Self::Member { member, after } => {
                set.count_by_member(|other| other < member || (after && other == member))
            }
        }
    }
}

pub(super) enum Bounds<'a> {
    Ranks { start: i64, stop: i64, reverse: bool },
    Between(Cut<'a>, Cut<'a>),
}

impl<'a> Bounds<'a> {
    /// Reads the arguments at `index` and after it. With `reverse` they run from high to low.
    pub fn parse(args: Args<'a>, index: usize, by: By, reverse: bool) -> Result<Self, Error> {
        let (min, max) = (args.at(index + usize::from(reverse)), args.at(index + usize::from(!reverse)));
        let (cuts, error) = match by {
            By::Rank => {
                return Ok(Self::Ranks {
                    start: args.integer(index)?,
                    stop: args.integer(index + 1)?,
                    reverse,
                });
            }
            By::Score => {
                (Cut::at_score(min, false).zip(Cut::at_score(max, true)), "ERR min or max is not a float")
            }
            By::Lex => (
                Cut::at_member(min, false).zip(Cut::at_member(max, true)),
                "ERR min or max not valid string range item",
            ),
        };
        cuts.map(|(min, max)| Self::Between(min, max)).ok_or(Error::new(error))
    }

    /// Counted from the lowest score.
    pub fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match *self {
            Self::Ranks { start, stop, reverse } => {
                let ranks = index_range(start, stop, set.len());
                if reverse { set.len() - ranks.end..set.len() - ranks.start } else { ranks }
            }
            Self::Between(min, max) => {
                let end = max.rank(set);
                min.rank(set).min(end)..end
            }
        }
    }
}
