//! Streams: listpacks of entries, then counters, then consumer groups.
//!
//! Each listpack opens with its entry counts and the field names of its first entry. Ids are stored as
//! differences from the id that precedes the listpack.

use std::collections::BTreeMap;

use picket_keyspace::stream::{self, ChunkLimits, Group, Stream, StreamId};

use crate::error::{Cause, Result, ensure};
use crate::format::tag;
use crate::input::Input;
use crate::output::Chunk;
use crate::packed::{Element, Elements, ListpackBuilder, Packing};

const DELETED: i64 = 1;
const SHARES_NAMES: i64 = 2;
/// Stands for an unknown counter or time.
const UNKNOWN: u64 = u64::MAX;
const DAMAGED: &str = "damaged stream";

pub(super) fn read(input: &mut Input<'_>, tag: u8, limits: ChunkLimits) -> Result<Stream> {
    let mut stream = Stream::default();
    for _ in 0..input.number()? {
        let origin = input.string()?.try_into().map(id_from_bytes).map_err(|_| Cause::Malformed(DAMAGED))?;
        read_entries(Elements::new(Packing::Listpack, input.string()?)?, origin, &mut stream, limits)?;
    }
    ensure(input.number()? == stream.len() as u64, "a stream's length does not match its entries")?;
    let last_id = read_id(input)?;
    ensure(last_id >= stream.last_id, "a stream has entries beyond its last id")?;
    stream.last_id = last_id;
    if tag >= tag::STREAM_2 {
        let _first_id = read_id(input)?;
        stream.max_deleted_id = read_id(input)?;
        stream.entries_added = input.number()?;
    }
    for _ in 0..input.number()? {
        let name = input.string()?.to_vec();
        let group = read_group(input, tag, &stream)?;
        ensure(stream.create_group(&name, group), "a consumer group occurs twice")?;
    }
    Ok(stream)
}

fn read_entries(
    mut elements: Elements<'_>,
    origin: StreamId,
    stream: &mut Stream,
    limits: ChunkLimits,
) -> Result<()> {
    let (live, _deleted) = (elements.required()?.integer()?, elements.required()?);
    let names: Vec<_> =
        (0..elements.required()?.integer()?).map(|_| elements.required()).collect::<Result<_>>()?;
    ensure(elements.required()?.integer()? == 0, DAMAGED)?;

    let len_before = stream.len();
    let (mut text, mut ends) = (Vec::new(), Vec::new());
    while let Some(flags) = elements.next()? {
        let flags = flags.integer()?;
        let ms = origin.ms.wrapping_add_signed(elements.required()?.integer()?);
        let id = StreamId::new(ms, origin.seq.wrapping_add_signed(elements.required()?.integer()?));
        text.clear();
        ends.clear();
        ends.push(0);
        let mut push = |element: Element<'_>| {
            text.extend_from_slice(element.text(&mut itoa::Buffer::new()));
            ends.push(text.len());
        };
        if flags & SHARES_NAMES != 0 {
            for &name in &names {
                push(name);
                push(elements.required()?);
            }
        } else {
            for _ in 0..elements.required()?.integer()? {
                push(elements.required()?);
                push(elements.required()?);
            }
        }
        let _element_count = elements.required()?;
        if flags & DELETED == 0 {
            let fields = ends.windows(3).step_by(2).map(|at| (&text[at[0]..at[1]], &text[at[1]..at[2]]));
            ensure(stream.append(id, fields, limits), "a stream's entries are out of order")?;
        }
    }
    ensure((stream.len() - len_before) as i64 == live, DAMAGED)
}

fn read_group(input: &mut Input<'_>, tag: u8, stream: &Stream) -> Result<Group> {
    let last_delivered = read_id(input)?;
    let entries_read = match tag {
        tag::STREAM_1 => stream.entries_added_through(last_delivered),
        _ => Some(input.number()?).filter(|&read| read != UNKNOWN),
    };
    let mut group = Group::new(last_delivered, entries_read);
    let mut unowned = BTreeMap::new();
    for _ in 0..input.number()? {
        let id = id_from_bytes(input.array()?);
        let delivery = (input.time_ms()?.max(0) as u64, input.number()?);
        ensure(unowned.insert(id, delivery).is_none(), "a pending entry occurs twice")?;
    }
    for _ in 0..input.number()? {
        let name = input.string()?.to_vec();
        let seen_ms = input.time_ms()?;
        let active_ms = if tag >= tag::STREAM_3 { input.time_ms()? } else { seen_ms };
        let is_new = group.create_consumer(&name, seen_ms.max(0) as u64, active_ms.try_into().ok());
        ensure(is_new, "a consumer occurs twice")?;
        for _ in 0..input.number()? {
            let id = id_from_bytes(input.array()?);
            let (delivered_ms, deliveries) = unowned
                .remove(&id)
                .ok_or(Cause::Malformed("a consumer holds an entry that is not pending"))?;
            group.assign(id, &name, delivered_ms, deliveries);
        }
    }
    ensure(unowned.is_empty(), "a pending entry has no consumer")?;
    Ok(group)
}

fn read_id(input: &mut Input<'_>) -> Result<StreamId> {
    Ok(StreamId::new(input.number()?, input.number()?))
}

fn id_from_bytes(bytes: [u8; 16]) -> StreamId {
    u128::from_be_bytes(bytes).into()
}

fn id_to_bytes(id: StreamId) -> [u8; 16] {
    u128::from(id).to_be_bytes()
}

pub(super) fn write(out: &mut Chunk, stream: &Stream, pause: &mut dyn FnMut(&mut Chunk)) {
    out.number(stream.chunk_count() as u64);
    for chunk in stream.chunks() {
        write_entries(out, chunk);
        pause(out);
    }
    out.number(stream.len() as u64);
    for id in [stream.last_id, stream.first_id(), stream.max_deleted_id] {
        write_id(out, id);
    }
    out.number(stream.entries_added);
    out.number(stream.groups().len() as u64);
    for (name, group) in stream.groups() {
        out.string(name);
        write_group(out, group, pause);
    }
}

fn write_entries(out: &mut Chunk, chunk: &stream::Chunk) {
    let first = chunk.entries().next();
    let origin = first.map_or(StreamId::MIN, |entry| entry.id);
    let names: Vec<&[u8]> = first.iter().flat_map(|entry| entry.fields()).map(|(name, _)| name).collect();
    let mut listpack = ListpackBuilder::default();
    for count in [chunk.len(), 0, names.len()] {
        listpack.integer(count as i64);
    }
    names.iter().for_each(|name| listpack.text(name));
    listpack.integer(0);
    for entry in chunk.entries() {
        let shares_names = entry.fields().map(|(name, _)| name).eq(names.iter().copied());
        let field_count = entry.fields().len() as i64;
        listpack.integer(if shares_names { SHARES_NAMES } else { 0 });
        listpack.integer(entry.id.ms.wrapping_sub(origin.ms) as i64);
        listpack.integer(entry.id.seq.wrapping_sub(origin.seq) as i64);
        if !shares_names {
            listpack.integer(field_count);
        }
        for (name, value) in entry.fields() {
            if !shares_names {
                listpack.text(name);
            }
            listpack.text(value);
        }
        listpack.integer(if shares_names { 3 + field_count } else { 4 + 2 * field_count });
    }
    out.string(&id_to_bytes(origin));
    out.string(&listpack.finish());
}

fn write_group(out: &mut Chunk, group: &Group, pause: &mut dyn FnMut(&mut Chunk)) {
    write_id(out, group.last_delivered);
    out.number(group.entries_read.unwrap_or(UNKNOWN));
    out.number(group.pending_len() as u64);
    for (id, pending) in group.pending(Stream::ALL_IDS) {
        out.raw(&id_to_bytes(id));
        out.time_ms(pending.delivered_ms);
        out.number(pending.deliveries);
        pause(out);
    }
    out.number(group.consumers().len() as u64);
    for consumer in group.consumers() {
        out.string(consumer.name());
        out.time_ms(consumer.seen_ms);
        out.time_ms(consumer.active_ms.unwrap_or(UNKNOWN));
        out.number(consumer.pending_len() as u64);
        consumer.pending_ids(Stream::ALL_IDS).for_each(|id| out.raw(&id_to_bytes(id)));
        pause(out);
    }
}

fn write_id(out: &mut Chunk, id: StreamId) {
    out.number(id.ms);
    out.number(id.seq);
}
