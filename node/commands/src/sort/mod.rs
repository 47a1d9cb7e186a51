//! `SORT` and `SORT_RO`.

mod pattern;

use std::cmp::Ordering;
use std::ops::Range;

use picket_keyspace::{Element, End, Expiry, Key, List, Members, Value, ValueRef};

use crate::Category::{self, Dangerous};
use crate::Flag::{DenyOom, ReadOnly, Write};
use crate::KeyFlag::{Access, OW, RO, Update};
use crate::collection::{ReplyLimit, lenient_float, replicate_in_batches};
use crate::{Args, DataCommand, Db, Error, Event, EventClass, KeyFlags, KeyPositions, Keys, Reply};
use pattern::Pattern;

const CATEGORIES: &[Category] = &[Category::Set, Category::SortedSet, Category::List, Dangerous];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("sort", -2, |db, args, reply| sort(db, args, reply, true))
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RO, Access]), Keys::unknown(&[RO, Access]), Keys::unknown(&[OW, Update])])
        .find_keys(source_and_target)
        .categories(CATEGORIES)
        .summary("Sorts a list, set or sorted set, and reads or stores the result."),
    DataCommand::new("sort_ro", -2, |db, args, reply| sort(db, args, reply, false))
        .flags(&[ReadOnly])
        .keys(&[Keys::at(1, &[RO, Access]), Keys::unknown(&[RO, Access])])
        .categories(CATEGORIES)
        .summary("Reads a list, set or sorted set in sorted order."),
];

fn source_and_target(args: Args<'_>, found: &mut KeyPositions) {
    let (mut rest, mut target) = (args.rest(2), None);
    while !rest.is_empty() {
        if rest.option("STORE", 1) {
            target = rest.index().ok();
        } else {
            let left_to_skip = rest.choice(&[("LIMIT", 1), ("GET", 0), ("BY", 0)]).unwrap_or(0);
            rest.nth(left_to_skip);
        }
    }
    found.push((1, KeyFlags::of(&[RO, Access])));
    found.extend(target.map(|index| (index, KeyFlags::of(&[OW, Update]))));
}

struct Query<'a> {
    by: Pattern<'a>,
    /// Set by a `BY` that names no key.
    keeps_order: bool,
    alphabetic: bool,
    descending: bool,
    offset: i64,
    count: i64,
    gets: Vec<Pattern<'a>>,
    target: Option<Key<'a>>,
}

/// An element with what it is sorted by: `text` in an alphabetic sort, else `number`.
struct Weighted<'a> {
    number: f64,
    text: Option<Element<'a>>,
    element: Element<'a>,
}

impl<'a> Query<'a> {
    fn parse(db: &Db, args: Args<'a>, may_store: bool) -> Result<Self, Error> {
        let mut query = Self {
            by: Pattern::Element,
            keeps_order: false,
            alphabetic: false,
            descending: false,
            offset: 0,
            count: -1,
            gets: Vec::new(),
            target: None,
        };
        let pattern = |option: &str, text| {
            let pattern = Pattern::new(text);
            let reason = if !pattern.stays_in(db, args.key(1).slot()) {
                "in Cluster mode when keys formed by the pattern may be in different slots"
            } else if matches!(pattern, Pattern::Key { .. }) && !db.may_read_any_key() {
                "due to insufficient ACL permissions"
            } else {
                return Ok(pattern);
            };
            Err(format!("ERR {option} option of SORT denied {reason}."))
        };
        let mut rest = args.rest(2);
        while !rest.is_empty() {
            if let Some(descending) = rest.choice(&[("ASC", false), ("DESC", true)]) {
                query.descending = descending;
            } else if rest.flag("ALPHA") {
                query.alphabetic = true;
            } else if rest.option("LIMIT", 2) {
                (query.offset, query.count) = (rest.integer()?, rest.integer()?);
            } else if may_store && rest.option("STORE", 1) {
                query.target = Some(rest.key()?);
            } else if rest.option("BY", 1) {
                query.by = pattern("BY", rest.value()?)?;
                query.keeps_order |= !matches!(query.by, Pattern::Key { .. });
            } else if rest.option("GET", 1) {
                query.gets.push(pattern("GET", rest.value()?)?);
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if query.gets.is_empty() {
            query.gets.push(Pattern::Element);
        }
        Ok(query)
    }

    fn window(&self, len: usize) -> Range<usize> {
        let start = self.offset.clamp(0, len as i64) as usize;
        start..start + usize::try_from(self.count).unwrap_or(usize::MAX).min(len - start)
    }

    /// The elements of the result, before `GET` is applied.
    fn select<'d>(&mut self, db: &'d Db, source: Option<ValueRef<'d>>) -> Result<Vec<Element<'d>>, Error> {
        let elements: Vec<_> = match source {
            None => Vec::new(),
            Some(ValueRef::List(list)) if self.keeps_order => {
                let window = self.window(list.len());
                let elements = list.iter_inward(if self.descending { End::Back } else { End::Front });
                return Ok(elements.skip(window.start).take(window.len()).collect());
            }
            Some(ValueRef::SortedSet(set)) if self.keeps_order => {
                let window = self.window(set.len());
                return Ok(match self.descending {
                    false => set.range(window).map(|(member, _)| member).collect(),
                    true => {
                        let ranks = set.len() - window.end..set.len() - window.start;
                        set.range(ranks).rev().map(|(member, _)| member).collect()
                    }
                });
            }
            Some(ValueRef::List(list)) => list.iter().collect(),
            Some(ValueRef::SortedSet(set)) => set.iter().map(|(member, _)| member).collect(),
            Some(ValueRef::Set(set)) => set.iter().collect(),
            Some(_) => return Err(Error::WRONG_TYPE),
        };
        if self.keeps_order {
            // A set has no order to keep. Scripts and stored results get one that does not vary.
            if self.target.is_none() && db.may_block() {
                return Ok(elements[self.window(elements.len())].to_vec());
            }
            (self.by, self.alphabetic) = (Pattern::Element, true);
        }
        self.sorted(db, elements)
    }

    fn sorted<'d>(&self, db: &'d Db, elements: Vec<Element<'d>>) -> Result<Vec<Element<'d>>, Error> {
        let (window, mut name) = (self.window(elements.len()), Vec::new());
        let weigh = |element| match self.by.read(db, element, &mut name) {
            Some(text) if !self.alphabetic => {
                // Adding zero makes the two zeros one.
                lenient_float(&text).map(|number| Weighted { number: number + 0.0, text: None, element })
            }
            text => Some(Weighted { number: 0.0, text, element }),
        };
        let weighted: Option<Vec<_>> = elements.into_iter().map(weigh).collect();
        let mut weighted =
            weighted.ok_or(Error::new("ERR One or more scores can't be converted into double"))?;
        let compare = |a: &Weighted<'_>, b: &Weighted<'_>| -> Ordering {
            let (a, b) = if self.descending { (b, a) } else { (a, b) };
            let by_text = || a.text.as_deref().cmp(&b.text.as_deref());
            a.number.total_cmp(&b.number).then_with(by_text).then_with(|| a.element[..].cmp(&b.element))
        };
        if window.end < weighted.len() {
            weighted.select_nth_unstable_by(window.end, compare);
        }
        weighted[..window.end].sort_unstable_by(compare);
        Ok(weighted[window].iter().map(|weighted| weighted.element).collect())
    }
}

fn sort(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>, may_store: bool) -> Result<(), Error> {
    let mut query = Query::parse(db, args, may_store)?;
    db.lookup(args.key(1));
    let elements = query.select(db, db.peek(args.key(1)).map(|entry| entry.value()))?;
    let (len, limit, mut name) = (elements.len() * query.gets.len(), ReplyLimit::new(db, reply), Vec::new());
    let reads = elements.iter().flat_map(|&element| query.gets.iter().map(move |get| (element, get)));
    let values = reads.map(|(element, get)| get.read(db, element, &mut name));
    // Only several `GET`s can make the result larger than the data.
    let check =
        |reply: &Reply<'_>, more| if query.gets.len() > 1 { limit.check(reply, more) } else { Ok(()) };
    let Some(target) = query.target else {
        reply.array(len);
        for value in values {
            reply.bulk_or_null(value);
            check(reply, 0)?;
        }
        return Ok(());
    };
    let (mut list, mut bytes, limits) = (List::default(), 0, db.limits());
    for value in values {
        let value = value.as_deref().unwrap_or_default();
        bytes += value.len() + 2;
        check(reply, bytes)?;
        list.push(End::Back, value, &limits);
    }
    // A replica sorting by itself would see weights that have expired here.
    if db.is_replicating() && (len > 0 || db.contains(target)) {
        db.replicate_as(&[b"UNLINK", target.bytes()]);
        replicate_in_batches(db, &[b"RPUSH", target.bytes()], &list.iter().collect::<Vec<_>>());
    }
    db.set(target, Value::List(list), Expiry::Never, Event::new(EventClass::List, "sortstore"));
    reply.integer(len);
    Ok(())
}
