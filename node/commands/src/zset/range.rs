//! Reading, counting, storing and removing a stretch of a sorted set.

use std::ops::Range;

use picket_keyspace::{Members, Scored, SortedSet};

use super::bounds::{Bounds, By};
use super::{Listing, event};
use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, OW, RO, RW, Update};
use crate::collection::{counted, store};
use crate::{Args, DataCommand, Db, Error, Keys, Reply};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zrange", -4, |db, args, reply| show(db, args, reply, None))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the members between two ranks, scores or names."),
    DataCommand::new("zrevrange", -4, |db, args, reply| show(db, args, reply, Some((By::Rank, true))))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the members between two ranks, from the highest down."),
    DataCommand::new("zrangebyscore", -4, |db, args, reply| show(db, args, reply, Some((By::Score, false))))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the members between two scores."),
    DataCommand::new("zrevrangebyscore", -4, |db, args, reply| {
        show(db, args, reply, Some((By::Score, true)))
    })
    .flags(&[ReadOnly])
    .keys(&[Keys::at(1, &[RO, Access])])
    .summary("Reads the members between two scores, from the highest down."),
    DataCommand::new("zrangebylex", -4, |db, args, reply| show(db, args, reply, Some((By::Lex, false))))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the members between two names."),
    DataCommand::new("zrevrangebylex", -4, |db, args, reply| show(db, args, reply, Some((By::Lex, true))))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Reads the members between two names, from the last down."),
    DataCommand::new("zrangestore", -5, zrangestore)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[OW, Update]), Keys::at(2, &[RO, Access])])
        .summary("Stores the members between two ranks, scores or names."),
    DataCommand::new("zcount", 4, |db, args, reply| count(db, args, reply, By::Score))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Counts the members between two scores."),
    DataCommand::new("zlexcount", 4, |db, args, reply| count(db, args, reply, By::Lex))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .summary("Counts the members between two names."),
    DataCommand::new("zremrangebyrank", 4, |db, args, reply| remove(db, args, reply, By::Rank))
        .flags(&[Write])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .summary("Removes the members between two ranks."),
    DataCommand::new("zremrangebyscore", 4, |db, args, reply| remove(db, args, reply, By::Score))
        .flags(&[Write])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .summary("Removes the members between two scores."),
    DataCommand::new("zremrangebylex", 4, |db, args, reply| remove(db, args, reply, By::Lex))
        .flags(&[Write])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .summary("Removes the members between two names."),
];

/// What the name of an older command fixes: the kind of bounds, and whether the order is reversed.
type Fixed = Option<(By, bool)>;

struct Query<'a> {
    bounds: Bounds<'a>,
    reverse: bool,
    with_scores: bool,
    offset: usize,
    limit: usize,
}

impl<'a> Query<'a> {
    fn parse(args: Args<'a>, fixed: Fixed, stores: bool) -> Result<Self, Error> {
        let first_bound = 2 + usize::from(stores);
        let (mut by, mut reverse) = fixed.unzip();
        let (mut with_scores, mut offset, mut limit) = (false, 0, -1);
        let mut rest = args.rest(first_bound + 2);
        while !rest.is_empty() {
            if !stores && rest.flag("WITHSCORES") {
                with_scores = true;
            } else if rest.option("LIMIT", 2) {
                (offset, limit) = (rest.integer()?, rest.integer()?);
            } else if reverse.is_none() && rest.flag("REV") {
                reverse = Some(true);
            } else {
                let kind = rest.choice(&[("BYSCORE", By::Score), ("BYLEX", By::Lex)]);
                by = Some(kind.filter(|_| by.is_none()).ok_or(Error::SYNTAX)?);
            }
        }
        let (by, reverse) = (by.unwrap_or(By::Rank), reverse.unwrap_or(false));
        if by == By::Rank && limit != -1 {
            return Err(Error::new(
                "ERR syntax error, LIMIT is only supported in combination with either BYSCORE or BYLEX",
            ));
        }
        if by == By::Lex && with_scores {
            return Err(Error::new("ERR syntax error, WITHSCORES not supported in combination with BYLEX"));
        }
        // A negative offset skips everything, and a negative limit is none.
        let or_all = |count: i64| usize::try_from(count).unwrap_or(usize::MAX);
        let offset = if by == By::Rank { 0 } else { or_all(offset) };
        let bounds = Bounds::parse(args, first_bound, by, reverse)?;
        Ok(Self { bounds, reverse, with_scores, offset, limit: or_all(limit) })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let ranks = self.bounds.ranks(set);
        let skipped = self.offset.min(ranks.len());
        let len = self.limit.min(ranks.len() - skipped);
        let start = if self.reverse { ranks.end - skipped - len } else { ranks.start + skipped };
        start..start + len
    }
}

pub(super) fn visit<'a>(
    set: &'a SortedSet,
    ranks: Range<usize>,
    reverse: bool,
    visit: impl FnMut(Scored<'a>),
) {
    if reverse { set.range(ranks).rev().for_each(visit) } else { set.range(ranks).for_each(visit) }
}

fn show(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, fixed: Fixed) -> Result<(), Error> {
    let (query, empty) = (Query::parse(args, fixed, false)?, SortedSet::default());
    let set = db.get::<SortedSet>(args.key(1))?.unwrap_or(&empty);
    let (ranks, listing) = (query.ranks(set), Listing::new(query.with_scores, reply));
    listing.header(reply, ranks.len());
    visit(set, ranks, query.reverse, |member| listing.member(reply, member));
    Ok(())
}

fn zrangestore(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (query, limits, mut result) = (Query::parse(args, None, true)?, db.limits(), SortedSet::default());
    if let Some(set) = db.get::<SortedSet>(args.key(2))? {
        set.range(query.ranks(set)).for_each(|(member, score)| _ = result.insert(&member, score, &limits));
    }
    reply.integer(result.len());
    store(db, args.key(1), result, event("zrangestore"));
    Ok(())
}

fn count(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, by: By) -> Result<(), Error> {
    let bounds = Bounds::parse(args, 2, by, false)?;
    reply.integer(db.get::<SortedSet>(args.key(1))?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

fn remove(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, by: By) -> Result<(), Error> {
    let bounds = Bounds::parse(args, 2, by, false)?;
    let name = match by {
        By::Rank => "zremrangebyrank",
        By::Score => "zremrangebyscore",
        By::Lex => "zremrangebylex",
    };
    let removed = db.update::<SortedSet, _>(args.key(1), event(name), |set| {
        let ranks = bounds.ranks(set);
        set.remove_range(ranks.clone());
        counted(ranks.len())
    })?;
    reply.integer(removed.unwrap_or(0));
    Ok(())
}
