//! One client's connection. Ordinary requests gather into a round that is sent as a whole;
//! one that changes the session, or needs the whole cluster, runs alone between rounds.

mod blocking;
mod client;
mod fan_out;
mod handling;
mod handshake;
mod mail;
mod round;
mod subscriptions;
mod tracking;
mod transaction;
mod wire;

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::Poll;
use std::time::{Duration, Instant};

use picket_control::ShardId;
use picket_control::transport::Connection;
use picket_proto::refusals;
use picket_proto::resp::{Frame, Limits, Reply, RequestParser, Span, encode_command};
use tokio::sync::watch;

pub use handling::Handling;
use round::Round;
use subscriptions::Subscriptions;
use tracking::Tracking;
use transaction::{Transaction, Watch};
use wire::Wire;

use crate::coalescing;
use crate::proxy::{Proxy, lock};
use crate::registry::Client;
use crate::routes::{Routes, Target};
use crate::table::{Args, Table};
use crate::upstream::{Exchange, Links, Profile, Safety};

/// How soon subscriptions that could not be placed are tried again.
const REPAIR_PAUSE: Duration = Duration::from_millis(50);

/// `Err` is the error to answer.
type Outcome = Result<(), String>;

struct Session {
    proxy: Arc<Proxy>,
    client: Arc<Client>,
    wire: Wire,
    parser: RequestParser,
    round: Round,
    routes: watch::Receiver<Arc<Routes>>,

    /// `None` until the client has logged in, or is known not to need to.
    table: Option<Arc<Table>>,
    profile: Profile,
    links: Arc<Links>,
    reads_replicas: bool,
    /// The shards that `WAIT` must ask.
    written: BTreeSet<ShardId>,
    transaction: Option<Transaction>,
    watch: Option<Watch>,
    subscriptions: Subscriptions,
    tracking: Option<Tracking>,
    /// Subscriptions or tracking are missing on some node.
    needs_repair: bool,
    is_closing: bool,
}

pub async fn run(proxy: Arc<Proxy>, connection: Connection) {
    let (peer, config) = (connection.peer, &proxy.config);
    let mut wire = Wire::new(connection, config.query_buffer_limit);
    let Some(client) = proxy.registry.admit(peer, config.max_clients, config.push_buffer_limit) else {
        Reply::new(&mut wire.output, Default::default()).error(refusals::TOO_MANY_CLIENTS);
        return wire.close().await;
    };
    let profile = Profile { lane: client.id as usize % config.threads, ..Profile::default() };
    let mut session = Session {
        wire,
        parser: RequestParser::default(),
        round: Round::default(),
        routes: proxy.routes.clone(),
        table: None,
        links: proxy.pool.shared(&profile),
        profile,
        reads_replicas: config.read_from_replicas,
        written: BTreeSet::new(),
        transaction: None,
        watch: None,
        subscriptions: Subscriptions::default(),
        tracking: None,
        needs_repair: false,
        is_closing: false,
        client,
        proxy: proxy.clone(),
    };
    session.describe();
    match session.serve().await {
        Ok(()) => session.wire.close().await,
        Err(error) => tracing::debug!("Lost client {}: {error}", session.client.id),
    }
    proxy.registry.remove(session.client.id);
}

impl Session {
    async fn serve(&mut self) -> io::Result<()> {
        let (mut input, mut spans) = (Vec::new(), Vec::new());
        let mut active_at = Instant::now();
        while !self.is_closing {
            coalescing::note_arrival(&mut active_at);
            let next = self.gather_round(&mut spans);
            self.finish_round().await;
            let needs_input = matches!(next, Next::NeedsInput);
            match next {
                Next::NeedsInput if self.wire.has_ended => self.is_closing = true,
                Next::NeedsInput | Next::RoundIsFull => {}
                Next::Alone(len) => {
                    // A copy, since a blocking command goes on reading into the buffer.
                    input.clear();
                    input.shrink_to(wire::KEPT_BYTES);
                    input.extend_from_slice(&self.wire.unread()[..len]);
                    self.wire.consume(len);
                    Box::pin(self.run_alone(Args { bytes: &input, spans: &spans })).await?;
                }
                // The request is too large for a stranger, but the nodes may want no password.
                Next::Malformed(error) if error.is_about_login() && Box::pin(self.enter()).await.is_ok() => {}
                Next::Malformed(error) => {
                    self.reply().error(format!("ERR {error}"));
                    self.is_closing = true;
                }
            }
            self.rest(needs_input).await?;
        }
        Ok(())
    }

    fn gather_round(&mut self, spans: &mut Vec<Span>) -> Next {
        let limits =
            Limits { max_bulk_bytes: self.proxy.config.max_bulk_bytes, authenticated: self.table.is_some() };
        let (table, routes) = (self.table.clone(), self.routes.borrow().clone());
        let (mut input, mut count) = (self.wire.take_input(), 0);
        let next = loop {
            if self.round.is_full() || self.is_closing {
                break Next::RoundIsFull;
            }
            spans.clear();
            let request = match self.parser.parse(input.unread_mut(), limits, spans) {
                Ok(Some(request)) => request,
                Ok(None) => break Next::NeedsInput,
                Err(error) => break Next::Malformed(error),
            };
            count += u64::from(!spans.is_empty());
            let args = Args { bytes: &input.unread_mut()[..request.len], spans };
            let is_gathered = spans.is_empty()
                || table.as_ref().is_some_and(|table| self.gather(table, &routes, args, request.inline));
            if !is_gathered {
                break Next::Alone(request.len);
            }
            input.consume(request.len);
        };
        self.wire.put_input(input);
        self.proxy.commands.fetch_add(count, Relaxed);
        next
    }

    /// Sends the output and delivers pushes, until the session can go on.
    async fn rest(&mut self, needs_input: bool) -> io::Result<()> {
        loop {
            if self.client.has_mail() {
                self.read_mail();
            }
            if self.is_closing || (!needs_input && self.wire.output.len() < wire::KEPT_BYTES) {
                return Ok(());
            }
            let is_listening = self.subscriptions.any() || self.tracking.is_some();
            let (wire, client) = (&mut self.wire, &self.client);
            let transfer = poll_fn(|cx| match wire.poll(cx, needs_input) {
                Poll::Ready(outcome) => Poll::Ready(outcome.map(|()| true)),
                Poll::Pending => client.poll_mail(cx).map(|()| Ok(false)),
            });
            let may_go_on = if is_listening {
                let news = async {
                    if self.needs_repair {
                        tokio::time::sleep(REPAIR_PAUSE).await
                    } else {
                        drop(self.routes.changed().await)
                    }
                };
                let outcome =
                    tokio::select! { biased; () = news => None, outcome = transfer => Some(outcome?) };
                if outcome.is_none() {
                    Box::pin(self.repair()).await;
                }
                outcome.unwrap_or(false)
            } else {
                transfer.await?
            };
            if may_go_on {
                return Ok(());
            }
        }
    }

    async fn repair(&mut self) {
        self.routes.mark_unchanged();
        self.needs_repair = false;
        if self.repair_subscriptions().await.and(self.repair_tracking().await).is_err() {
            // Its user has lost the right to listen. A node would close it too.
            self.is_closing = true;
        }
    }

    fn reply(&mut self) -> Reply<'_> {
        Reply::new(&mut self.wire.output, self.profile.protocol)
    }

    /// Runs one command on each target, and gives the replies in that order.
    async fn ask_each(&mut self, targets: &[Target], safety: Safety, command: &[&[u8]]) -> Vec<Frame> {
        let mut exchange = Exchange::default();
        for target in targets {
            exchange.add(*target, safety, 1, |out| encode_command(out, command));
        }
        exchange.run(&self.proxy, &self.links, self.client.id as usize).await;
        (0..targets.len()).map(|index| exchange.frame(index)).collect()
    }

    async fn ask(&mut self, command: &[&[u8]]) -> Result<Frame, String> {
        match self.ask_each(&[Target::Any], Safety::Repeatable, command).await.pop() {
            Some(Frame::Error(error)) => Err(error),
            reply => Ok(reply.unwrap_or(Frame::Null)),
        }
    }

    /// Whether the client's user may run a command that the proxy answers itself.
    async fn check_permission(&mut self, args: Args<'_>) -> Outcome {
        self.ask(&[&b"PROXY"[..], b"ALLOWS"].into_iter().chain(args.from(0)).collect::<Vec<_>>())
            .await
            .map(drop)
    }

    /// Brings what `CLIENT LIST` shows up to date.
    fn describe(&self) {
        let mut description = lock(&self.client.description);
        let user = self.profile.login.as_ref().and_then(|login| login.user.as_deref());
        description.user = refusals::label(user.unwrap_or(b"default"), "").unwrap_or_default();
        (description.db, description.protocol) = (self.profile.db, self.profile.protocol);
        description.subscriptions = self.subscriptions.counts();
    }
}

enum Next {
    NeedsInput,
    RoundIsFull,
    /// The request of this length, at the front of the input, must run alone.
    Alone(usize),
    Malformed(picket_proto::resp::ProtocolError),
}
