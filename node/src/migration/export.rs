//! The source's side: a snapshot of the slots, then their writes, through a thread that puts them in order.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use picket_commands::Effects;
use picket_control::MigrationId;
use picket_control::api::Parcel;
use picket_control::topology::SlotSet;
use picket_keyspace::{Outline, Piece, Record, Snapshot, SnapshotSink, Value, ValueRef};
use picket_replication::migration::Event;

use super::rebuild::{Commands, Filling};
use super::{fail, for_keyspace, step};
use crate::persistence::Spool;
use crate::persistence::snapshot::{self, Backlog};
use crate::server::{Server, spawn_background};

/// The target applies one parcel between two turns for its clients.
const PARCEL_BYTES: usize = 64 << 10;
const READY_PARCELS: usize = 8;

pub type Parcels = tokio::sync::mpsc::Receiver<Parcel>;

enum Message {
    Copy(Vec<u8>),
    /// A large value that shares its memory with the live one. The record's key is the `Vec`.
    Shared(Record<'static>, Vec<u8>, Value),
    CopyEnds,
    Writes(Vec<u8>),
    Mark(u32),
    Overflow,
}

impl Message {
    fn weight(&self) -> u64 {
        match self {
            Self::Copy(bytes) | Self::Writes(bytes) => bytes.len() as u64,
            Self::Shared(..) => PARCEL_BYTES as u64,
            Self::CopyEnds | Self::Mark(_) | Self::Overflow => 0,
        }
    }
}

#[derive(Clone)]
struct Queue {
    messages: Sender<Message>,
    backlog: Arc<Backlog>,
}

impl Queue {
    fn send(&self, message: Message) {
        let fits = self.backlog.add(message.weight());
        // A thread that has stopped has reported why.
        let _ = self.messages.send(if fits { message } else { Message::Overflow });
    }
}

pub struct Export {
    slots: picket_keyspace::SlotSet,
    walk: Option<Snapshot<Copier>>,
    /// This turn's writes to the slots.
    writes: Commands,
    queue: Queue,
    parcels: Option<Parcels>,
}

impl Export {
    #[inline]
    pub fn record(&mut self, effects: &Effects) {
        for effect in
            effects.iter().filter(|effect| effect.slot.is_some_and(|slot| self.slots.contains(slot)))
        {
            self.writes.on(effect.db).extend_from_slice(effect.command);
        }
    }

    pub fn queued_bytes(&self) -> usize {
        self.queue.backlog.queued_bytes() as usize
    }

    fn send_writes(&mut self) {
        if self.writes.len() > 0 {
            self.queue.send(Message::Writes(self.writes.take()));
        }
    }
}

struct Copier {
    commands: Commands,
    open: Option<Filling>,
    /// Only eviction has a use for it, and it makes a string slower to send.
    keeps_usage: bool,
    queue: Queue,
}

impl Copier {
    fn send_if_full(&mut self) {
        if self.commands.len() >= PARCEL_BYTES {
            self.queue.send(Message::Copy(self.commands.take()));
        }
    }
}

impl SnapshotSink for Copier {
    fn whole(&mut self, record: Record<'_>, value: ValueRef<'_>) {
        self.commands.whole(record, value, self.keeps_usage);
        self.send_if_full();
    }

    fn shared(&mut self, record: Record<'_>, value: Value) {
        self.queue.send(Message::Shared(Record { key: &[], ..record }, record.key.to_vec(), value));
    }

    fn begin(&mut self, record: Record<'_>, outline: Outline) {
        self.open = Some(Filling::begin(record, outline));
    }

    fn piece(&mut self, piece: Piece<'_>) {
        self.open.iter_mut().for_each(|filling| filling.piece(&mut self.commands, piece));
        self.send_if_full();
    }

    fn end(&mut self) {
        self.open.take().into_iter().for_each(|filling| filling.end(&mut self.commands));
    }
}

/// The target has connected. `None` unless this node is waiting for just that.
pub fn accept(server: &mut Server, id: MigrationId) -> Option<Parcels> {
    step(server, Event::Pulled { id, is_serving: !server.replication.is_frozen() });
    server.migrations.exports.get_mut(&id)?.parcels.take()
}

pub fn start(server: &mut Server, id: MigrationId, slots: &SlotSet) {
    tracing::info!("Sending slots {slots} in migration {id}");
    if let Err(error) = try_start(server, id, for_keyspace(slots)) {
        fail(server, id, format_args!("the source cannot copy the slots: {error}"));
    }
}

fn try_start(server: &mut Server, id: MigrationId, slots: picket_keyspace::SlotSet) -> io::Result<()> {
    let ((messages, inbox), (outlet, parcels)) = (mpsc::channel(), tokio::sync::mpsc::channel(READY_PARCELS));
    let queue = Queue { messages, backlog: Arc::new(Backlog::new(server.handle())) };
    let (backlog, executor, directory) =
        (queue.backlog.clone(), server.handle(), PathBuf::from(&server.config.server.dir));
    spawn_background("migration", move || {
        if let Err(error) = forward(&inbox, &backlog, Spool::new(directory), &outlet) {
            executor.run(move |server| fail(server, id, error));
        }
    })?;
    let keeps_usage = server.config.memory.max_bytes > 0;
    let copier = Copier { commands: Commands::default(), open: None, keeps_usage, queue: queue.clone() };
    let walk = Some(server.db.keyspace_mut().start_snapshot(Some(&slots), copier).map_err(io::Error::other)?);
    server
        .migrations
        .exports
        .insert(id, Export { slots, walk, writes: Commands::default(), queue, parcels: Some(parcels) });
    Ok(())
}

/// The thread. A write may read keys that the copy has not reached, so writes wait in `spool` for its end.
fn forward(
    inbox: &Receiver<Message>,
    backlog: &Backlog,
    spool: Spool,
    outlet: &tokio::sync::mpsc::Sender<Parcel>,
) -> io::Result<()> {
    let deliver =
        |parcel| outlet.blocking_send(parcel).map_err(|_| io::Error::other("the link to the target broke"));
    let send = |bytes: Vec<u8>| match bytes.len() {
        len if len <= 2 * PARCEL_BYTES => deliver(Parcel { commands: bytes, mark: 0 }),
        _ => bytes
            .chunks(PARCEL_BYTES)
            .try_for_each(|part| deliver(Parcel { commands: part.to_vec(), mark: 0 })),
    };
    let mut early_writes = Some(spool);
    for message in inbox {
        let weight = message.weight();
        match (message, &mut early_writes) {
            (Message::Writes(bytes), Some(spool)) => spool.push(bytes)?,
            (Message::Copy(bytes) | Message::Writes(bytes), _) => send(bytes)?,
            (Message::Shared(record, key, value), _) => {
                let (mut commands, mut sent) = (Commands::default(), Ok(()));
                commands.large(Record { key: &key, ..record }, value.as_ref(), &mut |commands| {
                    if commands.len() >= PARCEL_BYTES {
                        let bytes = commands.take();
                        sent = std::mem::replace(&mut sent, Ok(())).and_then(|()| send(bytes));
                    }
                });
                sent.and_then(|()| send(commands.take()))?;
            }
            (Message::CopyEnds, spool) => spool.take().into_iter().try_for_each(|spool| spool.drain(send))?,
            (Message::Mark(mark), _) => deliver(Parcel { commands: Vec::new(), mark })?,
            (Message::Overflow, _) => return Err(io::Error::other("writes to the slots outran the target")),
        }
        backlog.remove(weight, 0);
    }
    Ok(())
}

pub fn send_writes(server: &mut Server) {
    server.migrations.exports.values_mut().for_each(Export::send_writes);
}

pub fn mark(server: &mut Server, id: MigrationId, mark: u32) {
    server.settle();
    if let Some(export) = server.migrations.exports.get_mut(&id) {
        export.send_writes();
        export.queue.send(Message::Mark(mark));
    }
}

/// Walks on with the first copy that has room.
pub fn advance(server: &mut Server) {
    let mut exports = server.migrations.exports.iter_mut();
    let Some((&id, export)) =
        exports.find(|(_, export)| export.walk.is_some() && export.queue.backlog.has_room())
    else {
        return;
    };
    let keyspace = server.db.keyspace_mut();
    if let Some(complete) = export.walk.take_if(|walk| snapshot::walk(keyspace, walk)) {
        export.queue.send(Message::Copy(keyspace.end_snapshot(complete).commands.take()));
        export.queue.send(Message::CopyEnds);
        step(server, Event::Copied(id));
    }
    server.wake_soon();
}

pub fn close(server: &mut Server, id: MigrationId) {
    if let Some(walk) = server.migrations.exports.remove(&id).and_then(|export| export.walk) {
        server.db.keyspace_mut().end_snapshot(walk);
    }
}
