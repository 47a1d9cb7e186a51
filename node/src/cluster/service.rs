//! The node's control port. It is served beside the executor, so it answers during a long command.

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use picket_control::api::node_server::{Node, NodeServer};
use picket_control::api::{self, Addressee, MAX_MESSAGE_BYTES, Vitals};
use picket_control::{NodeId, Topology, transport};
use tokio::sync::watch;
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::Cluster;
use super::pulse::Pulse;
use super::slots::keys_in_slot;
use crate::net::Handle;
use crate::pubsub::{self, Scope};
use crate::server::Server;
use crate::{hooks, replication};

/// How often a count looks whether the slot's last deletion has committed. The caller sets the deadline.
const SETTLING_PAUSE: Duration = Duration::from_millis(2);

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
struct Service {
    id: NodeId,
    topology: watch::Receiver<Arc<Topology>>,
    executor: Handle,
    pulse: Pulse,
}

pub fn addressee(topology: &Topology, node: NodeId) -> Addressee {
    Addressee {
        cluster_id: topology.cluster_id.map(|id| id.to_string()).unwrap_or_default(),
        node_id: node.to_string(),
    }
}

pub fn listen(server: &Server, cluster: &Cluster) -> anyhow::Result<()> {
    let listeners = transport::bind(&server.config.net.bind, cluster.me.address.control_port)?;
    let service = Service {
        id: cluster.id(),
        topology: cluster.latest.clone(),
        executor: server.handle(),
        pulse: cluster.pulse.clone(),
    };
    let routes = Routes::new(NodeServer::new(service).max_decoding_message_size(MAX_MESSAGE_BYTES));
    let serving =
        transport::serve(listeners, cluster.security.clone(), hooks::control_services(server, routes));
    server.runtime.spawn(async move {
        if let Err(error) = serving.await {
            tracing::error!("The control port failed: {error}");
        }
    });
    Ok(())
}

impl Service {
    fn check(&self, to: Option<&Addressee>) -> Result<(), Status> {
        let is_me = to.is_some_and(|to| *to == addressee(&self.topology.borrow(), self.id));
        is_me.then_some(()).ok_or_else(|| Status::failed_precondition("another node listens here"))
    }

    fn pong(&self, ping: Result<Addressee, Status>) -> Result<Vitals, Status> {
        self.check(Some(&ping?)).map(|()| self.pulse.read())
    }

    async fn ask<T: Send + 'static>(
        &self,
        task: impl FnOnce(&mut Server) -> T + Send + 'static,
    ) -> Result<T, Status> {
        self.executor.ask(task).await.ok_or_else(|| Status::unavailable("the node is stopping"))
    }
}

#[tonic::async_trait]
impl Node for Service {
    type PingStream = BoxStream<'static, Result<Vitals, Status>>;

    async fn ping(&self, pings: Request<Streaming<Addressee>>) -> Answer<Self::PingStream> {
        let service = self.clone();
        Ok(Response::new(pings.into_inner().map(move |ping| service.pong(ping)).boxed()))
    }

    async fn identify(&self, _: Request<api::IdentifyRequest>) -> Answer<Addressee> {
        Ok(Response::new(addressee(&self.topology.borrow(), self.id)))
    }

    async fn count_keys(&self, query: Request<api::SlotQuery>) -> Answer<api::KeyCount> {
        let query = query.into_inner();
        self.check(query.to.as_ref())?;
        let slot = u16::try_from(query.slot).ok().filter(|&slot| slot < picket_control::topology::SLOT_COUNT);
        let slot = slot.ok_or_else(|| Status::invalid_argument("there is no such slot"))?;
        loop {
            let look = move |server: &mut Server| {
                (keys_in_slot(server, slot), replication::has_settled(server, slot))
            };
            match self.ask(look).await? {
                // A node that has restarted may be empty while its replicas are not.
                (0, None) => return Err(Status::unavailable("it does not lead its shard")),
                (0, Some(false)) => tokio::time::sleep(SETTLING_PAUSE).await,
                (keys, _) => return Ok(Response::new(api::KeyCount { keys: keys as u64 })),
            }
        }
    }

    async fn relay(&self, batches: Request<Streaming<api::Publications>>) -> Answer<api::RelayEnd> {
        let mut batches = batches.into_inner();
        while let Some(batch) = batches.message().await? {
            self.check(batch.to.as_ref())?;
            // Waiting for the executor pushes back on the sender, whose queue has a limit.
            self.ask(move |server| {
                for message in batch.messages {
                    let scope = if message.sharded { Scope::Shard } else { Scope::Channel };
                    pubsub::publish(server, scope, &message.channel, &message.payload);
                }
            })
            .await?;
        }
        Ok(Response::new(api::RelayEnd {}))
    }
}
