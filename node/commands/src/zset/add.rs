//! `ZADD` and `ZINCRBY`.

use picket_keyspace::{Key, SortedSet};
use smallvec::SmallVec;

use super::{event, reply_score};
use crate::collection::changed_if;
use crate::{Args, Db, Error, Reply};

#[derive(Clone, Copy, Default)]
pub(crate) struct AddOptions {
    pub only_new: bool,
    pub only_existing: bool,
    pub only_higher: bool,
    pub only_lower: bool,
    pub count_changed: bool,
    pub increment: bool,
}

impl AddOptions {
    fn needs_old_score(self) -> bool {
        self.only_new || self.only_existing || self.only_higher || self.only_lower || self.increment
    }

    /// The score to store, if the conditions allow one.
    fn decide(self, old: Option<f64>, given: f64) -> Result<Option<f64>, Error> {
        let Some(old) = old else { return Ok((!self.only_existing).then_some(given)) };
        let new = if self.increment { old + given } else { given };
        if new.is_nan() && !self.only_new {
            return Err(Error::new("ERR resulting score is not a number (NaN)"));
        }
        let refused = self.only_new || (self.only_higher && new <= old) || (self.only_lower && new >= old);
        Ok((!refused).then_some(new))
    }

    #[inline]
    pub fn apply(
        self,
        db: &mut Db,
        key: Key<'_>,
        members: &[(f64, &[u8])],
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        let (limits, name) = (db.limits(), if self.increment { "zincr" } else { "zadd" });
        let (mut added, mut moved, mut last_score) = (0usize, 0, None);
        db.upsert::<SortedSet, _>(key, event(name), |set| {
            for &(given, member) in members {
                last_score =
                    if self.needs_old_score() { self.decide(set.score(member), given)? } else { Some(given) };
                let Some(score) = last_score else { continue };
                match set.insert(member, score, &limits) {
                    None => added += 1,
                    Some(old) => moved += usize::from(old != score),
                }
            }
            changed_if(added + moved > 0, ())
        })?;
        if self.increment {
            reply_score(reply, last_score);
        } else {
            reply.integer(if self.count_changed { added + moved } else { added });
        }
        Ok(())
    }
}

pub(super) fn zadd(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut options = AddOptions::default();
    let mut rest = args.rest(2);
    while rest.peek().and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic) {
        let words = [
            ("NX", &mut options.only_new),
            ("XX", &mut options.only_existing),
            ("GT", &mut options.only_higher),
            ("LT", &mut options.only_lower),
            ("CH", &mut options.count_changed),
            ("INCR", &mut options.increment),
        ];
        let Some((_, option)) = words.into_iter().find(|(word, _)| rest.flag(word)) else { break };
        *option = true;
    }
    if rest.is_empty() || !rest.len().is_multiple_of(2) {
        return Err(Error::SYNTAX);
    }
    if options.only_new && options.only_existing {
        return Err(Error::new("ERR XX and NX options at the same time are not compatible"));
    }
    if u8::from(options.only_new) + u8::from(options.only_higher) + u8::from(options.only_lower) > 1 {
        return Err(Error::new("ERR GT, LT, and/or NX options at the same time are not compatible"));
    }
    if options.increment && rest.len() > 2 {
        return Err(Error::new("ERR INCR option supports a single increment-element pair"));
    }
    let mut members = SmallVec::<[_; 4]>::with_capacity(rest.len() / 2);
    while !rest.is_empty() {
        members.push((rest.float()?, rest.value()?));
    }
    options.apply(db, args.key(1), &members, reply)
}

pub(super) fn zincrby(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let options = AddOptions { increment: true, ..AddOptions::default() };
    options.apply(db, args.key(1), &[(args.float(2)?, &args[3])], reply)
}
