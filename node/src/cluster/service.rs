//! The node's control port. It is served beside the executor, so it answers during a long command.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use picket_control::api::node_server::{Node, NodeServer};
use picket_control::api::{self, Addressee, MAX_MESSAGE_BYTES, Vitals};
use picket_control::{NodeId, Topology, transport};
use tokio::sync::{Notify, watch};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use super::Cluster;
use super::slots::keys_in_slot;
use crate::hooks;
use crate::net::Handle;
use crate::pubsub::{self, Scope};
use crate::server::Server;

/// How long a ping waits for the executor, at most, before it is answered with the last figures.
const EXECUTOR_PATIENCE: Duration = Duration::from_millis(50);

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
struct Service {
    id: NodeId,
    topology: watch::Receiver<Arc<Topology>>,
    executor: Handle,
    pulse: watch::Receiver<Pulse>,
    pulse_wanted: Arc<Notify>,
}

#[derive(Clone, Copy)]
struct Pulse {
    vitals: Vitals,
    /// When the executor was asked for newer ones, if it has yet to answer.
    asked: Option<Instant>,
}

pub fn addressee(topology: &Topology, node: NodeId) -> Addressee {
    Addressee {
        cluster_id: topology.cluster_id.map(|id| id.to_string()).unwrap_or_default(),
        node_id: node.to_string(),
    }
}

pub fn listen(server: &Server, cluster: &Cluster) -> anyhow::Result<()> {
    let listeners = transport::bind(&server.config.net.bind, cluster.me.address.control_port)?;
    let vitals = Vitals { incarnation: cluster.incarnation(), loading: true, ..Vitals::default() };
    let (pulses, pulse) = watch::channel(Pulse { vitals, asked: None });
    let service = Service {
        id: cluster.id(),
        topology: cluster.latest.clone(),
        executor: server.handle(),
        pulse,
        pulse_wanted: Arc::default(),
    };
    server.runtime.spawn(take_pulses(server.handle(), Arc::clone(&service.pulse_wanted), pulses));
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

/// Keeps at most one question before the executor, however long it takes and however many ask.
async fn take_pulses(executor: Handle, wanted: Arc<Notify>, pulses: watch::Sender<Pulse>) -> Option<()> {
    loop {
        wanted.notified().await;
        pulses.send_if_modified(|pulse| {
            pulse.asked = Some(Instant::now());
            false
        });
        let vitals = executor.ask(vitals).await?;
        pulses.send_replace(Pulse { vitals, asked: None });
    }
}

fn vitals(server: &mut Server) -> Vitals {
    Vitals {
        incarnation: server.cluster.as_ref().map_or(0, Cluster::incarnation),
        stalled_ms: 0,
        loading: hooks::is_loading(server),
        offset: hooks::replication_offset(server),
        keys: server.db.keyspace().total_len() as u64,
        used_memory: crate::memory::used() as u64,
        intact: hooks::recovered_intact(server),
    }
}

impl Service {
    fn check(&self, to: Option<&Addressee>) -> Result<(), Status> {
        let is_me = to.is_some_and(|to| *to == addressee(&self.topology.borrow(), self.id));
        is_me.then_some(()).ok_or_else(|| Status::failed_precondition("another node listens here"))
    }

    async fn pong(mut self, ping: Result<Addressee, Status>) -> Result<Vitals, Status> {
        self.check(Some(&ping?))?;
        self.pulse.mark_unchanged();
        self.pulse_wanted.notify_one();
        let patience = EXECUTOR_PATIENCE.min(self.topology.borrow().policy.down_after() / 5);
        let is_late = tokio::time::timeout(patience, self.pulse.changed()).await.is_err();
        let Pulse { vitals, asked } = *self.pulse.borrow();
        let stalled = asked.filter(|_| is_late).map(|asked| asked.elapsed()).unwrap_or_default();
        Ok(Vitals { stalled_ms: stalled.as_millis() as u64, ..vitals })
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
        Ok(Response::new(pings.into_inner().then(move |ping| service.clone().pong(ping)).boxed()))
    }

    async fn identify(&self, _: Request<api::IdentifyRequest>) -> Answer<Addressee> {
        Ok(Response::new(addressee(&self.topology.borrow(), self.id)))
    }

    async fn count_keys(&self, query: Request<api::SlotQuery>) -> Answer<api::KeyCount> {
        let query = query.into_inner();
        self.check(query.to.as_ref())?;
        let slot = u16::try_from(query.slot).ok().filter(|&slot| slot < picket_control::topology::SLOT_COUNT);
        let slot = slot.ok_or_else(|| Status::invalid_argument("there is no such slot"))?;
        Ok(Response::new(api::KeyCount {
            keys: self.ask(move |server| keys_in_slot(server, slot)).await? as u64,
        }))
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
