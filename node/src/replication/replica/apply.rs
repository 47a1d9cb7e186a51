//! Runs the master's stream against the data.

use picket_commands::{Args, HashedKey};
use picket_keyspace::{Key, PREFETCH_WINDOW};
use picket_proto::resp::{Limits, ProtocolError, RequestParser, Span};

use crate::client::{ClientId, Kind};
use crate::server::Server;

const KEPT_BYTES: usize = 1 << 20;

/// A master's values were accepted there, so no setting here may refuse them.
const LIMITS: Limits = Limits { max_bulk_bytes: u32::MAX as usize, authenticated: true };

pub struct Applier {
    pub client: ClientId,
    parser: RequestParser,
    /// Begins at the stream's offset: any open transaction, then what has not been parsed.
    input: Vec<u8>,
    parsed: usize,
    spans: Vec<Span>,
    window: Vec<Command>,
}

struct Command {
    bytes: std::ops::Range<usize>,
    spans: std::ops::Range<usize>,
    key: HashedKey,
}

impl Applier {
    pub fn new(server: &mut Server) -> Self {
        let client = server.add_socketless_client(Kind::Master);
        server.clients[client].db = server.replication.stream.db.unwrap_or(0);
        let (input, spans, window) = Default::default();
        Self { client, parser: RequestParser::default(), input, parsed: 0, spans, window }
    }

    /// Goes on as a new client, from the start of any transaction that the old one had open.
    pub fn replace_client(&mut self, server: &mut Server) {
        *self = Self { input: std::mem::take(&mut self.input), ..Self::new(server) };
    }

    pub fn unapplied_bytes(&self) -> usize {
        self.input.len()
    }

    /// Applies every command that `chunk` completes. The offset moves only past whole transactions.
    pub fn apply(&mut self, server: &mut Server, chunk: Vec<u8>) -> Result<(), ProtocolError> {
        if self.input.is_empty() {
            self.input = chunk;
        } else {
            self.input.extend_from_slice(&chunk);
        }
        let mut relayed = 0;
        let outcome = loop {
            let outcome = self.fill_window(server);
            for command in &self.window {
                let args = Args::new(
                    &self.input[command.bytes.clone()],
                    &self.spans[command.spans.clone()],
                    server.db.layout(),
                );
                execute(server, self.client, args.with_hashed_key(command.key));
                let client = &server.clients[self.client];
                if client.transaction.is_none() {
                    server.replication.stream.db = Some(client.db);
                    server.replication.stream.relay(&self.input[relayed..command.bytes.end]);
                    relayed = command.bytes.end;
                }
            }
            if outcome.is_err() || self.window.len() < PREFETCH_WINDOW {
                break outcome;
            }
        };
        self.input.drain(..relayed);
        self.parsed -= relayed;
        if relayed > 0 {
            self.input.shrink_to(KEPT_BYTES);
        }
        outcome
    }

    fn fill_window(&mut self, server: &Server) -> Result<(), ProtocolError> {
        self.window.clear();
        self.spans.clear();
        while self.window.len() < PREFETCH_WINDOW {
            let (start, first_span) = (self.parsed, self.spans.len());
            // Parsing an inline command would rewrite its bytes, and no master sends one.
            if let Some(&byte) = self.input.get(start).filter(|byte| !b"*\r\n".contains(byte)) {
                return Err(ProtocolError::ExpectedBulk(byte));
            }
            let Some(request) = self.parser.parse(&mut self.input[start..], LIMITS, &mut self.spans)? else {
                break;
            };
            self.parsed += request.len;
            let args = Args::new(&self.input[start..], &self.spans[first_span..], server.db.layout());
            // Nearly every write names its key first, and a wrong guess costs only the hashing.
            let key = args.get(1).map(|_| args.key(1));
            let key =
                key.map(|key| HashedKey { index: 1, slot: key.slot(), hash: key.hash() }).unwrap_or_default();
            self.window.push(Command { bytes: start..self.parsed, spans: first_span..self.spans.len(), key });
        }
        let (keyspace, db) = (server.db.keyspace(), server.clients[self.client].db);
        let keys = self.window.iter().map(|command| Key::from_parts(&[], command.key.slot, command.key.hash));
        keyspace.prefetch(db, keys);
        Ok(())
    }
}

fn execute(server: &mut Server, client: ClientId, args: Args<'_>) {
    if args.is_empty() {
        return;
    }
    if let Err(error) = server.execute(client, args) {
        let failures = &mut server.replication.stats.failed_commands;
        *failures += 1;
        if failures.is_power_of_two() {
            let name = picket_commands::excerpt(args.at(0));
            tracing::error!(
                "The master's {name} failed here, so the data may differ ({failures} so far): {error}"
            );
        }
    }
}
