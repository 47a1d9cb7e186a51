//! Carries published messages to the other nodes: in order, and at most once.

use std::collections::{BTreeMap, VecDeque};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use picket_commands::Args;
use picket_control::api::node_client::NodeClient;
use picket_control::api::{Addressee, MAX_MESSAGE_BYTES, Publication, Publications};
use picket_control::transport::{self, Security};
use picket_control::{Address, NodeId, Topology};
use tokio::sync::Notify;
use tokio::task::JoinHandle;

use super::service::addressee;
use crate::pubsub::Scope;
use crate::server::Server;

/// What may wait for one node. A message that would pass it is not sent to that node.
const QUEUE_BYTES: usize = MAX_MESSAGE_BYTES / 2;
const BATCH_BYTES: usize = 256 << 10;
/// What a message costs besides its text.
const OVERHEAD_BYTES: usize = 96;
const RECONNECT_PAUSE: Duration = Duration::from_millis(100);

/// A link is opened when the first message for its node is published.
#[derive(Default)]
pub struct Relay {
    links: BTreeMap<NodeId, Link>,
    /// How many messages did not fit in a queue.
    pub dropped: u64,
}

struct Link {
    address: Address,
    outbox: Arc<Outbox>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct Outbox {
    queue: Mutex<Queue>,
    filled: Notify,
}

#[derive(Default)]
struct Queue {
    messages: VecDeque<Arc<Publication>>,
    bytes: usize,
}

fn size(message: &Publication) -> usize {
    OVERHEAD_BYTES + message.channel.len() + message.payload.len()
}

impl Outbox {
    fn queue(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, message: &Arc<Publication>) -> bool {
        let mut queue = self.queue();
        let fits = queue.bytes + size(message) <= QUEUE_BYTES;
        if fits {
            queue.bytes += size(message);
            queue.messages.push_back(Arc::clone(message));
            self.filled.notify_waiters();
        }
        fits
    }

    async fn wait(&self) {
        loop {
            let filled = self.filled.notified();
            if !self.queue().messages.is_empty() {
                return;
            }
            filled.await;
        }
    }

    fn take_batch(&self) -> Vec<Publication> {
        let (mut queue, mut batch, mut bytes) = (self.queue(), Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some(message) = queue.messages.pop_front()
        {
            bytes += size(&message);
            batch.push(message);
        }
        queue.bytes -= bytes;
        drop(queue);
        batch.into_iter().map(Arc::unwrap_or_clone).collect()
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Relay {
    /// Closes the links to nodes that have gone, moved or failed.
    pub fn keep_to(&mut self, topology: &Topology) {
        self.links.retain(|id, link| {
            topology.nodes.get(id).is_some_and(|node| !node.down && node.address == link.address)
        });
    }
}

/// Sends a `PUBLISH` on to every other node, or an `SPUBLISH` to the rest of this shard.
pub fn relay(server: &mut Server, args: Args<'_>, scope: Scope) {
    let Some(cluster) = &mut server.cluster else { return };
    let (topology, relay, sharded) = (&cluster.topology, &mut cluster.relay, scope == Scope::Shard);
    let Some(me) = topology.nodes.get(&cluster.identity.id).filter(|me| me.joined) else { return };
    let message = Arc::new(Publication { channel: args[1].to_vec(), payload: args[2].to_vec(), sharded });
    let others = topology.nodes.values().filter(|node| node.id != me.id && node.joined && !node.down);
    for node in others.filter(|node| !sharded || node.shard == me.shard) {
        let link = relay.links.entry(node.id).or_insert_with(|| {
            let (address, outbox) = (node.address.clone(), Arc::<Outbox>::default());
            let task = send(
                address.clone(),
                cluster.security.clone(),
                addressee(topology, node.id),
                Arc::clone(&outbox),
            );
            Link { address, outbox, task: cluster.runtime.spawn(task) }
        });
        if !link.outbox.push(&message) {
            relay.dropped += 1;
            if relay.dropped.is_power_of_two() {
                tracing::warn!(
                    "The queue to {} is full; {} published messages dropped so far",
                    link.address,
                    relay.dropped
                );
            }
        }
    }
}

async fn send(address: Address, security: Security, to: Addressee, outbox: Arc<Outbox>) {
    let mut client = NodeClient::new(transport::channel(&address, &security));
    loop {
        outbox.wait().await;
        // One batch at a time is handed to the call, so nothing is taken for a call that has ended.
        let (sender, receiver) = tokio::sync::mpsc::channel(1);
        let feed = async {
            while let Ok(place) = sender.reserve().await {
                outbox.wait().await;
                place.send(Publications { to: Some(to.clone()), messages: outbox.take_batch() });
            }
        };
        tokio::select! {
            () = feed => {}
            end = client.relay(tokio_stream::wrappers::ReceiverStream::new(receiver)) => {
                tracing::debug!("The link for messages to {address} ended: {end:?}");
            }
        }
        *outbox.queue() = Queue::default();
        tokio::time::sleep(RECONNECT_PAUSE).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_is_capped_in_bytes_and_drains_in_order() {
        let outbox = Outbox::default();
        let message = |number: u8| {
            Arc::new(Publication { channel: vec![number], payload: vec![0; 1 << 20], sharded: false })
        };
        assert_eq!((0..40).filter(|&number| outbox.push(&message(number))).count(), 31);
        assert_eq!(outbox.take_batch()[0].channel, [0]);
        assert!(outbox.push(&message(40)) && !outbox.push(&message(41)));
    }
}
