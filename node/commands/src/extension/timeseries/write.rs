//! Making and changing series. Replicas get each sample with the time that the master chose.

use picket_keyspace::Key;

use super::chunk::Sample;
use super::parse::{self, Settings};
use super::series::{OnDuplicate, Refusal, Series};
use super::{NO_SERIES, error, event, rules};
use crate::Outcome::{self, Changed};
use crate::{Args, Db, Error, Event, Reply};

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        error(match refusal {
            Refusal::Duplicate => {
                "Error at upsert, update is not supported when DUPLICATE_POLICY is set to BLOCK mode"
            }
            Refusal::TooOld => "Timestamp is older than retention",
            Refusal::Overflow => "the sum is too large to store",
        })
    }
}

pub(super) fn create(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let settings = Settings::parse(args.rest(2))?;
    if db.contains(args.key(1)) {
        return Err(error("key already exists"));
    }
    db.upsert::<Series, _>(args.key(1), event("ts.create"), |series| {
        settings.apply(series);
        Ok(Changed(()))
    })?;
    reply.ok();
    Ok(())
}

pub(super) fn alter(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let settings = Settings::parse(args.rest(2))?;
    let found = db.update::<Series, _>(args.key(1), event("ts.alter"), |series| {
        if settings.encoding.is_some_and(|encoding| encoding != series.samples.encoding) {
            return Err(error("the ENCODING of a series cannot be changed"));
        }
        settings.apply(series);
        Ok(Changed(()))
    })?;
    found.map(|()| reply.ok()).ok_or(NO_SERIES)
}

struct Addition {
    sample: Sample,
    /// In place of the series' own.
    policy: Option<OnDuplicate>,
    /// For making the series, if it is missing and may be made.
    settings: Option<Settings>,
}

impl Addition {
    /// Returns the time to answer with, and whether the sample was taken rather than ignored.
    fn apply(self, db: &mut Db, key: Key<'_>, event: Event) -> Result<(i64, bool), Error> {
        let settings = match db.get_for_write::<Series>(key)? {
            Some(series) => {
                match series.makes_redundant(self.sample, self.policy.unwrap_or(series.on_duplicate)) {
                    Some(last) => return Ok((last.time, false)),
                    None => Settings::default(),
                }
            }
            None => self.settings.ok_or(NO_SERIES)?,
        };
        let changes = db.upsert::<Series, _>(key, event, |series| {
            settings.apply(series);
            Ok(Changed(series.add(self.sample, self.policy.unwrap_or(series.on_duplicate))?))
        })?;
        rules::pass_on(db, key, changes);
        Ok((self.sample.time, true))
    }
}

pub(super) fn add(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let sample =
        Sample { time: parse::timestamp(args.at(2), db.now_ms())?, value: parse::value(args.at(3))? };
    let (mut settings, mut policy) = (Settings::default(), None);
    let mut rest = args.rest(4);
    while !rest.is_empty() {
        if rest.flag("ON_DUPLICATE") {
            policy = Some(parse::on_duplicate(&mut rest)?);
        } else {
            settings.read(&mut rest)?;
        }
    }
    let (time, taken) =
        Addition { sample, policy, settings: Some(settings) }.apply(db, args.key(1), event("ts.add"))?;
    if taken && args.at(2) == b"*" {
        replicate_spliced(db, args, 2..3, &[itoa::Buffer::new().format(time).as_bytes()]);
    }
    reply.integer(time);
    Ok(())
}

/// Replicates the command with some of its arguments replaced.
fn replicate_spliced(db: &mut Db, args: Args<'_>, old: std::ops::Range<usize>, new: &[&[u8]]) {
    if db.is_replicating() {
        let mut effect: Vec<&[u8]> = args.iter().collect();
        effect.splice(old, new.iter().copied());
        db.replicate_as(&effect);
    }
}

pub(super) fn madd(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    if args.len() % 3 != 1 {
        return Err(Error::arity("ts.madd"));
    }
    reply.array(args.len() / 3);
    for index in (1..args.len()).step_by(3) {
        match add_existing(db, args.key(index), args.at(index + 1), args.at(index + 2)) {
            Ok(time) => reply.integer(time),
            Err(error) => reply.error(error.text()),
        }
    }
    Ok(())
}

fn add_existing(db: &mut Db, key: Key<'_>, time: &[u8], value: &[u8]) -> Result<i64, Error> {
    let sample = Sample { time: parse::timestamp(time, db.now_ms())?, value: parse::value(value)? };
    let (time, taken) = Addition { sample, policy: None, settings: None }.apply(db, key, event("ts.add"))?;
    if taken {
        db.replicate_as(&[b"TS.ADD", key.bytes(), itoa::Buffer::new().format(time).as_bytes(), value]);
    }
    Ok(time)
}

pub(super) fn incrby(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    step(db, args, 1.0, event("ts.incrby")).map(|time| reply.integer(time))
}

pub(super) fn decrby(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    step(db, args, -1.0, event("ts.decrby")).map(|time| reply.integer(time))
}

fn step(db: &mut Db, args: Args<'_>, sign: f64, event: Event) -> Result<i64, Error> {
    let key = args.key(1);
    let amount = sign * parse::value(args.at(2))?;
    let (mut settings, mut time, mut time_option) = (Settings::default(), db.now_ms() as i64, 3..3);
    let mut rest = args.rest(3);
    while !rest.is_empty() {
        if rest.flag("TIMESTAMP") {
            time = parse::timestamp(rest.value()?, db.now_ms())?;
            time_option = rest.position() - 2..rest.position();
        } else {
            settings.read(&mut rest)?;
        }
    }

    let series = db.get_for_write::<Series>(key)?;
    let last = series.and_then(|series| series.samples.last()).unwrap_or_default();
    if time < last.time {
        return Err(error("timestamp must be equal to or higher than the maximum existing timestamp"));
    }
    let value = Some(last.value + amount).filter(|value| value.is_finite()).ok_or(Refusal::Overflow)?;
    let addition = Addition {
        sample: Sample { time, value },
        policy: Some(OnDuplicate::Last),
        settings: Some(settings),
    };
    let (time, taken) = addition.apply(db, key, event)?;
    if taken {
        replicate_spliced(
            db,
            args,
            time_option,
            &[b"TIMESTAMP", itoa::Buffer::new().format(time).as_bytes()],
        );
    }
    Ok(time)
}

pub(super) fn del(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let window = parse::window(args.at(2), args.at(3))?;
    let outcome = db.update::<Series, _>(args.key(1), event("ts.del"), |series| {
        let outcome = series.remove(window);
        Ok(Outcome::changed_if(outcome.0 > 0, outcome))
    })?;
    let (removed, changes) = outcome.ok_or(NO_SERIES)?;
    rules::pass_on(db, args.key(1), changes);
    reply.integer(removed);
    Ok(())
}
