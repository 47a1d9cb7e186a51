//! Downsampling rules, which tie two keys together.
//!
//! A rule is in force while its source names the destination and the destination names the source.
//! So deleting, renaming or overwriting either key ends it, with no hook in the engine.

use picket_keyspace::Key;

use super::chunk::Sample;
use super::series::{Downsampled, Rule, Series};
use super::{NO_SERIES, error, event, parse};
use crate::Outcome::{Changed, Unchanged};
use crate::{Args, Db, Error, Reply};

fn series_named<'a>(db: &'a Db, name: &[u8]) -> Option<&'a Series> {
    db.peek_as::<Series>(db.key(name)).ok().flatten()
}

/// The rules in force that read from `series`, which is at `name`.
pub fn outgoing<'a>(
    db: &'a Db,
    name: &'a [u8],
    series: &'a Series,
) -> impl Iterator<Item = &'a Rule> + Clone {
    let answers = move |destination: &Series| destination.source.as_deref() == Some(name);
    series.rules.iter().filter(move |rule| series_named(db, &rule.destination).is_some_and(answers))
}

/// The rule in force that fills `series`, which is at `name`.
pub fn incoming<'a>(db: &'a Db, name: &[u8], series: &Series) -> Option<&'a Rule> {
    series_named(db, series.source.as_ref()?)?.rules.iter().find(|rule| *rule.destination == *name)
}

/// What the bucket that is still open would add to a rule's destination: the `LATEST` option.
pub fn open_sample(db: &Db, name: &[u8], series: &Series) -> Option<Sample> {
    let rule = incoming(db, name, series)?;
    let sample = rule.sample_for(rule.open.as_ref()?);
    series.samples.last().is_none_or(|last| last.time < sample.time).then_some(sample)
}

/// Replicas do the same when they run the write to the source, so this needs no effect of its own.
pub fn pass_on(db: &mut Db, source: Key<'_>, changes: Vec<Downsampled>) {
    for change in changes {
        let name = change.destination.clone();
        // A destination that now holds another type has merely ended the rule.
        _ = db.update::<Series, _>(db.key(&name), event("ts.add:dest"), |series| {
            if series.source.as_deref() != Some(source.bytes()) {
                return Ok(Unchanged(()));
            }
            series.absorb(change);
            Ok(Changed(()))
        });
    }
}

pub(super) fn create(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(3);
    if !rest.flag("AGGREGATION") {
        return Err(parse::unexpected(&rest));
    }
    let (aggregator, mut grid) = parse::aggregation(&mut rest)?;
    if !rest.is_empty() {
        grid.align = parse::natural(rest.next(), "Couldn't parse alignTimestamp")?;
    }
    rest.finish()?;

    let (source, destination) = (args.key(1), args.key(2));
    delete_expired_links(db, source)?;
    delete_expired_links(db, destination)?;
    let mut rules = rules_if_linkable(db, source, destination)?;
    rules.push(Rule { destination: destination.bytes().into(), aggregator, grid, open: None });
    db.update::<Series, _>(source, event("ts.createrule:src"), |series| {
        (series.rules, series.source) = (rules, None);
        Ok(Changed(()))
    })?;
    db.update::<Series, _>(destination, event("ts.createrule:dest"), |series| {
        (series.rules, series.source) = (Vec::new(), Some(source.bytes().into()));
        Ok(Changed(()))
    })?;
    reply.ok();
    Ok(())
}

/// A replica sees an expired key until its master deletes it, and would judge the rules differently.
fn delete_expired_links(db: &mut Db, key: Key<'_>) -> Result<(), Error> {
    let series = db.get_for_write::<Series>(key)?.ok_or(NO_SERIES)?;
    let linked: Vec<_> =
        series.rules.iter().map(|rule| &rule.destination).chain(&series.source).cloned().collect();
    for name in linked {
        db.lookup_for_write(db.key(&name));
    }
    Ok(())
}

/// The source's rules in force. Rules do not chain, so one write touches a bounded set of keys.
fn rules_if_linkable(db: &Db, source: Key<'_>, destination: Key<'_>) -> Result<Vec<Rule>, Error> {
    let from = db.peek_as::<Series>(source)?.ok_or(NO_SERIES)?;
    let to = db.peek_as::<Series>(destination)?.ok_or(NO_SERIES)?;
    let (source, destination) = (source.bytes(), destination.bytes());
    Err(error(if source == destination {
        "the source key and destination key should be different"
    } else if incoming(db, source, from).is_some() {
        "the source key already has a source rule"
    } else if incoming(db, destination, to).is_some() {
        "the destination key already has a src rule"
    } else if outgoing(db, destination, to).next().is_some() {
        "the destination key already has a dst rule"
    } else {
        return Ok(outgoing(db, source, from).cloned().collect());
    }))
}

pub(super) fn delete(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (source, destination) = (args.key(1), args.key(2));
    let linked =
        series_named(db, destination.bytes()).is_some_and(|to| to.source.as_deref() == Some(source.bytes()));
    let found = db.update::<Series, _>(source, event("ts.deleterule:src"), |series| {
        let index = series.rules.iter().position(|rule| *rule.destination == *destination.bytes());
        series.rules.remove(index.ok_or_else(|| error("compaction rule does not exist"))?);
        Ok(Changed(()))
    })?;
    found.ok_or(NO_SERIES)?;
    if linked {
        db.update::<Series, _>(destination, event("ts.deleterule:dest"), |series| {
            series.source = None;
            Ok(Changed(()))
        })?;
    }
    reply.ok();
    Ok(())
}
