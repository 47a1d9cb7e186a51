//! Raft's calls from other sentinels.

use std::sync::Arc;
use std::time::Instant;

use openraft::Snapshot;
use openraft::raft::{AppendEntriesRequest, AppendEntriesResponse, TransferLeaderRequest, VoteRequest};
use picket_control::api::MAX_MESSAGE_BYTES;
use picket_control::api::raft::{self as pb, raft_server};
use tonic::{Request, Response, Status};

use super::wire::Wire;
use super::{Consensus, unavailable};
use crate::lock;
use crate::machine::votes::SentinelId;

type Answer<T> = Result<Response<T>, Status>;

impl Consensus {
    pub fn service(self: &Arc<Self>) -> raft_server::RaftServer<Self> {
        raft_server::RaftServer::from_arc(Arc::clone(self)).max_decoding_message_size(MAX_MESSAGE_BYTES)
    }

    fn check_recipient(&self, to: SentinelId) -> Result<(), Status> {
        (to == self.id)
            .then_some(())
            .ok_or_else(|| Status::failed_precondition("another sentinel listens here"))
    }
}

#[tonic::async_trait]
impl raft_server::Raft for Consensus {
    async fn append(&self, request: Request<pb::AppendRequest>) -> Answer<pb::AppendResponse> {
        let request = request.into_inner();
        self.check_recipient(request.to)?;
        let rpc = AppendEntriesRequest {
            vote: Wire::required(request.vote)?,
            prev_log_id: Wire::from_wire(request.previous)?,
            entries: request.entries.into_iter().map(Wire::from_wire).collect::<Result<_, _>>()?,
            leader_commit: Wire::from_wire(request.committed)?,
        };
        let response = self.raft.append_entries(rpc).await.map_err(unavailable)?;
        if response == AppendEntriesResponse::Success {
            *lock(&self.heard_leader) = Some((Instant::now(), request.committed.map(|id| id.index)));
        }
        Ok(Response::new(response.to_wire()))
    }

    async fn request_vote(&self, request: Request<pb::VoteRequest>) -> Answer<pb::VoteResponse> {
        let request = request.into_inner();
        self.check_recipient(request.to)?;
        let (vote, last_log_id) = (Wire::required(request.vote)?, Wire::from_wire(request.last)?);
        let rpc = VoteRequest { vote, last_log_id, leadership_transfer: request.transfer };
        let response =
            if request.pre_vote { self.raft.pre_vote(rpc).await } else { self.raft.vote(rpc).await };
        let response = response.map_err(unavailable)?;
        let (vote, last) = (Some(response.vote.to_wire()), response.last_log_id.to_wire());
        Ok(Response::new(pb::VoteResponse { vote, granted: response.vote_granted, last }))
    }

    async fn install_snapshot(&self, request: Request<pb::SnapshotRequest>) -> Answer<pb::Vote> {
        let request = request.into_inner();
        self.check_recipient(request.to)?;
        let (meta, snapshot) = Wire::required(request.snapshot)?;
        let response =
            self.raft.install_full_snapshot(Wire::required(request.vote)?, Snapshot { meta, snapshot });
        Ok(Response::new(response.await.map_err(unavailable)?.vote.to_wire()))
    }

    async fn transfer_leader(&self, request: Request<pb::TransferRequest>) -> Answer<pb::Done> {
        let request = request.into_inner();
        self.check_recipient(request.to)?;
        let (vote, last) = (Wire::required(request.vote)?, Wire::from_wire(request.last)?);
        let outcome =
            self.raft.handle_transfer_leader(TransferLeaderRequest::new(vote, request.successor, last));
        outcome.await.map_err(unavailable)?.map_err(unavailable)?;
        Ok(Response::new(pb::Done {}))
    }

    async fn introduce(&self, _: Request<pb::Done>) -> Answer<pb::Introduction> {
        let members = self.membership().to_wire().members;
        Ok(Response::new(pb::Introduction { id: self.id, members, configured: self.configured_names() }))
    }

    async fn join(&self, request: Request<pb::JoinRequest>) -> Answer<pb::Done> {
        let request = request.into_inner();
        let member = request.member.unwrap_or_default();
        let address =
            member.address.parse().map_err(|_| Status::invalid_argument("the address is malformed"))?;
        self.admit(member.id, address, request.fresh).await?;
        Ok(Response::new(pb::Done {}))
    }
}
