//! Sends each replica its next bytes: the snapshot, then what was spilled, then the backlog.
//!
//! Only a small window is ever in a replica's output buffer, so a slow one costs little memory.

use std::io;

use bytes::Bytes;

use super::spill::{Done, Job};
use super::{Phase, Replica, drop_replica};
use crate::client::ClientId;
use crate::persistence::SnapshotStream;
use crate::replication::Replication;
use crate::server::Server;

const WINDOW_BYTES: usize = 1 << 20;

/// What may pile up in memory while the disk is busy with earlier spilled bytes.
const MAX_QUEUED_BYTES: usize = 1 << 30;

/// Which of a replica's two spills a job is for.
#[derive(Clone, Copy)]
enum Content {
    Snapshot,
    Stream,
}

pub fn seal(server: &mut Server) {
    let Replication { stream, replicas, .. } = &mut server.replication;
    stream.seal(|offset, bytes| replicas.keep_evicted(offset, bytes));
}

pub fn feed_all(server: &mut Server) {
    seal(server);
    let mut next = server.replication.replicas.attached.keys().next().copied();
    while let Some(id) = next {
        feed(server, id);
        next = server.replication.replicas.attached.range(id..).map(|(id, _)| *id).find(|later| *later != id);
    }
}

pub fn drained(server: &mut Server, id: ClientId) {
    if let Some(replica) = find(server, id) {
        replica.awaits_drain = false;
    }
}

fn find(server: &mut Server, id: ClientId) -> Option<&mut Replica> {
    server.replication.replicas.attached.get_mut(&id)
}

fn feed(server: &mut Server, id: ClientId) {
    let Some(client) = server.clients.get(id) else { return };
    let (room, limit) =
        (WINDOW_BYTES.saturating_sub(client.unsent_bytes()), server.config.replication.spill_bytes);
    let Some(replica) = find(server, id) else { return };
    if replica.spill.len() > limit {
        return drop_replica(server, id, "it is further behind than repl-spill-limit");
    }
    if replica.spill.queued_bytes() > MAX_QUEUED_BYTES {
        return drop_replica(server, id, "the disk cannot keep up with what it has yet to be sent");
    }
    let is_streaming = replica.is_online() && replica.spill.is_empty();
    let spill_job = replica.spill.job(replica.is_online() && room > 0);
    let (source, store_job) = match &mut replica.phase {
        Phase::Snapshot { source, .. } => (source.take_if(|_| room > 0), None),
        Phase::Measuring { source, store } => {
            (source.take_if(|_| store.queued_bytes() < WINDOW_BYTES), store.job(false))
        }
        Phase::Measured { store } => (None, store.job(room > 0)),
        Phase::Loading | Phase::Online => (None, None),
    };
    if let Some(source) = source {
        fetch_chunk(server, id, source);
    }
    for (job, content) in [(store_job, Content::Snapshot), (spill_job, Content::Stream)] {
        job.into_iter().for_each(|job| start_job(server, id, job, content));
    }
    let is_full = if is_streaming { !send_backlog(server, id, room) } else { room == 0 };
    if is_full && find(server, id).is_some_and(|replica| !std::mem::replace(&mut replica.awaits_drain, true))
    {
        server.report_drained(id);
    }
}

/// Sends up to `room` bytes, and returns whether that was all there is.
fn send_backlog(server: &mut Server, id: ClientId, room: usize) -> bool {
    let Replication { stream, replicas, .. } = &mut server.replication;
    let Some(replica) = replicas.attached.get_mut(&id) else { return true };
    let (mut next, end) = (replica.next, stream.backlog.end().min(replica.next + room as u64));
    replica.next = end;
    // Lent out, since sending takes the whole server.
    let backlog = std::mem::take(&mut stream.backlog);
    while let Some(piece) = backlog.read(next).filter(|_| next < end) {
        let piece = &piece[..piece.len().min((end - next) as usize)];
        send(server, id, piece);
        next += piece.len() as u64;
    }
    let is_all = end == backlog.end();
    server.replication.stream.backlog = backlog;
    // Ahead of the clients' replies, since the held ones wait for this round trip.
    server.flush_client(id);
    is_all
}

fn send(server: &mut Server, id: ClientId, bytes: &[u8]) {
    server.replication.stats.output_bytes += bytes.len() as u64;
    server.send(id, |output| output.raw(bytes));
}

fn fetch_chunk(server: &Server, id: ClientId, mut source: SnapshotStream) {
    let executor = server.handle();
    server.runtime.spawn(async move {
        let chunk = source.next_chunk().await;
        executor.run(move |server| match chunk {
            Ok(Some(chunk)) => take_chunk(server, id, source, &chunk),
            Ok(None) => end_snapshot(server, id),
            Err(error) => drop_replica(server, id, format_args!("its snapshot failed: {error}")),
        });
    });
}

fn take_chunk(server: &mut Server, id: ClientId, returned: SnapshotStream, chunk: &Bytes) {
    match find(server, id).map(|replica| &mut replica.phase) {
        Some(Phase::Snapshot { source, .. }) => {
            *source = Some(returned);
            send(server, id, chunk);
        }
        Some(Phase::Measuring { source, store }) => {
            *source = Some(returned);
            store.push(chunk);
        }
        _ => {}
    }
}

fn end_snapshot(server: &mut Server, id: ClientId) {
    let Some(replica) = find(server, id) else { return };
    match std::mem::replace(&mut replica.phase, Phase::Loading) {
        Phase::Snapshot { mark, .. } => {
            send(server, id, mark.as_bytes());
            snapshot_sent(server, id);
        }
        Phase::Measuring { store, .. } => {
            let header = format!("${}\r\n", store.len());
            replica.phase = Phase::Measured { store };
            send(server, id, header.as_bytes());
        }
        other => replica.phase = other,
    }
}

fn snapshot_sent(server: &mut Server, id: ClientId) {
    if find(server, id).is_some_and(|replica| replica.wants_snapshot_only) {
        server.replication.replicas.attached.remove(&id);
        server.close_after_reply(id);
    }
}

fn start_job(server: &Server, id: ClientId, job: Job, content: Content) {
    let executor = server.handle();
    server.runtime.spawn_blocking(move || {
        let done = job.run();
        executor.run(move |server| finish_job(server, id, done, content));
    });
}

fn finish_job(server: &mut Server, id: ClientId, done: io::Result<Done>, content: Content) {
    let done = match done {
        Ok(done) => done,
        Err(error) => return drop_replica(server, id, format_args!("cannot keep its data on disk: {error}")),
    };
    let Some(replica) = find(server, id) else { return };
    let bytes = match (content, &mut replica.phase) {
        (Content::Snapshot, Phase::Measuring { store, .. } | Phase::Measured { store }) => store.finish(done),
        (Content::Snapshot, _) => return,
        (Content::Stream, _) => replica.spill.finish(done),
    };
    let is_last = matches!(&replica.phase, Phase::Measured { store } if store.is_empty());
    if is_last {
        replica.phase = Phase::Online;
    }
    send(server, id, &bytes);
    if is_last {
        snapshot_sent(server, id);
    }
}
