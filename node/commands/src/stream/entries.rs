//! Adding, listing and removing entries.
//!
//! A replica's chunks may end elsewhere than its master's, so any trimming reaches it as the exact
//! length that was left.

use picket_keyspace::stream::{Stream, StreamId};
use smallvec::SmallVec;

use super::id::{self, NewId};
use super::trim::{self, TrimOptions};
use super::{event, write_entries};
use crate::Outcome::{self, Changed};
use crate::{Args, Db, Error, Event, Reply};

const XTRIM: Event = event("xtrim");

pub(super) fn xadd(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let mut rest = args.rest(2);
    let (mut options, mut must_exist) = (TrimOptions::default(), false);
    loop {
        if rest.flag("NOMKSTREAM") {
            must_exist = true;
        } else if !options.read(&mut rest)? {
            break;
        }
    }
    let new_id = rest.next().map(NewId::parse).transpose()?;
    let limits = db.settings().chunk_limits();
    let trim = options.finish(false, limits)?;
    let new_id = new_id
        .filter(|_| !rest.is_empty() && rest.len().is_multiple_of(2))
        .ok_or_else(|| Error::arity("xadd"))?;
    if new_id == NewId::Exactly(StreamId::MIN) {
        return Err(Error::new("ERR The ID specified in XADD must be greater than 0-0"));
    }
    if must_exist && db.get_for_write::<Stream>(key)?.is_none() {
        reply.null();
        return Ok(());
    }

    let now_ms = db.now_ms();
    let (id, trimmed, len) = db.upsert::<Stream, _>(key, event("xadd"), |stream| {
        let id = new_id.resolve(stream.last_id, now_ms)?;
        stream.append(id, args.pairs(rest.position()), limits);
        Ok(Changed((id.text(), trim::apply(stream, trim) > 0, stream.len())))
    })?;
    if trimmed {
        db.notify(key, XTRIM);
    }
    if db.is_replicating() {
        let mut digits = itoa::Buffer::new();
        let mut effect = SmallVec::<[&[u8]; 16]>::from_slice(&[b"XADD", key.bytes()]);
        if trimmed {
            effect.extend_from_slice(&[b"MAXLEN", b"=", digits.format(len).as_bytes()]);
        }
        effect.push(&id);
        rest.for_each(|field| effect.push(field));
        db.replicate_as(&effect);
    }
    reply.bulk(id);
    Ok(())
}

pub(super) fn xtrim(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let mut rest = args.rest(2);
    let mut options = TrimOptions::default();
    while options.read(&mut rest)? {}
    rest.finish()?;
    let trim = options.finish(true, db.settings().chunk_limits())?;
    let outcome = db.update::<Stream, _>(key, XTRIM, |stream| {
        let counts = (trim::apply(stream, trim), stream.len());
        Ok(Outcome::changed_if(counts.0 > 0, counts))
    })?;
    let (trimmed, len) = outcome.unwrap_or_default();
    if trimmed > 0 {
        db.replicate_as(&[
            b"XTRIM",
            key.bytes(),
            b"MAXLEN",
            b"=",
            itoa::Buffer::new().format(len).as_bytes(),
        ]);
    }
    reply.integer(trimmed);
    Ok(())
}

pub(super) fn xdel(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let removed = db.update::<Stream, _>(args.key(1), event("xdel"), |stream| {
        let removed = id::list(args.rest(2))?.into_iter().filter(|id| stream.remove(*id)).count();
        Ok(Outcome::changed_if(removed > 0, removed))
    })?;
    reply.integer(removed.unwrap_or(0));
    Ok(())
}

pub(super) fn xsetid(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let too_small =
        |than: &str| Error::from(format!("ERR The ID specified in XSETID is smaller than {than}"));
    let last_id = id::exact(args.at(2))?;
    let (mut entries_added, mut max_deleted_id) = (None, StreamId::MIN);
    let mut rest = args.rest(3);
    while !rest.is_empty() {
        if rest.flag("ENTRIESADDED") {
            let added = u64::try_from(rest.integer()?);
            entries_added = Some(added.map_err(|_| Error::new("ERR entries_added must be positive"))?);
        } else if rest.flag("MAXDELETEDID") {
            max_deleted_id = id::exact(rest.value()?)?;
            if last_id < max_deleted_id {
                return Err(too_small("the provided max_deleted_entry_id"));
            }
        } else {
            return Err(Error::SYNTAX);
        }
    }

    let found = db.update::<Stream, _>(args.key(1), event("xsetid").unwatched(), |stream| {
        if last_id < stream.max_deleted_id {
            return Err(too_small("current max_deleted_entry_id"));
        }
        if stream.top_id().is_some_and(|top| last_id < top) {
            return Err(too_small("the target stream top item"));
        }
        if entries_added.is_some_and(|added| added < stream.len() as u64) {
            return Err(Error::new(
                "ERR The entries_added specified in XSETID is smaller than the target stream length",
            ));
        }
        stream.last_id = last_id;
        stream.entries_added = entries_added.unwrap_or(stream.entries_added);
        if max_deleted_id != StreamId::MIN {
            stream.max_deleted_id = max_deleted_id;
        }
        Ok(Changed(()))
    })?;
    found.map(|()| reply.ok()).ok_or(Error::NO_SUCH_KEY)
}

pub(super) fn xlen(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(db.get::<Stream>(args.key(1))?.map_or(0, Stream::len));
    Ok(())
}

pub(super) fn xrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    list(db, args, reply, false)
}

pub(super) fn xrevrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    list(db, args, reply, true)
}

fn list(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, newest_first: bool) -> Result<(), Error> {
    let ids =
        if newest_first { id::range(args.at(3), args.at(2)) } else { id::range(args.at(2), args.at(3)) }?;
    let mut count = usize::MAX;
    let mut rest = args.rest(4);
    while rest.flag("COUNT") {
        count = rest.integer()?.max(0) as usize;
    }
    rest.finish()?;
    match db.get::<Stream>(args.key(1))? {
        None => reply.array(0),
        Some(_) if count == 0 => reply.null_array(),
        Some(stream) if newest_first => write_entries(reply, stream.range_rev(ids).take(count)),
        Some(stream) => write_entries(reply, stream.range(ids).take(count)),
    }
    Ok(())
}
