//! Replication links. They stand for TCP connections, so what the network drops is sent again and
//! what it reorders is put in order.

use std::time::Duration;

use picket_replication::shard::{Event, Lease, Process, Reign};
use picket_replication::{Backlog, History, Position};
use rand::Rng;

use super::{BACKLOG_BYTES, Node};
use crate::message::{LinkId, Message};
use crate::network::{Host, Network};

const HANDSHAKE_TIMEOUT: Duration = Duration::from_millis(90);
/// A new master may hear of its role a moment after its replicas, so the first refusals are retried at once.
const QUICK_RETRIES: u32 = 20;

#[derive(Debug)]
pub struct Upstream {
    master: Host,
    reign: Reign,
    state: State,
    refusals: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    Closed,
    Opening { link: LinkId, since: Duration },
    Open { link: LinkId },
}

impl Upstream {
    pub fn new(master: Host, reign: Reign) -> Self {
        Self { master, reign, state: State::Closed, refusals: 0 }
    }
}

#[derive(Debug)]
pub struct Downstream {
    host: Host,
    process: Process,
    sent: u64,
    acknowledged: u64,
}

impl Node {
    pub(super) fn close_links(&mut self, net: &mut Network) {
        if let Some(Upstream { master, state: State::Open { link }, .. }) = self.upstream.take() {
            net.send(self.host(), master, Message::Close { link });
        }
        for (link, replica) in std::mem::take(&mut self.downstream) {
            net.send(self.host(), replica.host, Message::Close { link });
        }
    }

    /// What the operating system tells the peers of a process that has died.
    pub fn crash(mut self, net: &mut Network) {
        self.close_links(net);
    }

    pub(super) fn tend_upstream(&mut self, net: &mut Network) {
        let (host, replica, position) = (self.host(), self.process, self.position());
        let Some(upstream) = &mut self.upstream else { return };
        match upstream.state {
            State::Open { link } => {
                net.send(host, upstream.master, Message::Ack { link, offset: position.offset })
            }
            State::Opening { since, .. } if net.now - since < HANDSHAKE_TIMEOUT => {}
            State::Opening { .. } | State::Closed => {
                let link = net.rng.random();
                upstream.state = State::Opening { link, since: net.now };
                net.send(
                    host,
                    upstream.master,
                    Message::Psync { link, replica, reign: upstream.reign, position },
                );
            }
        }
    }

    pub(super) fn tend_downstream(&mut self, net: &mut Network) {
        self.downstream.values_mut().for_each(|replica| replica.sent = replica.acknowledged);
        self.feed_replicas(net);
        self.downstream.values().for_each(|replica| self.request_lease(replica, net));
    }

    pub(super) fn feed_replicas(&mut self, net: &mut Network) {
        let (host, mut left_behind) = (self.host(), Vec::new());
        for (&link, replica) in &mut self.downstream {
            let mut bytes = Vec::new();
            while let Some(piece @ [_, ..]) = self.backlog.read(replica.sent + bytes.len() as u64) {
                bytes.extend(piece);
            }
            if replica.sent < self.backlog.start() {
                left_behind.push(link);
            } else if !bytes.is_empty() {
                net.send(host, replica.host, Message::Stream { link, offset: replica.sent, bytes });
                replica.sent = self.backlog.end();
            }
        }
        left_behind.into_iter().for_each(|link| self.detach(link, net));
    }

    pub(super) fn receive_from_peer(&mut self, from: Host, message: Message, net: &mut Network) {
        let upstream = self.upstream.as_ref().map(|upstream| upstream.state);
        let is_opening = |id| matches!(upstream, Some(State::Opening { link, .. }) if link == id);
        let is_open = |link| upstream == Some(State::Open { link });
        match message {
            Message::Psync { link, replica, reign, position } if self.member.reign() == Some(reign) => {
                self.attach(link, from, replica, position, net);
            }
            Message::Psync { link, .. } => net.send(self.host(), from, Message::Close { link }),
            Message::Ack { link, offset } => match self.downstream.get_mut(&link) {
                Some(replica) if offset >= replica.acknowledged => {
                    replica.acknowledged = offset;
                    let event = Event::Acknowledged(replica.process, offset);
                    self.step(event, net);
                }
                Some(_) => {}
                None => net.send(self.host(), from, Message::Close { link }),
            },
            Message::GrantLease { replica, reign, lease } if self.member.reign() == Some(reign) => {
                self.step(Event::Granted(replica, lease), net);
            }

            Message::Continue { link, id } if is_opening(link) => {
                if id != self.history.id {
                    self.history.branch(id, self.backlog.end());
                }
                self.set_upstream(State::Open { link }, net);
            }
            Message::FullSync { link, position, data } if is_opening(link) => {
                (self.data, self.history) = (data, History::new(position.id));
                self.backlog = Backlog::new(BACKLOG_BYTES, position.offset);
                self.set_upstream(State::Open { link }, net);
            }
            Message::Stream { link, offset, bytes } if is_open(link) => {
                let seen = self.backlog.end().checked_sub(offset);
                self.append(seen.and_then(|seen| bytes.get(seen as usize..)).unwrap_or_default());
                self.tend_upstream(net);
            }
            Message::RequestLease { replica, reign, lease }
                if replica == self.process
                    && self.member.grantor().grant(self.now(net), reign, lease.length) =>
            {
                net.send(self.host(), from, Message::GrantLease { replica, reign, lease });
            }

            Message::Close { link } if is_opening(link) => {
                if let Some(upstream) =
                    self.upstream.as_mut().filter(|upstream| upstream.refusals < QUICK_RETRIES)
                {
                    upstream.refusals += 1;
                    self.set_upstream(State::Closed, net);
                }
            }
            Message::Close { link } if is_open(link) => self.set_upstream(State::Closed, net),
            Message::Close { link } => self.detach(link, net),
            _ => {}
        }
    }

    fn set_upstream(&mut self, state: State, net: &mut Network) {
        if let Some(upstream) = &mut self.upstream {
            upstream.state = state;
        }
        self.tend_upstream(net);
    }

    fn attach(&mut self, link: LinkId, host: Host, process: Process, position: Position, net: &mut Network) {
        if !self.member.expects(process) || self.downstream.contains_key(&link) {
            return;
        }
        // The new link takes the place of the old one, so the replica never counts as gone.
        self.downstream.retain(|_, replica| replica.host != host);
        let resumed = self.history.can_continue(position, &self.backlog).is_ok().then_some(position.offset);
        let answer = match resumed {
            Some(_) => Message::Continue { link, id: self.history.id },
            None => Message::FullSync { link, position: self.position(), data: self.data },
        };
        net.send(self.host(), host, answer);
        let start = resumed.unwrap_or(self.backlog.end());
        let replica = Downstream { host, process, sent: start, acknowledged: start };
        self.request_lease(&replica, net);
        self.downstream.insert(link, replica);
        self.step(Event::Attached(process, resumed), net);
        self.feed_replicas(net);
    }

    fn detach(&mut self, link: LinkId, net: &mut Network) {
        if let Some(replica) = self.downstream.remove(&link) {
            self.step(Event::Detached(replica.process), net);
        }
    }

    fn request_lease(&self, replica: &Downstream, net: &mut Network) {
        if let Some(reign) = self.member.reign() {
            let lease = Lease { requested_at: self.now(net), length: self.topology.policy.lease() };
            net.send(
                self.host(),
                replica.host,
                Message::RequestLease { replica: replica.process, reign, lease },
            );
        }
    }
}
