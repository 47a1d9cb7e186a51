//! `TS.INFO`.

use picket_keyspace::Extension;

use super::chunk::{Chunk, Encoding};
use super::labels::{self, open_row, open_table};
use super::series::{ALL_TIME, OnDuplicate};
use super::{parse, read, rules};
use crate::{Args, Db, Error, Reply};

pub(super) fn info(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let mut rest = args.rest(2);
    let debug = rest.flag("DEBUG");
    rest.finish().map_err(|_| parse::unexpected(&rest))?;
    let (db, (name, series)) = read::find(db, args)?;
    let (samples, retained) = (&series.samples, series.retained(ALL_TIME));

    reply.map(if debug { 16 } else { 14 });
    reply.field("totalSamples").integer(samples.count(retained.clone()));
    reply.field("memoryUsage").integer(series.memory_usage());
    reply.field("firstTimestamp").integer(samples.range(retained).next().unwrap_or_default().time);
    reply.field("lastTimestamp").integer(samples.last().unwrap_or_default().time);
    reply.field("retentionTime").integer(series.retention_ms);
    reply.field("chunkCount").integer(samples.chunks().len());
    reply.field("chunkSize").integer(samples.chunk_bytes);
    reply.field("chunkType").simple(if samples.encoding == Encoding::Plain {
        "uncompressed"
    } else {
        "compressed"
    });
    reply.field("duplicatePolicy").simple(OnDuplicate::NAMES[series.on_duplicate as usize].0);
    labels::write_all(reply.field("labels"), &series.labels);
    reply.field("sourceKey").bulk_or_null(rules::incoming(db, name, series).and(series.source.as_ref()));
    let outgoing = rules::outgoing(db, name, series);
    open_table(reply.field("rules"), outgoing.clone().count());
    for rule in outgoing {
        open_row(reply, &rule.destination, 3);
        reply.integer(rule.grid.duration);
        reply.simple(rule.aggregator.name().to_uppercase());
        reply.integer(rule.grid.align);
    }
    reply.field("ignoreMaxTimeDiff").integer(series.ignore.0);
    reply.field("ignoreMaxValDiff").double(series.ignore.1);
    if debug {
        reply.field("keySelfName").bulk(name);
        reply.field("Chunks").array(samples.chunks().len());
        samples.chunks().for_each(|chunk| write_chunk(reply, chunk));
    }
    Ok(())
}

fn write_chunk(reply: &mut Reply<'_>, chunk: &Chunk) {
    reply.map(5);
    reply.field("startTimestamp").integer(chunk.first_time());
    reply.field("endTimestamp").integer(chunk.last().time);
    reply.field("samples").integer(chunk.len());
    reply.field("size").integer(chunk.bytes().len());
    reply.field("bytesPerSample").double(chunk.bytes().len() as f64 / chunk.len() as f64);
}
