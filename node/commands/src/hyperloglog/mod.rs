//! Commands that estimate how many distinct elements were seen.

mod sketch;

use picket_keyspace::{Key, Str};

use self::sketch::{Corrupt, Observation, REGISTERS, Registers, Sketch};
use crate::Flag::{Admin, DenyOom, Fast, MayReplicate, ReadOnly, Write};
use crate::KeyFlag::{Access, Insert, RO, RW};
use crate::Outcome::Changed;
use crate::{Args, DataCommand, Db, Error, Event, Expiry, Keys, Mode, Reply, excerpt};

pub const COMMANDS: &[DataCommand] = &[
    DataCommand::new("pfadd", -2, pfadd)
        .flags(&[Write, DenyOom, Fast])
        .keys(&[Keys::at(1, &[RW, Insert])])
        .summary("Records elements in a HyperLogLog."),
    DataCommand::new("pfcount", -2, pfcount)
        .flags(&[ReadOnly, MayReplicate])
        .keys(&[Keys::from(1, &[RW, Access])])
        .summary("Estimates how many distinct elements some HyperLogLogs have seen between them."),
    DataCommand::new("pfmerge", -2, pfmerge)
        .flags(&[Write, DenyOom])
        .keys(&[Keys::at(1, &[RW, Access, Insert]), Keys::from(2, &[RO, Access])])
        .summary("Folds HyperLogLogs into one."),
    DataCommand::new("pfdebug", 3, pfdebug)
        .flags(&[Write, DenyOom, Admin])
        .keys(&[Keys::at(2, &[RW, Access])])
        .summary("Shows or changes how a HyperLogLog is encoded."),
    DataCommand::new("pfselftest", 1, pfselftest)
        .flags(&[Admin])
        .summary("Checks the accuracy of HyperLogLog estimates on random elements."),
];

const PFADD: Event = crate::string::event("pfadd");

impl From<Corrupt> for Error {
    fn from(Corrupt: Corrupt) -> Self {
        Self::new("INVALIDOBJ Corrupted HLL object detected")
    }
}

fn as_sketch(value: Option<&[u8]>) -> Result<Option<Sketch<'_>>, Error> {
    const NOT_A_SKETCH: Error = Error::new("WRONGTYPE Key is not a valid HyperLogLog string value.");
    value.map(|bytes| Sketch::new(bytes).ok_or(NOT_A_SKETCH)).transpose()
}

fn pfadd(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(1);
    let mut observations = args.rest(2).map(Observation::of).peekable();
    // Most elements change nothing, and those take only a read.
    if let Some(sketch) = as_sketch(db.get_for_write::<Str>(key)?)? {
        while observations.next_if(|seen| sketch.is_news(*seen) == Ok(false)).is_some() {}
        if observations.peek().is_none() {
            reply.integer(0);
            return Ok(());
        }
        sketch.verify()?;
    }
    let max_sparse_len = db.settings().hll_sparse_max_bytes;
    db.upsert::<Str, _>(key, PFADD, |bytes| {
        if bytes.is_empty() {
            bytes.extend_from_slice(sketch::EMPTY);
        }
        sketch::mark_stale(bytes);
        observations.for_each(|seen| sketch::record(bytes, seen, max_sparse_len));
        Ok(Changed(()))
    })?;
    reply.integer(1);
    Ok(())
}

/// The union of the sketches at `keys`, and whether any of them is dense.
fn union<'a>(db: &mut Db, keys: impl Iterator<Item = Key<'a>>) -> Result<(Registers, bool), Error> {
    let (mut registers, mut any_dense) = (Registers::default(), false);
    for key in keys {
        if let Some(sketch) = as_sketch(db.get::<Str>(key)?)? {
            registers.merge(sketch)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok((registers, any_dense))
}

fn pfcount(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let count =
        if args.len() == 2 { count_one(db, args.key(1))? } else { union(db, args.keys(1))?.0.estimate() };
    reply.integer(count as i64);
    Ok(())
}

fn count_one(db: &mut Db, key: Key<'_>) -> Result<u64, Error> {
    let Some(sketch) = as_sketch(db.get::<Str>(key)?)? else { return Ok(0) };
    if let Some(count) = sketch.cached_count() {
        return Ok(count);
    }
    let count = Registers::of(sketch)?.estimate();
    // The cache is part of the value, which on a replica only the master may change.
    if matches!(db.mode(), Mode::Master | Mode::Applying) {
        db.update::<Str, _>(key, Event::SILENT, |bytes| {
            sketch::cache_count(bytes, count);
            Ok(Changed(()))
        })?;
    }
    Ok(count)
}

fn pfmerge(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (registers, any_dense) = union(db, args.keys(1))?;
    let merged = registers.encode(if any_dense { 0 } else { db.settings().hll_sparse_max_bytes });
    db.set_string(args.key(1), &merged, Expiry::Keep, PFADD);
    reply.ok();
    Ok(())
}

fn pfdebug(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let key = args.key(2);
    let sketch = as_sketch(db.get_for_write::<Str>(key)?)?;
    let sketch = sketch.ok_or(Error::new("ERR The specified key does not exist"))?;
    let was_sparse = !sketch.is_dense();
    if args.is(1, "ENCODING") {
        reply.simple(if was_sparse { "sparse" } else { "dense" });
    } else if args.is(1, "DECODE") {
        reply.bulk(sketch.describe_runs().ok_or(Error::new("ERR HLL encoding is not sparse"))?);
    } else if args.is(1, "TODENSE") || args.is(1, "GETREG") {
        let registers = Registers::of(sketch)?;
        if was_sparse {
            db.set_string(key, &registers.encode(0), Expiry::Keep, Event::SILENT);
        }
        if args.is(1, "GETREG") {
            reply.array(REGISTERS);
            registers.ranks().iter().for_each(|rank| reply.integer(*rank));
        } else {
            reply.integer(u8::from(was_sparse));
        }
    } else {
        return Err(format!("ERR Unknown PFDEBUG subcommand '{}'", excerpt(args.at(1))).into());
    }
    Ok(())
}

fn pfselftest(db: &mut Db, _: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    /// Six standard errors.
    const TOLERANCE: f64 = 6.0 * 1.04 / 128.0;
    let salt = rand::random::<u64>();
    let mut bytes = sketch::EMPTY.to_vec();
    for added in 1..=100_000u64 {
        let seen = Observation::of(&(added ^ salt).to_le_bytes());
        sketch::record(&mut bytes, seen, db.settings().hll_sparse_max_bytes);
        if added == 10u64.pow(added.ilog10()) {
            let estimate = Registers::of(Sketch::new(&bytes).ok_or(Corrupt)?)?.estimate();
            if estimate.abs_diff(added) as f64 > added as f64 * TOLERANCE + 2.0 {
                return Err(format!("TESTFAILED estimated {estimate} for {added} elements").into());
            }
        }
    }
    reply.ok();
    Ok(())
}
