//! `SRANDMEMBER`, `HRANDFIELD` and `ZRANDMEMBER`.

use std::collections::HashMap;

use picket_keyspace::{Element, Members};
use rand::Rng;
use rand::seq::{IndexedRandom, SliceRandom};

use super::ReplyLimit;
use crate::{Args, Db, Error, Reply};

/// Up to this size, listing a collection once is cheaper than several picks, which may each walk it.
const SMALL: usize = 512;

/// `count` different members, or all of them, in time proportional to `count`.
pub(crate) fn distinct<'a, C: Members>(
    members: &'a C,
    count: usize,
    rng: &mut impl Rng,
) -> Vec<C::Member<'a>> {
    if count >= members.len() {
        return members.iter().collect();
    }
    if members.len() <= SMALL || count > members.len() / 3 {
        return members.iter().collect::<Vec<_>>().partial_shuffle(rng, count).0.to_vec();
    }
    let mut picked = HashMap::<Element<'a>, _, foldhash::fast::RandomState>::default();
    while picked.len() < count
        && let Some(member) = members.random(rng)
    {
        picked.insert(C::name(member), member);
    }
    picked.into_values().collect()
}

/// `[count [WITHVALUES]]`, where a negative count allows repeats.
pub(crate) struct Sample {
    count: Option<i64>,
    with_values: bool,
    limit: ReplyLimit,
    rng: rand::rngs::SmallRng,
}

impl Sample {
    pub fn parse(
        db: &mut Db,
        args: Args<'_>,
        reply: &Reply<'_>,
        option: Option<&str>,
    ) -> Result<Self, Error> {
        if option.is_none() && args.len() > 3 {
            return Err(Error::SYNTAX);
        }
        let count = (args.len() > 2).then(|| args.integer_in(2, -i64::MAX..=i64::MAX)).transpose()?;
        let mut rest = args.rest(3);
        let with_values = option.is_some_and(|word| rest.flag(word));
        rest.finish()?;
        if with_values && count.is_some_and(|count| count.abs() > i64::MAX / 2) {
            return Err(Error::new("ERR value is out of range"));
        }
        Ok(Self { count, with_values, limit: ReplyLimit::new(db, reply), rng: db.rng() })
    }

    pub fn reply<'a, C: Members>(
        mut self,
        members: Option<&'a C>,
        reply: &mut Reply<'_>,
        write_value: impl Fn(&mut Reply<'_>, C::Member<'a>),
    ) -> Result<(), Error> {
        let Some(count) = self.count else {
            reply.bulk_or_null(members.and_then(|members| members.random(&mut self.rng)).map(C::name));
            return Ok(());
        };
        let Some(members) = members.filter(|members| !members.is_empty()) else {
            reply.array(0);
            return Ok(());
        };
        let nested = self.with_values && reply.is_resp3();
        let width = 1 + usize::from(self.with_values && !nested);
        let write = |reply: &mut Reply<'_>, member| {
            if nested {
                reply.array(2);
            }
            reply.bulk(C::name(member));
            if self.with_values {
                write_value(reply, member);
            }
        };
        let wanted = count.unsigned_abs() as usize;
        if count >= 0 {
            let picked = distinct(members, wanted, &mut self.rng);
            reply.array(picked.len() * width);
            picked.into_iter().for_each(|member| write(reply, member));
            return Ok(());
        }
        let listed: Vec<_> =
            if members.len() <= SMALL.max(wanted) { members.iter().collect() } else { Vec::new() };
        reply.array(wanted * width);
        for left in (0..wanted).rev() {
            if let Some(member) =
                listed.choose(&mut self.rng).copied().or_else(|| members.random(&mut self.rng))
            {
                write(reply, member);
            }
            self.limit.check(reply, left.saturating_mul(b"$0\r\n\r\n".len()))?;
        }
        Ok(())
    }
}
