//! The executor's end of a snapshot: it encodes what the keyspace emits, and passes it on in chunks.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use bytes::Bytes;
use picket_keyspace::{Outline, Piece, Record, SnapshotSink, Usage, Value, ValueRef};
use picket_rdb::{Encoder, KeyHeader, Version};

use super::Backlog;
use super::packing::{CHUNK_BYTES, Message, SharedKey, SharedValue};

pub struct Feed {
    keys: Encoder,
    pieces: Encoder,
    /// Only eviction has a use for them, and they cost a few bytes a key.
    keeps_idle_times: bool,
    /// `None` once the snapshot has been given up.
    messages: Option<Sender<Message>>,
    backlog: Arc<Backlog>,
}

impl Feed {
    pub fn new(
        version: Version,
        keeps_idle_times: bool,
        messages: Sender<Message>,
        backlog: Arc<Backlog>,
    ) -> Self {
        let (keys, pieces) = (Encoder::new(version), Encoder::new(version));
        Self { keys, pieces, keeps_idle_times, messages: Some(messages), backlog }
    }

    pub fn send(&mut self, mut message: Message) {
        let Some(messages) = &self.messages else { return };
        let fits = self.backlog.add(message.weight());
        if !fits {
            message = Message::Abort(io::Error::other("writes outran the disk"));
        }
        // A thread that has stopped reports why.
        if messages.send(message).is_err() || !fits {
            self.messages = None;
        }
    }

    pub fn finish(mut self) {
        self.send_keys();
        self.send(Message::Finish);
    }

    fn send_keys(&mut self) {
        let chunk = self.keys.take();
        self.send(Message::Keys(chunk));
    }

    fn send_pieces(&mut self, is_last: bool) {
        let chunk = self.pieces.take();
        self.send(Message::Pieces { chunk, is_last });
    }

    fn send_shared(&mut self, record: Record<'_>, value: SharedValue) {
        let KeyHeader { db, name, expires_at, usage } = self.header(record);
        self.send(Message::Shared(Box::new(SharedKey { db, name: name.to_vec(), expires_at, usage, value })));
    }

    fn header<'a>(&self, record: Record<'a>) -> KeyHeader<'a> {
        let usage =
            Some(record.usage).filter(|usage| self.keeps_idle_times || matches!(usage, Usage::Frequency(_)));
        KeyHeader { db: record.db, name: record.key, expires_at: record.expires_at, usage }
    }
}

impl SnapshotSink for Feed {
    fn whole(&mut self, record: Record<'_>, value: ValueRef<'_>) {
        self.keys.key(self.header(record), value);
        if self.keys.buffered() >= CHUNK_BYTES {
            self.send_keys();
        }
    }

    fn shared(&mut self, record: Record<'_>, value: Value) {
        self.send_shared(record, SharedValue::Chunked(value));
    }

    fn blob(&mut self, record: Record<'_>, blob: &Bytes) {
        if blob.len() < CHUNK_BYTES {
            self.whole(record, ValueRef::String(blob));
        } else {
            self.send_shared(record, SharedValue::Blob(blob.clone()));
        }
    }

    fn begin(&mut self, record: Record<'_>, outline: Outline) {
        self.pieces.begin(self.header(record), outline);
    }

    fn piece(&mut self, piece: Piece<'_>) {
        self.pieces.piece(piece);
        if self.pieces.buffered() >= CHUNK_BYTES {
            self.send_pieces(false);
        }
    }

    fn end(&mut self) {
        self.send_pieces(true);
    }
}
