//! Clients come and go: admission, closing, and the limits that are checked as time passes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use picket_proto::refusals;

use super::{Client, ClientId, Kind, Modes, Socket};
use crate::dispatch::{Backlog, State};
use crate::hooks;
use crate::net::{Accepted, Order, Traffic};
use crate::server::Server;

/// How long a closing client may take to read its last replies.
const LINGER: Duration = Duration::from_secs(30);

impl Server {
    pub(crate) fn admit_connection(&mut self, accepted: Accepted) {
        let open_to_all = hooks::needs_no_password(self);
        let is_local = accepted.addresses.is_none_or(|(peer, _)| peer.ip().to_canonical().is_loopback());
        let refusal = if self.clients.places_taken() >= self.config.clients.max_clients {
            Some(refusals::TOO_MANY_CLIENTS)
        } else {
            (self.config.net.protected_mode && open_to_all && !is_local).then_some(refusals::PROTECTED_MODE)
        };
        if let Some(refusal) = refusal {
            self.stats.rejected_connections += 1;
            return accepted.refuse(refusal);
        }
        if !self.config.net.tcp_keepalive.is_zero() {
            accepted.keep_alive(self.config.net.tcp_keepalive);
        }
        let traffic = Arc::new(Traffic::default());
        let socket = Socket {
            addresses: accepted.addresses,
            fd: accepted.fd(),
            tls: accepted.is_tls(),
            traffic: traffic.clone(),
        };
        let id = self.clients.add(Kind::Normal, Some(socket), self.clock.now()).id;
        hooks::log_out(self, id);
        self.stats.connections += 1;
        self.net.order(id, Order::Adopt(accepted.into_connection(id, traffic, open_to_all)));
    }

    /// A client with no socket, for [`execute`](Self::execute). [`close`](Self::close) it when done.
    pub fn add_socketless_client(&mut self, kind: Kind) -> ClientId {
        self.clients.add(kind, None, self.clock.now()).id
    }

    /// Runs no more of the client's commands, and closes it once it has been sent its replies.
    pub fn close_after_reply(&mut self, id: ClientId) {
        if self.clients.get(id).is_none() {
            return;
        }
        self.stop_waiting(id);
        let client = &mut self.clients[id];
        client.state = State::Closing { since: self.clock.now() };
        client.backlog = Backlog::default();
        if client.socket.is_none() {
            self.clients.gone.push(id);
        }
        self.clients.leaving.push(id);
        self.note_output(id);
    }

    /// Closes at once and drops what is unsent. Does nothing if the client has gone.
    pub fn close(&mut self, id: ClientId) {
        self.close_after_reply(id);
        if let Some(client) = self.clients.even_closing(id).filter(|client| client.socket.is_some()) {
            client.output.discard();
            self.net.order(id, Order::Close);
        }
    }

    pub(crate) fn socket_closed(&mut self, id: ClientId) {
        self.close(id);
        self.clients.gone.push(id);
    }

    /// Runs between commands, so that no handler finds its own client missing.
    pub(crate) fn forget_closed_clients(&mut self) {
        while let Some(id) = self.clients.leaving.pop() {
            self.reset_client(id);
            hooks::client_closed(self, id);
        }
        for id in std::mem::take(&mut self.clients.gone) {
            self.clients.by_number.remove(&id.number);
            if let Some(Socket { traffic, .. }) = self.clients.slab.remove(id.index()).socket {
                self.stats.closed_traffic.0 += traffic.read_bytes.load(Relaxed);
                self.stats.closed_traffic.1 += traffic.written_bytes.load(Relaxed);
            }
        }
    }

    /// Undoes everything that the client has registered.
    pub(super) fn reset_client(&mut self, id: ClientId) {
        crate::transaction::discard(self, id);
        crate::pubsub::leave_all(self, id);
        crate::tracking::disable(self, id);
        self.monitors.remove(&id);
    }

    /// Bytes read from and written to all sockets since the start.
    pub fn total_traffic(&self) -> (u64, u64) {
        let sockets = self.clients.slab.iter().filter_map(|(_, client)| client.socket.as_ref());
        sockets.fold(self.stats.closed_traffic, |(read, written), Socket { traffic, .. }| {
            (read + traffic.read_bytes.load(Relaxed), written + traffic.written_bytes.load(Relaxed))
        })
    }

    pub(crate) fn check_clients(&mut self) {
        let (now, timeout) = (self.clock.now(), self.config.clients.idle_timeout);
        let (mut expired, mut slow, mut memory) = (Vec::new(), Vec::new(), 0);
        for (_, client) in &self.clients.slab {
            match client.state {
                State::Closing { since } if now - since > LINGER => expired.push(client.id),
                State::Ready
                    if !timeout.is_zero() && now - client.active_at > timeout && may_idle_out(client) =>
                {
                    expired.push(client.id);
                }
                _ if client.unsent_bytes() > 0 => slow.push(client.id),
                _ => {}
            }
            memory += if is_evictable(client) { client.memory() } else { 0 };
        }
        expired.into_iter().for_each(|id| self.close(id));
        slow.into_iter().for_each(|id| self.enforce_output_limits(id));
        self.evict_clients(memory);
    }

    fn evict_clients(&mut self, mut memory: usize) {
        let limit = match self.config.clients.max_memory.of(self.config.memory.max_bytes) {
            0 => self.machine_memory / 8,
            limit => limit.max(128 << 10),
        } as usize;
        if memory <= limit {
            return;
        }
        let evictable = self.clients.iter().filter(|client| is_evictable(client));
        let mut by_size: Vec<(usize, ClientId)> =
            evictable.map(|client| (client.memory(), client.id)).collect();
        by_size.sort_unstable();
        while let Some((size, id)) = by_size.pop().filter(|_| memory > limit) {
            tracing::warn!(
                "Closing client {id}: its {size} bytes are the most, and all pass maxmemory-clients"
            );
            memory = memory.saturating_sub(size);
            self.stats.evicted_clients += 1;
            self.close(id);
        }
    }
}

fn may_idle_out(client: &Client) -> bool {
    let listens = client.subscriptions.any() || client.modes.contains(Modes::MONITOR);
    client.kind == Kind::Normal && !listens && !client.output.is_held()
}

fn is_evictable(client: &Client) -> bool {
    client.kind == Kind::Normal && !client.is_closing() && !client.modes.contains(Modes::NO_EVICT)
}
