//! The commands that rebuild a key on another node. A large value takes many, each of them small.

use picket_keyspace::stream::Stream;
use picket_keyspace::{Outline, Piece, Record, Usage, ValueRef};
use picket_proto::number::format_f64;
use picket_proto::resp::{Protocol, Reply, encode_command};
use picket_rdb::{Dialect, payload};

/// About the most that one command carries of a value that can be divided.
const PIECE_BYTES: usize = 16 << 10;
const MAX_WHOLE_STRING_BYTES: usize = 256 << 10;

/// RESP commands that do not depend on which database was selected before them.
#[derive(Default)]
pub struct Commands {
    bytes: Vec<u8>,
    selected: Option<usize>,
}

impl Commands {
    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    pub fn take(&mut self) -> Vec<u8> {
        std::mem::take(self).bytes
    }

    /// The buffer, for commands on `db`.
    pub fn on(&mut self, db: usize) -> &mut Vec<u8> {
        if self.selected.replace(db) != Some(db) {
            encode_command(&mut self.bytes, ["SELECT", itoa::Buffer::new().format(db)]);
        }
        &mut self.bytes
    }

    /// A value that is small, or a string. Its usage goes along if `keeps_usage`.
    pub fn whole(&mut self, record: Record<'_>, value: ValueRef<'_>, keeps_usage: bool) {
        let (out, key) = (self.on(record.db), record.key);
        match value {
            ValueRef::String(text) if text.len() > MAX_WHOLE_STRING_BYTES => {
                text.chunks(MAX_WHOLE_STRING_BYTES)
                    .for_each(|part| encode_command(out, [b"APPEND", key, part]));
                expire(out, key, record.expires_at);
            }
            ValueRef::String(text) if !keeps_usage => match record.expires_at {
                Some(at) => encode_command(
                    out,
                    [b"SET", key, text, b"PXAT", itoa::Buffer::new().format(at).as_bytes()],
                ),
                None => encode_command(out, [b"SET", key, text]),
            },
            _ => {
                let (option, usage) = match record.usage {
                    Usage::IdleSeconds(seconds) => (&b"IDLETIME"[..], seconds),
                    Usage::Frequency(frequency) => (&b"FREQ"[..], frequency.into()),
                };
                let (mut at, mut digits) = (itoa::Buffer::new(), itoa::Buffer::new());
                let (at, usage) =
                    (at.format(record.expires_at.unwrap_or(0)).as_bytes(), digits.format(usage).as_bytes());
                let payload = payload::dump(value, Dialect::Redis, false);
                encode_command(out, [b"RESTORE", key, at, &payload, b"ABSTTL", option, usage]);
            }
        }
    }

    /// A large list, stream or extension. `pause` is called between commands.
    pub fn large(&mut self, record: Record<'_>, value: ValueRef<'_>, pause: &mut dyn FnMut(&mut Self)) {
        match value {
            ValueRef::List(list) => {
                let mut filling = Filling::new(record, "RPUSH");
                for element in list.iter() {
                    filling.push(self, &[&element]);
                    pause(self);
                }
                filling.end(self);
            }
            ValueRef::Stream(stream) => self.stream(record, stream, pause),
            _ => self.whole(record, value, true),
        }
    }

    /// The groups go first, in a stream without entries: no command can make a deleted entry pending.
    fn stream(&mut self, record: Record<'_>, stream: &Stream, pause: &mut dyn FnMut(&mut Self)) {
        let mut shell = Stream::default();
        for (name, group) in stream.groups() {
            shell.create_group(name, group.clone());
        }
        self.whole(record, ValueRef::Stream(&shell), true);
        for entry in stream.range(Stream::ALL_IDS) {
            let id = entry.id.text();
            let fields = entry.fields().flat_map(|(name, value)| [name, value]);
            encode_command(
                self.on(record.db),
                [b"XADD", record.key, &id].into_iter().chain(fields).collect::<Vec<_>>(),
            );
            pause(self);
        }
        let (last, deleted, added) =
            (stream.last_id.text(), stream.max_deleted_id.text(), stream.entries_added.to_string());
        let counters =
            [b"XSETID", record.key, &last, b"ENTRIESADDED", added.as_bytes(), b"MAXDELETEDID", &deleted];
        encode_command(self.on(record.db), counters);
    }
}

fn expire(out: &mut Vec<u8>, key: &[u8], expires_at: Option<u64>) {
    if let Some(at) = expires_at {
        encode_command(out, [b"PEXPIREAT", key, itoa::Buffer::new().format(at).as_bytes()]);
    }
}

/// A collection that is being sent a command's worth of elements at a time.
pub struct Filling {
    db: usize,
    key: Vec<u8>,
    expires_at: Option<u64>,
    command: &'static str,
    arguments: Vec<u8>,
    count: usize,
    /// Commands that set the expiries of the fields in `arguments`.
    deadlines: Vec<u8>,
}

impl Filling {
    fn new(record: Record<'_>, command: &'static str) -> Self {
        let Record { db, key, expires_at, .. } = record;
        Self {
            db,
            key: key.to_vec(),
            expires_at,
            command,
            arguments: Vec::new(),
            count: 0,
            deadlines: Vec::new(),
        }
    }

    pub fn begin(record: Record<'_>, outline: Outline) -> Self {
        Self::new(
            record,
            match outline {
                Outline::Set { .. } => "SADD",
                Outline::Hash { .. } => "HSET",
                Outline::SortedSet { .. } => "ZADD",
            },
        )
    }

    pub fn piece(&mut self, out: &mut Commands, piece: Piece<'_>) {
        match piece {
            Piece::Member(member) => self.push(out, &[member]),
            Piece::Scored { member, score } => self.push(out, &[format_f64(score).as_bytes(), member]),
            Piece::Field { name, value, deadline } => {
                if let Some(at) = deadline.map(|at| at.to_string()) {
                    encode_command(
                        &mut self.deadlines,
                        [b"HPEXPIREAT", &self.key[..], at.as_bytes(), b"FIELDS", b"1", name],
                    );
                }
                self.push(out, &[name, value]);
            }
        }
    }

    fn push(&mut self, out: &mut Commands, arguments: &[&[u8]]) {
        let mut encoded = Reply::new(&mut self.arguments, Protocol::Resp2);
        arguments.iter().for_each(|argument| encoded.bulk(argument));
        self.count += arguments.len();
        if self.arguments.len() >= PIECE_BYTES {
            self.flush(out);
        }
    }

    fn flush(&mut self, out: &mut Commands) {
        let mut command = Reply::new(out.on(self.db), Protocol::Resp2);
        command.array(2 + std::mem::take(&mut self.count));
        command.bulk(self.command);
        command.bulk(&self.key);
        for part in [&mut self.arguments, &mut self.deadlines] {
            command.raw(part);
            part.clear();
        }
    }

    pub fn end(mut self, out: &mut Commands) {
        if self.count > 0 {
            self.flush(out);
        }
        expire(out.on(self.db), &self.key, self.expires_at);
    }
}
