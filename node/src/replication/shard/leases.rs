//! Leases over gRPC. Both ends run beside the executor, so they go on during a long command.

use std::time::{Duration, Instant};

use picket_control::api::leases_client::LeasesClient;
use picket_control::api::leases_server::{Leases, LeasesServer};
use picket_control::api::{LeaseGrant, LeaseRequest};
use picket_control::transport;
use picket_proto::beat;
use picket_replication::shard::{Event, Grantor, Lease, Process, Reign, renewal_interval};
use tokio::task::JoinHandle;
use tokio::time::{sleep_until, timeout};
use tonic::{Request, Response, Status};

use crate::server::Server;

/// The replica's end.
pub struct LeaseService {
    me: Process,
    grantor: Grantor,
}

/// `None` on a standalone node.
pub fn lease_service(server: &Server) -> Option<LeasesServer<LeaseService>> {
    let member = &server.replication.shard.as_ref()?.member;
    Some(LeasesServer::new(LeaseService { me: member.process(), grantor: member.grantor() }))
}

#[tonic::async_trait]
impl Leases for LeaseService {
    async fn renew(&self, request: Request<LeaseRequest>) -> Result<Response<LeaseGrant>, Status> {
        let LeaseRequest { node_id, incarnation, reign, length_us } = request.into_inner();
        let is_for_me = node_id.parse() == Ok(self.me.node) && incarnation == self.me.incarnation;
        if is_for_me && self.grantor.grant(Instant::now(), Reign(reign), Duration::from_micros(length_us)) {
            Ok(Response::new(LeaseGrant {}))
        } else {
            Err(Status::failed_precondition("this node does not follow that master"))
        }
    }
}

/// The master's end: renews one replica's lease until it is dropped.
pub struct Renewal(JoinHandle<()>);

impl Drop for Renewal {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// `None` unless this node is a master, and the topology knows `replica`.
pub fn start_renewal(server: &Server, replica: Process) -> Option<Renewal> {
    let (cluster, shard) = (server.cluster.as_ref()?, server.replication.shard.as_ref()?);
    let (reign, length, executor) = (shard.member.reign()?, shard.lease_length.subscribe(), server.handle());
    let (address, security) =
        (cluster.topology().nodes.get(&replica.node)?.address.clone(), cluster.security().clone());
    Some(Renewal(server.runtime.spawn(async move {
        let mut client = LeasesClient::new(transport::channel(&address, &security));
        let (mut was_granted, mut last_grant) = (true, None::<Lease>);
        loop {
            let lease = Lease { requested_at: Instant::now(), length: *length.borrow() };
            let due =
                lease.requested_at + beat::until_next(beat::unix_time(), renewal_interval(lease.length));
            let request = LeaseRequest {
                node_id: replica.node.to_string(),
                incarnation: replica.incarnation,
                reign: reign.0,
                length_us: lease.length.as_micros() as u64,
            };
            let outcome = timeout(lease.length, client.renew(request)).await;
            let outcome = outcome.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer")));
            match &outcome {
                Ok(_) => {
                    let tell = move |server: &mut Server| granted(server, replica, reign, lease);
                    // While the last lease has long to run, nothing waits for this one.
                    let is_early = |last: Lease| last.requested_at.elapsed() < last.length / 2;
                    if last_grant.replace(lease).is_some_and(is_early) {
                        executor.run_when_awake(tell);
                    } else {
                        executor.run(tell);
                    }
                }
                Err(status) if was_granted => {
                    tracing::warn!("No lease from {address}: {}", transport::describe(status))
                }
                Err(_) => {}
            }
            was_granted = outcome.is_ok();
            sleep_until(due.into()).await;
        }
    })))
}

fn granted(server: &mut Server, replica: Process, reign: Reign, lease: Lease) {
    if server.replication.shard.as_ref().is_some_and(|shard| shard.expects(replica, reign)) {
        super::step(server, Event::Granted(replica, lease));
    }
}
