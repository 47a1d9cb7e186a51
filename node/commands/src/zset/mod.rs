//! Sorted-set commands.

mod add;
mod algebra;
mod bounds;
mod pop;
mod range;

use picket_keyspace::{Members, Scored, SortedSet};
use picket_proto::number::format_f64;

use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Access, Delete, RO, RW, Update};
use crate::collection::{NONDETERMINISTIC, Sample, counted, scan};
use crate::{Args, DataCommand, Db, Error, Event, EventClass, Keys, Reply};

pub(crate) use add::AddOptions;
pub use algebra::COMMANDS as ALGEBRA_COMMANDS;
pub use pop::COMMANDS as POP_COMMANDS;
pub use range::COMMANDS as RANGE_COMMANDS;

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zadd", -4, add::zadd)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Update])])
        .member_at(3)
        .summary("Adds members to a sorted set, or changes their scores."),
    DataCommand::new("zincrby", 4, add::zincrby)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Update])])
        .member_at(3)
        .summary("Adds to a member's score."),
    DataCommand::new("zrem", -3, zrem)
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Delete])])
        .member_at(2)
        .summary("Removes members from a sorted set."),
    DataCommand::new("zcard", 2, zcard)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO])])
        .summary("Counts a sorted set's members."),
    DataCommand::new("zscore", 3, zscore)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .member_at(2)
        .summary("Reads a member's score."),
    DataCommand::new("zmscore", -3, zmscore)
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .member_at(2)
        .summary("Reads the scores of several members."),
    DataCommand::new("zrank", -3, |db, args, reply| rank(db, args, reply, false))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .member_at(2)
        .summary("Reads a member's place, counted from the lowest score."),
    DataCommand::new("zrevrank", -3, |db, args, reply| rank(db, args, reply, true))
        .flags(&[ReadOnly, Fast])
        .keys(&[Keys::at(1, &[RO, Access])])
        .member_at(2)
        .summary("Reads a member's place, counted from the highest score."),
    DataCommand::new("zrandmember", -2, zrandmember)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(NONDETERMINISTIC)
        .summary("Reads random members of a sorted set."),
    DataCommand::new("zscan", -3, zscan)
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access])])
        .tips(NONDETERMINISTIC)
        .summary("Walks a sorted set, a few members at a time."),
];

pub(crate) const fn event(name: &'static str) -> Event {
    Event::new(EventClass::SortedSet, name)
}

/// How a reply lists members.
#[derive(Clone, Copy, PartialEq)]
enum Listing {
    Members,
    /// Members and scores by turns.
    Flat,
    Pairs,
}

impl Listing {
    fn new(with_scores: bool, reply: &Reply<'_>) -> Self {
        match (with_scores, reply.is_resp3()) {
            (false, _) => Self::Members,
            (true, false) => Self::Flat,
            (true, true) => Self::Pairs,
        }
    }

    fn header(self, reply: &mut Reply<'_>, len: usize) {
        reply.array(if self == Self::Flat { 2 * len } else { len });
    }

    #[inline]
    fn member(self, reply: &mut Reply<'_>, (member, score): Scored<'_>) {
        if self == Self::Pairs {
            reply.array(2);
        }
        reply.bulk(member);
        if self != Self::Members {
            reply.double(score);
        }
    }
}

fn reply_score(reply: &mut Reply<'_>, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zrem(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let removed = db.update::<SortedSet, _>(args.key(1), event("zrem"), |set| {
        counted(args.rest(2).filter(|member| set.remove(member)).count())
    })?;
    reply.integer(removed.unwrap_or(0));
    Ok(())
}

fn zcard(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(db.get::<SortedSet>(args.key(1))?.map_or(0, SortedSet::len));
    Ok(())
}

fn zscore(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply_score(reply, db.get::<SortedSet>(args.key(1))?.and_then(|set| set.score(&args[2])));
    Ok(())
}

fn zmscore(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let set = db.get::<SortedSet>(args.key(1))?;
    reply.array(args.len() - 2);
    args.rest(2).for_each(|member| reply_score(reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn rank(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, reverse: bool) -> Result<(), Error> {
    let with_score = match args.len() {
        3 => false,
        4 if args.is(3, "WITHSCORE") => true,
        4 => return Err(Error::SYNTAX),
        _ => return Err(Error::arity(if reverse { "zrevrank" } else { "zrank" })),
    };
    let found = db.get::<SortedSet>(args.key(1))?.and_then(|set| {
        set.rank(&args[2]).map(|(rank, score)| (if reverse { set.len() - 1 - rank } else { rank }, score))
    });
    match (found, with_score) {
        (None, false) => reply.null(),
        (None, true) => reply.null_array(),
        (Some((rank, _)), false) => reply.integer(rank),
        (Some((rank, score)), true) => {
            reply.array(2);
            reply.integer(rank);
            reply.double(score);
        }
    }
    Ok(())
}

fn zrandmember(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let sample = Sample::parse(db, args, reply, Some("WITHSCORES"))?;
    sample.reply(db.get::<SortedSet>(args.key(1))?, reply, |reply, (_, score)| reply.double(score))
}

fn zscan(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let set = db.get::<SortedSet>(args.key(1));
    scan(set, args, reply, Some("NOSCORES"), |reply, (_, score)| reply.bulk(format_f64(score)))
}
