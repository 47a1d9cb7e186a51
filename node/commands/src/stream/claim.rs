//! A group's pending entries: listing, acknowledging and reassigning them.

use std::collections::BTreeMap;

use picket_keyspace::stream::{Group, Pending, Stream, StreamId};

use super::id::{self, Ids};
use super::visit::{Delivery, Visit};
use super::{BOOKKEEPING, find_group, write_entry};
use crate::Outcome::{self, Unchanged};
use crate::{Args, Db, Error, Mode, Reply, excerpt};

pub(super) fn xack(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let acknowledged = db.update::<Stream, _>(args.key(1), BOOKKEEPING, |stream| {
        let Some(group) = stream.group_mut(args.at(2)) else { return Ok(Unchanged(0)) };
        let count = id::list(args.rest(3))?.into_iter().filter(|id| group.acknowledge(*id)).count();
        Ok(Outcome::changed_if(count > 0, count))
    })?;
    reply.integer(acknowledged.unwrap_or(0));
    Ok(())
}

pub(super) fn xpending(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    if args.len() == 3 {
        write_summary(reply, find_group(db.get::<Stream>(key)?, key, args.at(2))?);
        return Ok(());
    }
    if !(6..=9).contains(&args.len()) {
        return Err(Error::SYNTAX);
    }
    let mut rest = args.rest(3);
    let min_idle_ms = if rest.flag("IDLE") { rest.integer()?.max(0) as u64 } else { 0 };
    let (start, end, count) = (rest.value()?, rest.value()?, rest.integer()?.max(0) as usize);
    let ids = id::range(start, end)?;

    let now_ms = db.now_ms();
    let group = find_group(db.get::<Stream>(key)?, key, args.at(2))?;
    let candidates: &mut dyn Iterator<Item = (StreamId, &Pending)> = match rest.next() {
        None => &mut group.pending(ids),
        Some(name) => &mut group.pending_of(name, ids),
    };
    let (list, mut len) = (reply.defer(), 0);
    for (id, pending) in candidates.filter(|(_, pending)| pending.idle_ms(now_ms) >= min_idle_ms).take(count)
    {
        reply.array(4);
        reply.bulk(id.text());
        reply.bulk(&pending.consumer);
        reply.integer(pending.idle_ms(now_ms));
        reply.integer(pending.deliveries);
        len += 1;
    }
    reply.finish_array(list, len);
    Ok(())
}

fn write_summary(reply: &mut Reply<'_>, group: &Group) {
    reply.array(4);
    reply.integer(group.pending_len());
    for end in [group.pending(Stream::ALL_IDS).next(), group.pending(Stream::ALL_IDS).next_back()] {
        reply.bulk_or_null(end.map(|(id, _)| id.text()));
    }
    let owners = group.consumers().filter(|consumer| consumer.pending_len() > 0);
    match owners.clone().count() {
        0 => reply.null_array(),
        len => reply.array(len),
    }
    for owner in owners {
        reply.array(2);
        reply.bulk(owner.name());
        reply.bulk_integer(owner.pending_len());
    }
}

/// On what terms entries change hands.
struct Terms {
    now_ms: u64,
    min_idle_ms: u64,
    delivered_ms: u64,
    deliveries: Option<u64>,
    only_ids: bool,
}

impl Terms {
    fn new(db: &Db, args: Args<'_>, command: &str) -> Result<Self, Error> {
        let min_idle_ms =
            args.integer(4).map_err(|_| format!("ERR Invalid min-idle-time argument for {command}"))?;
        let now_ms = db.now_ms();
        Ok(Self {
            now_ms,
            min_idle_ms: min_idle_ms.max(0) as u64,
            delivered_ms: now_ms,
            deliveries: None,
            only_ids: false,
        })
    }

    fn allow(&self, delivered_ms: u64) -> bool {
        self.now_ms.saturating_sub(delivered_ms) >= self.min_idle_ms
    }

    fn delivery(&self, id: StreamId, earlier_deliveries: u64) -> Delivery {
        let count = if self.only_ids { earlier_deliveries } else { Pending::count_after(earlier_deliveries) };
        Delivery { id, at_ms: self.delivered_ms, count: self.deliveries.unwrap_or(count) }
    }

    fn write_claimed(&self, reply: &mut Reply<'_>, stream: &Stream, visit: &mut Visit<'_>) {
        visit.active = !visit.deliveries.is_empty();
        reply.array(visit.deliveries.len());
        for delivery in &visit.deliveries {
            match (!self.only_ids).then(|| stream.get(delivery.id)).flatten() {
                Some(entry) => write_entry(reply, entry),
                None => reply.bulk(delivery.id.text()),
            }
        }
    }
}

pub(super) fn xclaim(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (key, group_name) = (args.key(1), args.at(2));
    find_group(db.get::<Stream>(key)?, key, group_name)?;
    let mut terms = Terms::new(db, args, "XCLAIM")?;
    let ids: Ids = args.rest(5).map_while(|text| id::exact(text).ok()).collect();

    let (mut force, mut last_id, mut delivered_ms) = (false, StreamId::MIN, None);
    let mut rest = args.rest(5 + ids.len());
    while let Some(word) = rest.peek() {
        let invalid = |option| move |_| format!("ERR Invalid {option} option argument for XCLAIM");
        if rest.flag("FORCE") {
            force = true;
        } else if rest.flag("JUSTID") {
            terms.only_ids = true;
        } else if rest.option("IDLE", 1) {
            delivered_ms = (terms.now_ms as i64).checked_sub(rest.integer().map_err(invalid("IDLE"))?);
        } else if rest.option("TIME", 1) {
            delivered_ms = Some(rest.integer().map_err(invalid("TIME"))?);
        } else if rest.option("RETRYCOUNT", 1) {
            terms.deliveries = u64::try_from(rest.integer().map_err(invalid("RETRYCOUNT"))?).ok();
        } else if rest.option("LASTID", 1) {
            last_id = id::exact(rest.value()?)?;
        } else {
            return Err(format!("ERR Unrecognized XCLAIM option '{}'", excerpt(word)).into());
        }
    }
    // A time before 1970 or in the future comes from a wrong clock, unless it is the master's.
    let plausible = |ms: &u64| *ms <= terms.now_ms || db.mode() == Mode::Applying;
    terms.delivered_ms =
        delivered_ms.and_then(|ms| u64::try_from(ms).ok()).filter(plausible).unwrap_or(terms.now_ms);

    let stream = db.peek_as::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
    let group = find_group(Some(stream), key, group_name)?;
    let mut visit = Visit::new(key, group_name, args.at(3));
    visit.advance = (last_id > group.last_delivered).then_some((last_id, group.entries_read));
    // An id that is named twice meets the outcome of its first claim.
    let mut claimed = BTreeMap::<StreamId, Delivery>::new();
    for id in ids {
        let stored = group.pending_entry(id).map(|pending| (pending.delivered_ms, pending.deliveries));
        let exists = stream.get(id).is_some();
        let delivery = match claimed.get(&id).map(|delivery| (delivery.at_ms, delivery.count)).or(stored) {
            Some(_) if !exists => {
                visit.dropped.push(id);
                continue;
            }
            Some((delivered_ms, deliveries)) if terms.allow(delivered_ms) => terms.delivery(id, deliveries),
            None if force && exists => terms.delivery(id, 1),
            _ => continue,
        };
        claimed.insert(id, delivery);
        visit.deliveries.push(delivery);
    }
    terms.write_claimed(reply, stream, &mut visit);
    visit.commit(db)
}

pub(super) fn xautoclaim(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    /// Bounds the work of one call when few entries are idle.
    const LOOKS_PER_CLAIM: usize = 10;
    let (key, group_name) = (args.key(1), args.at(2));
    let mut terms = Terms::new(db, args, "XAUTOCLAIM")?;
    let start = id::start(args.at(5))?;
    let mut count = 100;
    let mut rest = args.rest(6);
    while !rest.is_empty() {
        if rest.flag("JUSTID") {
            terms.only_ids = true;
        } else if rest.flag("COUNT") {
            let given = args.integer_in(rest.index()?, 1..=i64::MAX / 16);
            count = given.map_err(|_| Error::new("ERR COUNT must be > 0"))? as usize;
        } else {
            return Err(Error::SYNTAX);
        }
    }

    let stream = db.get::<Stream>(key)?;
    let (group, stream) = (find_group(stream, key, group_name)?, stream.ok_or(Error::NO_SUCH_KEY)?);
    let mut visit = Visit::new(key, group_name, args.at(3));
    let mut candidates = group.pending(start..=StreamId::MAX);
    for (id, pending) in candidates.by_ref().take(count * LOOKS_PER_CLAIM) {
        if stream.get(id).is_none() {
            visit.dropped.push(id);
        } else if terms.allow(pending.delivered_ms) {
            visit.deliveries.push(terms.delivery(id, pending.deliveries));
        }
        if visit.dropped.len() + visit.deliveries.len() == count {
            break;
        }
    }
    let cursor = candidates.next().map_or(StreamId::MIN, |(id, _)| id);
    drop(candidates);
    reply.array(3);
    reply.bulk(cursor.text());
    terms.write_claimed(reply, stream, &mut visit);
    reply.bulks(visit.dropped.iter().map(|id| id.text()));
    visit.commit(db)
}
