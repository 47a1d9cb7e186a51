//! Bloom filters: the `BF.*` commands.

mod filter;
mod transfer;

use picket_keyspace::{Key, Typed};

use self::filter::{Filter, Full, MAX_BYTES, MAX_EXPANSION, Shape};
use self::transfer::HEADER_CURSOR;
pub use self::transfer::KIND;
use crate::Flag::{DenyOom, Fast, ReadOnly, Write};
use crate::KeyFlag::{Insert, RW};
use crate::Outcome::{self, Changed};
use crate::string::{MODIFY, READ};
use crate::{Args, Category, DataCommand, Db, Error, Event, EventClass, Expiry, Group, Keys, Reply, Rest};

pub const GROUP: Group = Group::new("bf", Some(Category::Bloom));

const CREATE: &[Keys] = &[Keys::at(1, &[RW, Insert])];

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("bf.reserve", -4, reserve)
        .flags(&[Write, DenyOom, Fast])
        .keys(CREATE)
        .summary("Makes an empty Bloom filter for an error rate and a capacity."),
    DataCommand::new("bf.add", 3, add)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Puts an item in a Bloom filter, making the filter if need be."),
    DataCommand::new("bf.madd", -3, madd)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Puts several items in a Bloom filter, making the filter if need be."),
    DataCommand::new("bf.insert", -4, insert)
        .flags(&[Write, DenyOom, Fast])
        .keys(MODIFY)
        .summary("Like BF.MADD, with a say in whether and how the filter is made."),
    DataCommand::new("bf.exists", 3, exists)
        .flags(&[ReadOnly, Fast])
        .keys(READ)
        .summary("Tells whether an item may be in a Bloom filter."),
    DataCommand::new("bf.mexists", -3, mexists)
        .flags(&[ReadOnly, Fast])
        .keys(READ)
        .summary("Tells for each of several items whether it may be in a Bloom filter."),
    DataCommand::new("bf.card", 2, card)
        .flags(&[ReadOnly, Fast])
        .keys(READ)
        .summary("Counts the items that a Bloom filter took as new."),
    DataCommand::new("bf.info", -2, info)
        .flags(&[ReadOnly, Fast])
        .keys(READ)
        .summary("Describes a Bloom filter's size and fill."),
    DataCommand::new("bf.scandump", 3, scandump)
        .flags(&[ReadOnly])
        .keys(READ)
        .summary("Reads out a Bloom filter, a chunk at a time."),
    DataCommand::new("bf.loadchunk", 4, loadchunk)
        .flags(&[Write, DenyOom])
        .keys(MODIFY)
        .summary("Rebuilds a Bloom filter from the chunks of BF.SCANDUMP."),
];

const DEFAULT_SHAPE: Shape = Shape { error_rate: 0.01, capacity: 100, expansion: 2 };
const NOT_FOUND: Error = Error::new("ERR not found");
const EXISTS: Error = Error::new("ERR item exists");

const fn event(name: &'static str) -> Event {
    Event::new(EventClass::Module, name)
}

fn read_error_rate(rest: &mut Rest<'_>) -> Result<f64, Error> {
    let rate = rest.float().map_err(|_| Error::new("ERR bad error rate"))?;
    let in_range = rate > 0.0 && rate < 1.0;
    in_range.then_some(rate).ok_or(Error::new("ERR error rate must be between 0 and 1, both excluded"))
}

fn read_capacity(rest: &mut Rest<'_>) -> Result<u64, Error> {
    let capacity = rest.integer().map_err(|_| Error::new("ERR bad capacity"))?;
    (capacity > 0).then_some(capacity as u64).ok_or(Error::new("ERR capacity must be larger than 0"))
}

/// The `EXPANSION` and `NONSCALING` options.
#[derive(Default)]
struct Growth {
    expansion: Option<u32>,
    fixed: bool,
}

impl Growth {
    fn read(&mut self, rest: &mut Rest<'_>) -> Result<(), Error> {
        if rest.flag("NONSCALING") {
            self.fixed = true;
        } else if rest.flag("EXPANSION") {
            let given = rest.integer().ok().and_then(|expansion| u32::try_from(expansion).ok());
            let given = given.filter(|expansion| *expansion <= MAX_EXPANSION);
            self.expansion =
                Some(given.ok_or_else(|| format!("ERR expansion must be between 0 and {MAX_EXPANSION}"))?);
        } else {
            return Err(Error::SYNTAX);
        }
        Ok(())
    }

    fn expansion(&self) -> Result<u32, Error> {
        match (self.fixed, self.expansion) {
            (true, Some(1..)) => Err(Error::new("ERR nonscaling filters cannot expand")),
            (true, _) => Ok(0),
            (false, expansion) => Ok(expansion.unwrap_or(DEFAULT_SHAPE.expansion)),
        }
    }
}

fn create(db: &mut Db, key: Key<'_>, shape: Shape) -> Result<(), Error> {
    let too_large =
        || format!("ERR capacity too large or error rate too small: a filter has at most {MAX_BYTES} bytes");
    db.set(key, Filter::new(shape).ok_or_else(too_large)?.into_value(), Expiry::Never, event("bf.reserve"));
    Ok(())
}

fn reserve(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(2);
    let (error_rate, capacity) = (read_error_rate(&mut rest)?, read_capacity(&mut rest)?);
    let mut growth = Growth::default();
    while !rest.is_empty() {
        growth.read(&mut rest)?;
    }
    let shape = Shape { error_rate, capacity, expansion: growth.expansion()? };
    if db.get_for_write::<Filter>(args.key(1))?.is_some() {
        return Err(EXISTS);
    }
    create(db, args.key(1), shape).map(|()| reply.ok())
}

/// Answers for each item whether it was new. A missing filter is made, if there is a `shape`.
fn insert_all(
    db: &mut Db,
    key: Key<'_>,
    shape: Option<Shape>,
    items: Rest<'_>,
    reply: &mut Reply<'_>,
) -> Result<(), Error> {
    if db.get_for_write::<Filter>(key)?.is_none() {
        create(db, key, shape.ok_or(NOT_FOUND)?)?;
    }
    db.update::<Filter, _>(key, event("bf.add"), |filter| {
        let items_before = filter.items();
        for item in items {
            match filter.insert(item) {
                Ok(is_new) => reply.boolean(is_new),
                Err(Full::NonScaling) => reply.error("ERR non scaling filter is full"),
                Err(Full::TooLarge) => reply.error("ERR filter is full and cannot grow any further"),
            }
        }
        Ok(Outcome::changed_if(filter.items() > items_before, ()))
    })?;
    Ok(())
}

fn add(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    insert_all(db, args.key(1), Some(DEFAULT_SHAPE), args.rest(2), reply)
}

fn madd(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.array(args.len() - 2);
    add(db, args, reply)
}

fn insert(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut shape, mut growth, mut may_create) = (DEFAULT_SHAPE, Growth::default(), true);
    let mut rest = args.rest(2);
    while !rest.option("ITEMS", 1) {
        if rest.flag("CAPACITY") {
            shape.capacity = read_capacity(&mut rest)?;
        } else if rest.flag("ERROR") {
            shape.error_rate = read_error_rate(&mut rest)?;
        } else if rest.flag("NOCREATE") {
            may_create = false;
        } else {
            growth.read(&mut rest)?;
        }
    }
    shape.expansion = growth.expansion()?;
    reply.array(rest.len());
    insert_all(db, args.key(1), may_create.then_some(shape), rest, reply)
}

fn exists(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let filter = db.get::<Filter>(args.key(1))?;
    args.rest(2).for_each(|item| reply.boolean(filter.is_some_and(|filter| filter.contains(item))));
    Ok(())
}

fn mexists(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.array(args.len() - 2);
    exists(db, args, reply)
}

fn card(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    reply.integer(db.get::<Filter>(args.key(1))?.map_or(0, Filter::items));
    Ok(())
}

fn info(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.len() > 3 {
        return Err(Error::arity("bf.info"));
    }
    let filter = db.get::<Filter>(args.key(1))?.ok_or(NOT_FOUND)?;
    let mut facts = vec![
        ("CAPACITY", "Capacity", Some(filter.capacity())),
        ("SIZE", "Size", Some(filter.full_size() as u64)),
        ("FILTERS", "Number of filters", Some(filter.layer_count() as u64)),
        ("ITEMS", "Number of items inserted", Some(filter.items())),
        ("EXPANSION", "Expansion rate", filter.expansion().map(u64::from)),
    ];
    facts.retain(|(selector, ..)| args.len() == 2 || args.is(2, selector));
    if facts.is_empty() {
        return Err(Error::new("ERR Invalid information value"));
    }
    let labelled = args.len() == 2 || reply.is_resp3();
    if labelled {
        reply.map(facts.len())
    } else {
        reply.array(1)
    }
    for (_, label, value) in facts {
        if labelled {
            reply.simple(label);
        }
        match value {
            Some(value) => reply.integer(value),
            None => reply.null(),
        }
    }
    Ok(())
}

fn scandump(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let cursor = args.count(2)? as u64 + 1;
    let chunk = transfer::dump_chunk(db.get::<Filter>(args.key(1))?.ok_or(NOT_FOUND)?, cursor);
    reply.array(2);
    reply.integer(if chunk.is_some() { cursor } else { 0 });
    reply.bulk(chunk.unwrap_or_default());
    Ok(())
}

fn loadchunk(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const DAMAGED: Error = Error::new("ERR received bad data");
    const LOADED: Event = event("bf.loadchunk");
    let (key, cursor) = (args.key(1), args.count(2)? as u64);
    let payload = transfer::open_chunk(args.at(3), cursor).ok_or(DAMAGED)?;
    if cursor == HEADER_CURSOR {
        db.get_for_write::<Filter>(key)?;
        db.set(key, Filter::from_header(payload).ok_or(DAMAGED)?.into_value(), Expiry::Keep, LOADED);
    } else {
        let load =
            |filter: &mut Filter| transfer::load_blocks(filter, cursor, payload).map(Changed).ok_or(DAMAGED);
        db.update::<Filter, _>(key, LOADED, load)?.ok_or(NOT_FOUND)?;
    }
    reply.ok();
    Ok(())
}
