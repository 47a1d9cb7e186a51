//! `XREAD` and `XREADGROUP`.

use std::ops::Range;
use std::time::Duration;

use picket_keyspace::stream::{Group, Pending, Stream, StreamId};
use smallvec::SmallVec;

use super::visit::{Delivery, Visit};
use super::{find_group, id, limit_or_all, write_entries, write_entry};
use crate::KeyFlag::{Access, RO};
use crate::{Args, Db, Error, KeyFlags, KeyPositions, Reply};

struct Request<'a> {
    args: Args<'a>,
    count: usize,
    /// With `BLOCK`, the timeout, if there is one.
    block: Option<Option<Duration>>,
    /// The group and the consumer.
    reader: Option<(&'a [u8], &'a [u8])>,
    no_ack: bool,
    /// The positions of the keys. As many ids follow them.
    keys: Range<usize>,
}

impl<'a> Request<'a> {
    fn parse(args: Args<'a>, for_group: bool) -> Result<Self, Error> {
        let group_only = |option| {
            format!("ERR The {option} option is only supported by XREADGROUP. You called XREAD instead.")
        };
        let mut request =
            Self { args, count: usize::MAX, block: None, reader: None, no_ack: false, keys: 0..0 };
        let mut rest = args.rest(1);
        while !rest.option("STREAMS", 1) {
            if rest.flag("COUNT") {
                request.count = limit_or_all(rest.integer()?);
            } else if rest.flag("BLOCK") {
                request.block = Some(args.timeout_millis(rest.index()?)?.map(Duration::from_millis));
            } else if rest.option("GROUP", 2) {
                request.reader = Some((rest.value()?, rest.value()?));
                for_group.then_some(()).ok_or_else(|| group_only("GROUP"))?;
            } else if rest.flag("NOACK") {
                request.no_ack = true;
                for_group.then_some(()).ok_or_else(|| group_only("NOACK"))?;
            } else {
                return Err(Error::SYNTAX);
            }
        }
        if rest.len() % 2 == 1 {
            let (name, symbol) = if for_group { ("xreadgroup", '>') } else { ("xread", '$') };
            let rule = format!("for each stream key an ID or '{symbol}' must be specified.");
            return Err(format!("ERR Unbalanced '{name}' list of streams: {rule}").into());
        }
        request.keys = rest.position()..rest.position() + rest.len() / 2;
        Ok(request)
    }

    fn id_text(&self, key_index: usize) -> &'a [u8] {
        self.args.at(key_index + self.keys.len())
    }

    /// The timeout, if the client is to wait.
    fn wait(&self, db: &Db) -> Option<Option<Duration>> {
        self.block.filter(|_| db.may_block())
    }
}

/// Opens one stream's part of the reply.
fn write_stream_name(reply: &mut Reply<'_>, name: &[u8]) {
    if !reply.is_resp3() {
        reply.array(2);
    }
    reply.bulk(name);
}

fn finish_streams(reply: &mut Reply<'_>, streams: picket_proto::resp::Deferred, served: usize) {
    match served {
        0 => reply.null_array(),
        _ if reply.is_resp3() => reply.finish_map(streams, served),
        _ => reply.finish_array(streams, served),
    }
}

pub(super) fn xread(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    const GROUP_ID: Error = Error::new(
        "ERR The > ID can be specified only when calling XREADGROUP using the GROUP <group> <consumer> option.",
    );
    let request = Request::parse(args, false)?;
    let (streams, mut served) = (reply.defer(), 0);
    for index in request.keys.clone() {
        let stream = db.get::<Stream>(args.key(index))?;
        let top = stream.and_then(Stream::top_id);
        let ids = match request.id_text(index) {
            b">" => return Err(GROUP_ID),
            b"$" => continue,
            b"+" => stream.map_or(StreamId::MIN, |stream| stream.last_id)..=StreamId::MAX,
            text => id::after(id::exact(text)?),
        };
        if let Some(stream) = stream.filter(|_| top.is_some_and(|top| ids.contains(&top))) {
            write_stream_name(reply, args.at(index));
            write_entries(reply, stream.range(ids).take(request.count));
            served += 1;
        }
    }
    let Some(timeout) = request.wait(db).filter(|_| served == 0) else {
        finish_streams(reply, streams, served);
        return Ok(());
    };

    // When the command runs again, `$` must still mean the last id as of now.
    let mut again: Vec<_> = args.iter().map(<[u8]>::to_vec).collect();
    for index in request.keys.clone().filter(|index| request.id_text(*index) == b"$") {
        let last_id = db.peek_as::<Stream>(args.key(index))?.map_or(StreamId::MIN, |stream| stream.last_id);
        again[index + request.keys.len()] = last_id.text().to_vec();
    }
    db.block_on(request.keys.map(|index| args.key(index)), "stream", timeout, Some(again));
    Ok(())
}

/// A group or consumer may be called `STREAMS`, so searching for that word is not enough.
pub(super) fn xreadgroup_keys(args: Args<'_>, found: &mut KeyPositions) {
    let keys = Request::parse(args, true).map_or(0..0, |request| request.keys);
    found.extend(keys.map(|index| (index, KeyFlags::of(&[RO, Access]))));
}

pub(super) fn xreadgroup(db: &mut Db, args: Args<'_>, reply: &mut Reply<'_>) -> Result<(), Error> {
    let request = Request::parse(args, true)?;
    let (group_name, consumer) =
        request.reader.ok_or(Error::new("ERR Missing GROUP option for XREADGROUP"))?;
    let mut history_starts = SmallVec::<[_; 4]>::new();
    for index in request.keys.clone() {
        let key = args.key(index);
        let group = find_group(db.get::<Stream>(key)?, key, group_name);
        group.map_err(|error| format!("{error} in XREADGROUP with GROUP option"))?;
        history_starts.push(history_start(request.id_text(index))?);
    }

    let now_ms = db.now_ms();
    let (streams, mut served) = (reply.defer(), 0);
    for (index, history_start) in request.keys.clone().zip(history_starts) {
        let key = args.key(index);
        let stream = db.peek_as::<Stream>(key)?.ok_or(Error::NO_SUCH_KEY)?;
        let group = find_group(Some(stream), key, group_name)?;
        let mut visit = Visit::new(key, group_name, consumer);
        if history_start.is_some() || stream.top_id().is_some_and(|top| top > group.last_delivered) {
            let reading = Reading { stream, group, count: request.count, now_ms };
            write_stream_name(reply, key.bytes());
            match history_start {
                Some(start) => reading.history(consumer, start, &mut visit, reply),
                None => reading.news(request.no_ack, &mut visit, reply),
            }
            served += 1;
        }
        visit.commit(db)?;
    }
    match request.wait(db).filter(|_| served == 0) {
        Some(timeout) => db.block_on(request.keys.map(|index| args.key(index)), "stream", timeout, None),
        None => finish_streams(reply, streams, served),
    }
    Ok(())
}

/// The id after which a consumer rereads its pending entries, or `None` if it asks for new ones.
fn history_start(text: &[u8]) -> Result<Option<StreamId>, Error> {
    let symbol = match text {
        b">" => return Ok(None),
        b"$" => '$',
        b"+" => '+',
        _ => return id::exact(text).map(Some),
    };
    Err(Error::from(format!(
        "ERR The {symbol} ID is meaningless in the context of XREADGROUP: you want to read the history of this \
         consumer by specifying a proper ID, or use the > ID to get new messages. \
         The {symbol} ID would just return an empty result set."
    )))
}

struct Reading<'a> {
    stream: &'a Stream,
    group: &'a Group,
    count: usize,
    now_ms: u64,
}

impl Reading<'_> {
    fn news(&self, no_ack: bool, visit: &mut Visit<'_>, reply: &mut Reply<'_>) {
        let (mut last, mut entries_read) = (self.group.last_delivered, self.group.entries_read);
        let entries = self.stream.range(id::after(last)).take(self.count).inspect(|entry| {
            entries_read = self.stream.entries_read_after(last, entries_read, entry.id);
            last = entry.id;
            if !no_ack {
                visit.deliveries.push(Delivery { id: entry.id, at_ms: self.now_ms, count: 1 });
            }
        });
        write_entries(reply, entries);
        visit.advance = Some((last, entries_read));
        visit.active = !no_ack;
    }

    fn history(&self, consumer: &[u8], start: StreamId, visit: &mut Visit<'_>, reply: &mut Reply<'_>) {
        let (list, mut len) = (reply.defer(), 0);
        for (id, pending) in self.group.pending_of(consumer, id::after(start)).take(self.count) {
            len += 1;
            let Some(entry) = self.stream.get(id) else {
                reply.array(2);
                reply.bulk(id.text());
                reply.null_array();
                continue;
            };
            write_entry(reply, entry);
            visit.deliveries.push(Delivery {
                id,
                at_ms: self.now_ms,
                count: Pending::count_after(pending.deliveries),
            });
        }
        reply.finish_array(list, len);
    }
}
