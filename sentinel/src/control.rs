//! The gRPC service for nodes, proxies and the admin command.

use std::future::ready;
use std::sync::Arc;

use futures_util::stream::{self, BoxStream, StreamExt};
use picket_control::api::control_server::{Control, ControlServer};
use picket_control::api::{self, MAX_MESSAGE_BYTES, from_json, to_json, update};
use picket_control::{Rejection, ShardId, Topology};
use tokio_stream::wrappers::BroadcastStream;
use tonic::{Request, Response, Status};

use crate::consensus::not_leader;
use crate::lock;
use crate::sentinel::Sentinel;

type Answer<T> = Result<Response<T>, Status>;

pub fn service(sentinel: &Arc<Sentinel>) -> ControlServer<Sentinel> {
    // Half the limit, so that what is accepted here also fits in a Raft message.
    ControlServer::from_arc(Arc::clone(sentinel)).max_decoding_message_size(MAX_MESSAGE_BYTES / 2)
}

fn check_cluster(topology: &Topology, claimed: &str) -> Result<(), Status> {
    match topology.cluster_id {
        None => Err(Status::unavailable("the sentinels have not formed their group yet")),
        Some(id) if claimed.is_empty() || claimed.parse() == Ok(id) => Ok(()),
        Some(id) => Err(Status::failed_precondition(format!("it serves another cluster, {id}"))),
    }
}

fn fell_behind<E>(_: E) -> Status {
    Status::aborted("the reader fell too far behind")
}

impl Sentinel {
    pub fn report(&self) -> api::Report {
        let (consensus, current) = (&self.consensus, self.is_current());
        let (topology, members, leader) = (consensus.topology(), consensus.members(), consensus.leader());
        let machine = lock(&self.machine);
        let sentinels = members.iter().map(|member| api::SentinelReport {
            id: member.id,
            address: member.address.to_string(),
            leader: leader == Some(member.id),
            voter: member.is_voter,
            reachable: member.id == consensus.id || machine.hears(member.id),
        });
        let observed = topology.nodes.keys().filter_map(|&node| Some((node, machine.observation(node)?)));
        let nodes = observed.map(|(node, seen)| api::NodeReport {
            node_id: node.to_string(),
            subjectively_down: seen.is_subjectively_down(),
            objectively_down: seen.objectively_down.is_some(),
            down_votes: seen.down_votes as u32,
            vitals: seen.vitals,
        });
        let me = members.iter().find(|member| member.id == consensus.id);
        api::Report {
            topology: to_json(&topology),
            reporter: me.map(|member| member.address.to_string()).unwrap_or_default(),
            current,
            sentinels: sentinels.collect(),
            nodes: nodes.collect(),
        }
    }
}

#[tonic::async_trait]
impl Control for Sentinel {
    type WatchStream = BoxStream<'static, Result<api::Update, Status>>;
    type EventsStream = BoxStream<'static, Result<api::Event, Status>>;

    async fn watch(&self, request: Request<api::WatchRequest>) -> Answer<Self::WatchStream> {
        let request = request.into_inner();
        // Waiting here, rather than refusing, tells the caller the moment that the group forms.
        drop(self.consensus.watch_topology().wait_for(|topology| topology.cluster_id.is_some()).await);
        let (updates, topology) = (self.consensus.updates(), self.consensus.topology());
        check_cluster(&topology, &request.cluster_id)?;
        let version = topology.version;
        let first = (version > request.version || request.cluster_id.is_empty()).then(|| {
            Ok(api::Update { version, content: Some(update::Content::Topology(to_json(&topology))) })
        });
        let later = BroadcastStream::new(updates)
            .filter(move |update| ready(!update.as_ref().is_ok_and(|update| update.version <= version)))
            .map(|update| update.map(Arc::unwrap_or_clone).map_err(fell_behind));
        Ok(Response::new(stream::iter(first).chain(later).boxed()))
    }

    async fn propose(&self, request: Request<api::Proposal>) -> Answer<api::Verdict> {
        let proposal = request.into_inner();
        check_cluster(&self.consensus.topology(), &proposal.cluster_id)?;
        Ok(Response::new(self.consensus.propose(&from_json(&proposal.change)?).await?.into()))
    }

    async fn echo(&self, _: Request<api::Nothing>) -> Answer<api::Nothing> {
        Ok(Response::new(api::Nothing {}))
    }

    async fn accept_data_loss(&self, request: Request<api::AcceptDataLossRequest>) -> Answer<api::Verdict> {
        if !self.consensus.is_leader() {
            return Err(not_leader());
        }
        let promotion = lock(&self.machine).accept_data_loss(ShardId(request.into_inner().shard));
        let outcome = match promotion {
            Ok(change) => self.consensus.propose(&change).await?,
            Err(rejection) => Err(rejection),
        };
        Ok(Response::new(outcome.into()))
    }

    async fn remove_sentinel(&self, request: Request<api::RemoveSentinelRequest>) -> Answer<api::Verdict> {
        let outcome = match request.into_inner().address.parse() {
            Ok(address) => self.consensus.remove(&address).await?,
            Err(error) => Err(Rejection::Invalid(format!("{error}"))),
        };
        Ok(Response::new(outcome.map(|()| self.consensus.topology().version).into()))
    }

    async fn get_report(&self, _: Request<api::ReportRequest>) -> Answer<api::Report> {
        Ok(Response::new(self.report()))
    }

    async fn events(&self, request: Request<api::EventsRequest>) -> Answer<Self::EventsStream> {
        let (recent, later) = self.hub.replay();
        let later = request
            .into_inner()
            .follow
            .then(|| BroadcastStream::new(later).map(|event| event.map_err(fell_behind)));
        Ok(Response::new(stream::iter(recent).map(Ok).chain(stream::iter(later).flatten()).boxed()))
    }
}
