//! Taking the lowest or highest members, with or without waiting for them.

use picket_keyspace::End::{self, Back, Front};
use picket_keyspace::{Key, Members, SortedSet};

use super::range::visit;
use super::{Listing, event};
use crate::Flag::{Blocking, Fast, Write};
use crate::KeyFlag::{Access, Delete, RW};
use crate::collection::{MultiPop, counted};
use crate::{Args, DataCommand, Db, Error, Keys, Reply};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("zpopmin", -2, |db, args, reply| pop(db, args, reply, Front))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete])])
        .summary("Takes the members with the lowest scores."),
    DataCommand::new("zpopmax", -2, |db, args, reply| pop(db, args, reply, Back))
        .flags(&[Write, Fast])
        .keys(&[Keys::at(1, &[RW, Access, Delete])])
        .summary("Takes the members with the highest scores."),
    DataCommand::new("bzpopmin", -3, |db, args, reply| {
        pop_first(db, args, reply, MultiPop::one(args, Front))
    })
    .flags(&[Write, Blocking, Fast])
    .keys(MultiPop::KEYS)
    .summary("Takes the lowest member of the first sorted set that has one, waiting if none does."),
    DataCommand::new("bzpopmax", -3, |db, args, reply| pop_first(db, args, reply, MultiPop::one(args, Back)))
        .flags(&[Write, Blocking, Fast])
        .keys(MultiPop::KEYS)
        .summary("Takes the highest member of the first sorted set that has one, waiting if none does."),
    DataCommand::new("zmpop", -4, |db, args, reply| {
        pop_first(db, args, reply, MultiPop::many(args, false, ENDS)?)
    })
    .flags(&[Write])
    .keys(&[Keys::counted(1, &[RW, Access, Delete])])
    .summary("Takes members off the first sorted set that has any."),
    DataCommand::new("bzmpop", -5, |db, args, reply| {
        pop_first(db, args, reply, MultiPop::many(args, true, ENDS)?)
    })
    .flags(&[Write, Blocking])
    .keys(&[Keys::counted(2, &[RW, Access, Delete])])
    .summary("Takes members off the first sorted set that has any, waiting if none does."),
];

const ENDS: &[(&str, End)] = &[("MIN", Front), ("MAX", Back)];

/// Pops up to `count` members into the reply, after what `header` writes for their number.
fn take(
    db: &mut Db,
    key: Key<'_>,
    reply: &mut Reply<'_>,
    (end, count, listing): (End, usize, Listing),
    header: impl FnOnce(&mut Reply<'_>, usize),
) -> Result<Option<usize>, Error> {
    db.update::<SortedSet, _>(key, event(end.pick("zpopmin", "zpopmax")), |set| {
        let taken = count.min(set.len());
        let ranks = end.pick(0..taken, set.len() - taken..set.len());
        header(reply, taken);
        visit(set, ranks.clone(), end == Back, |member| listing.member(reply, member));
        set.remove_range(ranks);
        counted(taken)
    })
}

fn pop(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, end: End) -> Result<(), Error> {
    let (count, listing) = match args.len() {
        2 => (1, Listing::Flat),
        3 => (args.count(2)?, Listing::new(true, reply)),
        _ => return Err(Error::SYNTAX),
    };
    if take(db, args.key(1), reply, (end, count, listing), |reply, len| listing.header(reply, len))?.is_none()
    {
        reply.array(0);
    }
    Ok(())
}

fn pop_first(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, request: MultiPop) -> Result<(), Error> {
    let Some(key) = request.ready_key::<SortedSet>(db, args, reply)? else { return Ok(()) };
    reply.array(if request.count.is_some() { 2 } else { 3 });
    reply.bulk(key.bytes());
    let taken = match request.count {
        Some(count) => {
            take(db, key, reply, (request.end, count, Listing::Pairs), |reply, len| reply.array(len))?
        }
        None => take(db, key, reply, (request.end, 1, Listing::Flat), |_, _| {})?,
    };
    request.replicate(db, request.end.pick("ZPOPMIN", "ZPOPMAX"), key, taken.unwrap_or(0));
    Ok(())
}
