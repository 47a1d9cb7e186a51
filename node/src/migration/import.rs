//! The target's side: it applies the source's commands as its own writes, no faster than its replicas and
//! its disk take them.

use picket_commands::{Args, excerpt};
use picket_control::api::Parcel;
use picket_control::{MigrationId, NodeId};
use picket_proto::resp::{Limits, RequestParser, Span};
use picket_replication::migration::{Event, Phase};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;

use super::{fail, link, step};
use crate::client::{ClientId, Kind};
use crate::server::Server;
use crate::{memory, persistence, replication};

/// Clients' writes commit behind the imported ones, so this bounds what a migration adds to their wait.
const MAX_UNSECURED_BYTES: u64 = 1 << 20;

/// The source accepted these values, so no setting here may refuse them.
const LIMITS: Limits = Limits { max_bulk_bytes: u32::MAX as usize, authenticated: true };

pub struct Import {
    link: JoinHandle<()>,
    echoes: mpsc::UnboundedSender<u32>,
    /// Lets the link bring the next parcel.
    ready: Option<oneshot::Sender<()>>,
    /// A mark that has been applied, and the point in the AOF that must be synced before it counts.
    unsynced_mark: Option<(u32, u64)>,
    applier: Applier,
}

struct Applier {
    client: ClientId,
    parser: RequestParser,
    input: Vec<u8>,
    spans: Vec<Span>,
}

impl Applier {
    fn apply(&mut self, server: &mut Server, commands: &[u8]) -> Result<(), String> {
        let limit = server.config.memory.max_bytes as usize;
        if limit != 0 && memory::counted(server) + commands.len() > limit {
            return Err("the target would pass its maxmemory".into());
        }
        persistence::check_writable(server).map_err(|error| format!("the target cannot write: {error}"))?;
        self.input.extend_from_slice(commands);
        let mut start = 0;
        while let Some(request) = self
            .parser
            .parse(&mut self.input[start..], LIMITS, &mut self.spans)
            .map_err(|error| error.to_string())?
        {
            let args = Args::new(&self.input[start..], &self.spans, server.db.layout());
            if !args.is_empty() {
                let failed = |error| format!("{} failed on the target: {error}", excerpt(args.at(0)));
                server.execute(self.client, args).map_err(failed)?;
            }
            start += request.len;
            self.spans.clear();
        }
        self.input.drain(..start);
        Ok(())
    }
}

pub fn start(server: &mut Server, id: MigrationId, source: NodeId) {
    let (echoes, to_echo) = mpsc::unbounded_channel();
    let Some(link) = link::pull(server, id, source, to_echo) else {
        return fail(server, id, "the source is unknown");
    };
    tracing::info!("Receiving slots from node {source} in migration {id}");
    let client = server.add_socketless_client(Kind::Internal);
    let applier = Applier { client, parser: RequestParser::default(), input: Vec::new(), spans: Vec::new() };
    server.migrations.imports.insert(id, Import { link, echoes, ready: None, unsynced_mark: None, applier });
}

/// After a failure `ready` is held back, so that the link stays until the topology gives the real reason.
pub fn receive(server: &mut Server, id: MigrationId, parcel: &Parcel, ready: oneshot::Sender<()>) {
    let Some(mut import) = server.migrations.imports.remove(&id) else { return };
    let applied =
        if is_receiving(server, id) { import.applier.apply(server, &parcel.commands) } else { Ok(()) };
    import.ready = Some(ready);
    if parcel.mark != 0 {
        import.unsynced_mark = Some((parcel.mark, persistence::log_position(server)));
    }
    server.migrations.imports.insert(id, import);
    if let Err(reason) = applied {
        fail(server, id, reason);
    }
}

fn is_receiving(server: &Server, id: MigrationId) -> bool {
    matches!(server.migrations.mover.phase(id), Some(Phase::Receiving { .. }))
}

pub fn advance(server: &mut Server) {
    let Some(committed) = replication::committed(server).filter(|_| !server.migrations.imports.is_empty())
    else {
        return;
    };
    let offset = replication::offset(server);
    let has_room =
        offset.saturating_sub(committed).max(server.persistence.unlogged_bytes()) < MAX_UNSECURED_BYTES;
    for id in
        server.migrations.imports.keys().copied().filter(|id| is_receiving(server, *id)).collect::<Vec<_>>()
    {
        let Some(import) = server.migrations.imports.get_mut(&id) else { continue };
        if let Some(ready) = import.ready.take_if(|_| has_room) {
            // A link that has ended has reported why.
            let _ = ready.send(());
        }
        if let Some((mark, position)) = import.unsynced_mark
            && persistence::sync_up_to(server, position)
        {
            server.migrations.imports.entry(id).and_modify(|import| import.unsynced_mark = None);
            step(server, Event::Marked { id, mark, offset });
        }
    }
    step(server, Event::Secured(committed));
}

pub fn echo(server: &Server, id: MigrationId, mark: u32) {
    if let Some(import) = server.migrations.imports.get(&id) {
        let _ = import.echoes.send(mark);
    }
}

pub fn close(server: &mut Server, id: MigrationId) {
    if let Some(import) = server.migrations.imports.remove(&id) {
        import.link.abort();
        server.close(import.applier.client);
    }
}
