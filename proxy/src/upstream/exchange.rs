//! Sends a client's requests and sees each to a final reply, through redirections and failovers.
//!
//! Requests for one node go as a chain: once the node refuses one as not run, it refuses the rest too.
//! So sending those again keeps the client's order.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use picket_control::NodeId;
use picket_proto::proxying::NOT_RUN;
use picket_proto::resp::{Frame, Protocol, Reply, encode_command};

use super::link::{Delivery, Receipt};
use super::{Failure, Link, Links};
use crate::proxy::Proxy;
use crate::routes::{Routes, Target};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
const KEPT_BYTES: usize = 64 << 10;

const UNCERTAIN: &str =
    "UNCERTAIN The link to the node broke before it answered. The command may or may not have run.";
pub const UNSERVED: &str = "CLUSTERDOWN No node has served this request in time. It did not run.";

/// What to do with a request that was sent and never answered.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Safety {
    Repeatable,
    AtMostOnce,
}

struct Item {
    /// One command or, for a transaction, several. The last one's reply is the item's.
    request: Range<usize>,
    commands: usize,
    target: Target,
    safety: Safety,
    /// Where a redirection has sent it, and whether that was `ASK`.
    detour: Option<(NodeId, bool)>,
    /// In `replies`.
    reply: Option<Range<usize>>,
}

impl Item {
    fn sent_commands(&self) -> usize {
        self.commands + usize::from(matches!(self.detour, Some((_, true))))
    }
}

/// The items that go to one node in one attempt.
struct Group {
    node: usize,
    reads_replica: bool,
    items: Vec<usize>,
}

#[derive(Default)]
pub struct Exchange {
    requests: Vec<u8>,
    replies: Vec<u8>,
    items: Vec<Item>,
    is_unchained: bool,
    /// The link that answered last.
    pub last_link: Option<Arc<Link>>,
}

impl Exchange {
    /// For links that may not be logged in, and so cannot start a chain.
    pub fn unchained() -> Self {
        Self { is_unchained: true, ..Self::default() }
    }

    /// Adds the `commands` that `write` encodes, and gives the index of their reply.
    #[inline]
    pub fn add(
        &mut self,
        target: Target,
        safety: Safety,
        commands: usize,
        write: impl FnOnce(&mut Vec<u8>),
    ) -> usize {
        let start = self.requests.len();
        write(&mut self.requests);
        self.items.push(Item {
            request: start..self.requests.len(),
            commands,
            target,
            safety,
            detour: None,
            reply: None,
        });
        self.items.len() - 1
    }

    /// Adds a reply that needs no node, so that it keeps its place among the others.
    pub fn add_reply(&mut self, protocol: Protocol, write: impl FnOnce(&mut Reply<'_>)) -> usize {
        let index = self.add(Target::Any, Safety::Repeatable, 0, |_| {});
        let start = self.replies.len();
        write(&mut Reply::new(&mut self.replies, protocol));
        self.items[index].reply = Some(start..self.replies.len());
        index
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    /// The size of the requests, and of the replies so far.
    pub fn bytes(&self) -> (usize, usize) {
        (self.requests.len(), self.replies.len())
    }

    #[inline]
    pub fn reply(&self, index: usize) -> &[u8] {
        &self.replies[self.items[index].reply.clone().unwrap_or_default()]
    }

    pub fn frame(&self, index: usize) -> Frame {
        match Frame::parse(self.reply(index)) {
            Ok(frame) => frame.map_or(Frame::Null, |(frame, _)| frame),
            Err(error) => Frame::Error(format!("ERR {error}")),
        }
    }

    pub fn keep_to_masters(&mut self) {
        for item in &mut self.items {
            if let Target::Copy(slot) = item.target {
                item.target = Target::Slot(slot);
            }
        }
    }

    pub fn clear(&mut self) {
        for buffer in [&mut self.requests, &mut self.replies] {
            buffer.clear();
            buffer.shrink_to(KEPT_BYTES);
        }
        self.items.clear();
        self.items.shrink_to(1024);
        self.last_link = None;
    }

    /// Afterwards every item has a reply, if only an error.
    pub async fn run(&mut self, proxy: &Proxy, links: &Links, spread: usize) {
        let mut patience = Patience::default();
        for attempt in 0.. {
            let routes = proxy.routes.borrow().clone();
            let unanswered = self.unanswered();
            self.attempt(proxy, &routes, links, spread + attempt).await;
            match self.unanswered() {
                0 => return,
                left if left < unanswered => patience = Patience::default(),
                _ if patience.wait(proxy, &routes).await => {}
                _ => break,
            }
        }
        (0..self.items.len()).for_each(|index| self.fail(index, UNSERVED));
    }

    /// One try, on a link that the items must use. What did not run is left without a reply.
    pub async fn run_on(&mut self, proxy: &Proxy, link: &Link) {
        let (items, routes) = (Vec::from_iter(0..self.items.len()), proxy.routes.borrow().clone());
        let delivery = self.submit(link, &items).await;
        self.absorb(proxy, &routes, &items, delivery);
    }

    /// One try. Afterwards [`unanswered`](Self::unanswered) items did not run, or may run again.
    pub async fn attempt(&mut self, proxy: &Proxy, routes: &Routes, links: &Links, spread: usize) {
        let submit = |group: Group| {
            let link = links.to(&routes.nodes[group.node], group.reads_replica);
            (self.submit(&link, &group.items), link, group.items)
        };
        let submitted: Vec<_> = self.groups(routes, spread).into_iter().map(submit).collect();
        for (delivery, link, items) in submitted {
            let delivery = delivery.await;
            self.absorb(proxy, routes, &items, delivery);
            self.last_link = Some(link);
        }
    }

    pub fn unanswered(&self) -> usize {
        self.items.iter().filter(|item| item.reply.is_none()).count()
    }

    /// Has an item that is still unanswered send something else next time.
    pub fn rewrite(&mut self, index: usize, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.requests.len();
        write(&mut self.requests);
        self.items[index].request = start..self.requests.len();
    }

    fn groups(&self, routes: &Routes, spread: usize) -> Vec<Group> {
        let (mut groups, mut detoured): (Vec<Group>, Vec<Target>) = (Vec::new(), Vec::new());
        for (index, item) in self.items.iter().enumerate().filter(|(_, item)| item.reply.is_none()) {
            // Until a redirected request has run, the later ones for its slot must not overtake it.
            if detoured.contains(&item.target) {
                continue;
            }
            let detour = item.detour.and_then(|(node, _)| routes.index_of(node));
            let (usual, is_asking) =
                (routes.resolve(item.target, spread), matches!(item.detour, Some((_, true))));
            if detour.is_some() && (is_asking || detour != usual) {
                detoured.push(item.target);
            }
            let Some(node) = detour.or(usual) else { continue };
            let reads_replica = matches!(item.target, Target::Copy(_));
            match groups.iter_mut().find(|group| group.node == node && group.reads_replica == reads_replica) {
                Some(group) => group.items.push(index),
                None => groups.push(Group { node, reads_replica, items: vec![index] }),
            }
        }
        groups
    }

    fn submit(&self, link: &Link, items: &[usize]) -> Receipt {
        let items = items.iter().map(|index| &self.items[*index]);
        let commands: usize = items.clone().map(Item::sent_commands).sum();
        let is_chain = commands > 1 && !self.is_unchained;
        link.submit(commands + usize::from(is_chain), |out| {
            if is_chain {
                encode_command(out, ["PROXY", "CHAIN", itoa::Buffer::new().format(commands)]);
            }
            for item in items {
                if item.sent_commands() > item.commands {
                    encode_command(out, ["PROXY", "ASKING"]);
                }
                out.extend_from_slice(&self.requests[item.request.clone()]);
            }
        })
    }

    fn absorb(
        &mut self,
        proxy: &Proxy,
        routes: &Routes,
        items: &[usize],
        Delivery { bytes, ends, failure }: Delivery,
    ) {
        let base = self.replies.len();
        self.replies.extend_from_slice(&bytes);
        let frame = |index: usize| index.checked_sub(1).map_or(0, |before| ends[before])..ends[index];
        let commands: usize = items.iter().map(|index| self.items[*index].sent_commands()).sum();
        let mut next = usize::from(commands > 1 && !self.is_unchained);
        for (place, &index) in items.iter().enumerate() {
            let item = &mut self.items[index];
            next += item.sent_commands();
            item.detour = None;
            if next > ends.len() {
                self.settle_unanswered(index, &items[place..], failure.as_ref());
                continue;
            }
            // A transaction's first refusal says why its `EXEC` was aborted, or why its `MULTI` was.
            let (first, last) = (next - item.commands, next - 1);
            let refused = (first..last).find(|index| bytes[frame(*index).start] == b'-');
            let reply = frame(
                refused
                    .filter(|index| *index == first || not_run(&bytes[frame(*index)]).is_some())
                    .unwrap_or(last),
            );
            match not_run(&bytes[reply.clone()]) {
                None => item.reply = Some(base + reply.start..base + reply.end),
                Some(reason) => self.prepare_retry(proxy, routes, index, &String::from_utf8_lossy(reason)),
            }
        }
    }

    #[cold]
    fn prepare_retry(&mut self, proxy: &Proxy, routes: &Routes, index: usize, reason: &str) {
        let item = &mut self.items[index];
        match reason.split(' ').collect::<Vec<_>>()[..] {
            [code @ ("MOVED" | "ASK"), _, address] => {
                item.detour = routes.announced_as(address).map(|node| (node, code == "ASK"))
            }
            ["NOSCRIPT", ..] => match with_script_body(proxy, &self.requests[item.request.clone()]) {
                Some(command) => self.rewrite(index, |out| encode_command(out, &command)),
                None => self.fail(index, reason),
            },
            _ => {}
        }
    }

    #[cold]
    fn settle_unanswered(&mut self, index: usize, from_it_on: &[usize], failure: Option<&Failure>) {
        let is_write = |index: &usize| self.items[*index].safety == Safety::AtMostOnce;
        match failure {
            Some(Failure::Refused(error)) => self.fail(index, error),
            Some(Failure::NotSent) => {}
            _ if is_write(&index) => self.fail(index, UNCERTAIN),
            // Sent again, this read could see a write that the client made after it.
            _ if from_it_on.iter().any(is_write) => {
                self.fail(index, "TRYAGAIN The link to the node broke before it answered")
            }
            _ => {}
        }
    }

    /// Does nothing to an item that has its reply.
    pub fn fail(&mut self, index: usize, error: &str) {
        if self.items[index].reply.is_none() {
            let start = self.replies.len();
            Reply::new(&mut self.replies, Protocol::Resp2).error(error);
            self.items[index].reply = Some(start..self.replies.len());
        }
    }
}

#[inline]
fn not_run(reply: &[u8]) -> Option<&[u8]> {
    Some(reply.strip_prefix(b"-")?.strip_prefix(NOT_RUN.as_bytes())?.trim_ascii_end())
}

/// The `EVAL` that does what an `EVALSHA` asks.
fn with_script_body(proxy: &Proxy, request: &[u8]) -> Option<Vec<Vec<u8>>> {
    let (request, _) = Frame::parse(request).ok()??;
    let mut args: Vec<Vec<u8>> =
        request.as_list()?.iter().filter_map(Frame::as_bytes).map(<[u8]>::to_vec).collect();
    let [name, script, ..] = &mut args[..] else { return None };
    *name = if name.eq_ignore_ascii_case(b"evalsha") { b"EVAL".to_vec() } else { b"EVAL_RO".to_vec() };
    *script = proxy.scripts.find(script)?.to_vec();
    Some(args)
}

/// Paces the attempts at requests that nobody serves, and ends them after `failover-timeout`.
#[derive(Default)]
pub struct Patience {
    deadline: Option<Instant>,
    pause: Duration,
}

impl Patience {
    /// Waits for a new topology, or a short while. Returns false when it is time to give up.
    pub async fn wait(&mut self, proxy: &Proxy, tried: &Arc<Routes>) -> bool {
        let deadline = *self.deadline.get_or_insert_with(|| Instant::now() + proxy.config.failover_timeout);
        // The first retry follows a redirection at once.
        let pause = std::mem::replace(&mut self.pause, FIRST_PAUSE);
        if !pause.is_zero() {
            self.pause = (2 * pause).min(LONGEST_PAUSE);
            let mut routes = proxy.routes.clone();
            let changed = async { drop(routes.wait_for(|routes| !Arc::ptr_eq(routes, tried)).await) };
            // Either outcome is a reason to try again.
            let _ = tokio::time::timeout(pause, changed).await;
        }
        pause.is_zero() || Instant::now() < deadline
    }
}
