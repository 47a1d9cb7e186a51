//! Reading samples, from one series or from all whose labels match.

use std::collections::BTreeMap;

use picket_proto::statistic::{Moments, Statistic};

use super::chunk::Sample;
use super::labels::{Selection, open_row, open_table};
use super::query::Query;
use super::series::Series;
use super::{NO_SERIES, error, parse, rules};
use crate::{Args, Db, Error, Reply};

/// A series and its key.
type Named<'a> = (&'a [u8], &'a Series);

fn write_sample(reply: &mut Reply<'_>, sample: Sample) {
    reply.array(2);
    reply.integer(sample.time);
    reply.double(sample.value);
}

fn open_sample(db: &Db, (name, series): Named<'_>, latest: bool) -> Option<Sample> {
    latest.then(|| rules::open_sample(db, name, series)).flatten()
}

fn write_newest(db: &Db, named: Named<'_>, latest: bool, reply: &mut Reply<'_>) {
    match open_sample(db, named, latest).or(named.1.samples.last()) {
        Some(sample) => write_sample(reply, sample),
        None => reply.array(0),
    }
}

fn write_range(db: &Db, named: Named<'_>, query: &Query, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (list, mut len) = (reply.defer(), 0);
    query.run(named.1, open_sample(db, named, query.latest), &mut |sample| {
        write_sample(reply, sample);
        len += 1;
    })?;
    reply.finish_array(list, len);
    Ok(())
}

/// Looks up the command's key as a read, and leaves `db` free to be read further.
pub(super) fn find<'a>(db: &'a mut Db, args: Args<'a>) -> Result<(&'a Db, Named<'a>), Error> {
    db.get::<Series>(args.key(1))?;
    Ok((db, (args.at(1), db.peek_as::<Series>(args.key(1))?.ok_or(NO_SERIES)?)))
}

pub(super) fn get(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(2);
    let latest = rest.flag("LATEST");
    rest.finish().map_err(|_| parse::unexpected(&rest))?;
    find(db, args).map(|(db, named)| write_newest(db, named, latest, reply))
}

pub(super) fn mget(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut selection, mut latest) = (Selection::default(), false);
    let mut rest = args.rest(1);
    while !rest.is_empty() {
        if rest.flag("LATEST") {
            latest = true;
        } else {
            selection.read(&mut rest)?;
        }
    }
    let found = selection.find(db)?;
    open_table(reply, found.len());
    for (name, series) in found {
        open_row(reply, name, 2);
        selection.write_labels(reply, &series.labels);
        write_newest(db, (name, series), latest, reply);
    }
    Ok(())
}

pub(super) fn range(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    range_of_one(db, args, false, reply)
}

pub(super) fn revrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    range_of_one(db, args, true, reply)
}

fn range_of_one(db: &mut Db, args: Args<'_>, backward: bool, reply: &mut Reply<'_>) -> Result<(), Error> {
    let query = Query::parse(args, 2, backward, |rest| Err(parse::unexpected(rest)))?;
    let (db, named) = find(db, args)?;
    write_range(db, named, &query, reply)
}

pub(super) fn mrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    range_of_many(db, args, false, reply)
}

pub(super) fn mrevrange(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    range_of_many(db, args, true, reply)
}

fn range_of_many(db: &Db, args: Args<'_>, backward: bool, reply: &mut Reply<'_>) -> Result<(), Error> {
    let (mut selection, mut grouping) = (Selection::default(), None);
    let query = Query::parse(args, 1, backward, |rest| {
        if !rest.option("GROUPBY", 3) {
            return selection.read(rest);
        }
        let label = rest.value()?;
        let reducer = rest.flag("REDUCE").then(|| rest.next().and_then(Statistic::named)).flatten();
        let reducer = reducer.ok_or_else(|| error("Invalid reducer type"))?;
        grouping = Some(Grouping { label, reducer, partial: rest.flag("PARTIAL") });
        rest.finish().map_err(|_| error("GROUPBY must come last"))
    })?;
    let found = selection.find(db)?;
    if let Some(grouping) = grouping {
        return grouping.write(db, found, &query, &selection, reply);
    }

    open_table(reply, found.len());
    for (name, series) in found {
        open_row(reply, name, if reply.is_resp3() { 3 } else { 2 });
        selection.write_labels(reply, &series.labels);
        write_note(
            reply,
            "aggregators",
            query.aggregation.iter().map(|(aggregator, _)| aggregator.name().as_bytes()),
        );
        write_range(db, (name, series), &query, reply)?;
    }
    Ok(())
}

/// A cell that only RESP3 has, saying how the samples came about.
fn write_note<'a>(reply: &mut Reply<'_>, topic: &str, items: impl ExactSizeIterator<Item = &'a [u8]>) {
    if reply.is_resp3() {
        reply.map(1);
        reply.field(topic).bulks(items);
    }
}

/// `GROUPBY label REDUCE reducer`: one row for each value of the label.
struct Grouping<'a> {
    label: &'a [u8],
    reducer: Statistic,
    /// Answer so that a proxy can merge the rows with those of other shards: with the `COUNT` in front,
    /// and each value's moments in its place.
    partial: bool,
}

impl Grouping<'_> {
    fn write(
        &self,
        db: &Db,
        found: Vec<Named<'_>>,
        query: &Query,
        selection: &Selection<'_>,
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        let mut groups = BTreeMap::<&[u8], Vec<Named<'_>>>::new();
        for (name, series) in found {
            if let Some(value) = series.label(self.label) {
                groups.entry(value).or_default().push((name, series));
            }
        }
        if self.partial {
            reply.array(2);
            reply.integer(i64::try_from(query.count).unwrap_or(i64::MAX));
        }
        open_table(reply, groups.len());
        for (value, members) in groups {
            let reducer = self.reducer.name().as_bytes();
            let sources: Vec<_> = members.iter().map(|(name, _)| *name).collect();
            let joined_sources = sources.join(&b',');
            let labels = [(self.label, value), (b"__reducer__", reducer), (b"__source__", &joined_sources)];
            open_row(reply, &[self.label, value].join(&b'='), if reply.is_resp3() { 4 } else { 2 });
            selection.write_labels(reply, if reply.is_resp3() { &labels[..1] } else { &labels });
            write_note(reply, "reducers", [reducer].into_iter());
            write_note(reply, "sources", sources.into_iter());
            self.write_reduced(db, &members, query, reply)?;
        }
        Ok(())
    }

    fn write_reduced(
        &self,
        db: &Db,
        members: &[Named<'_>],
        query: &Query,
        reply: &mut Reply<'_>,
    ) -> Result<(), Error> {
        let direction = if query.backward { -1 } else { 1 };
        let mut columns = BTreeMap::<i64, Moments>::new();
        for named in members {
            query.run(named.1, open_sample(db, *named, query.latest), &mut |sample| {
                columns.entry(direction * sample.time).or_default().add(sample.value);
            })?;
        }
        reply.array(columns.len().min(query.count));
        for (time, moments) in columns.into_iter().take(query.count) {
            if self.partial {
                reply.array(1 + moments.numbers().len());
                reply.integer(direction * time);
                moments.numbers().into_iter().for_each(|number| reply.double(number));
            } else {
                write_sample(reply, Sample { time: direction * time, value: moments.get(self.reducer) });
            }
        }
        Ok(())
    }
}
