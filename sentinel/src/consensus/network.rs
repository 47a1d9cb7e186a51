//! Raft's calls to other sentinels.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest,
    TransferLeaderResponse, VoteRequest, VoteResponse,
};
use openraft::type_config::alias::SnapshotOf;
use openraft::{BasicNode, RaftNetworkFactory, RaftNetworkV2};
use picket_control::Address;
use picket_control::api::raft::{self as pb, raft_client::RaftClient};
use picket_control::transport::{self, Link, Security};
use tonic::{Response, Status};

use super::Types;
use super::wire::{Vote, Wire};
use crate::lock;
use crate::machine::votes::SentinelId;

/// Long enough for a slow disk at the other end; a dead link is found sooner, by its keep-alives.
const CALL_TIMEOUT: Duration = Duration::from_secs(5);
pub const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(60);

/// Where each sentinel is.
///
/// The log has their addresses, but if all of them moved, no quorum could form to correct it. So
/// whoever was last found at an address of the `sentinels` directive is taken to be there.
pub struct Directory {
    security: Security,
    found: Mutex<BTreeMap<SentinelId, Address>>,
    clients: Mutex<BTreeMap<Address, RaftClient<Link>>>,
}

impl Directory {
    pub fn new(security: Security) -> Self {
        Self { security, found: Mutex::default(), clients: Mutex::default() }
    }

    pub fn note(&self, id: SentinelId, address: Address) {
        let mut found = lock(&self.found);
        found.retain(|_, known| *known != address);
        found.insert(id, address);
    }

    pub fn found(&self, id: SentinelId) -> Option<Address> {
        lock(&self.found).get(&id).cloned()
    }

    pub fn locate(&self, id: SentinelId, logged: &BasicNode) -> Option<Address> {
        self.found(id).or_else(|| logged.addr.parse().ok())
    }

    pub fn client(&self, address: &Address) -> RaftClient<Link> {
        let connect = || RaftClient::new(transport::channel(address, &self.security));
        lock(&self.clients).entry(address.clone()).or_insert_with(connect).clone()
    }
}

pub struct Network(pub Arc<Directory>);

pub struct Peer {
    id: SentinelId,
    logged: BasicNode,
    directory: Arc<Directory>,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, id: SentinelId, logged: &BasicNode) -> Peer {
        Peer { id, logged: logged.clone(), directory: Arc::clone(&self.0) }
    }
}

impl Peer {
    async fn call<M, T, F>(
        &self,
        patience: Duration,
        send: impl FnOnce(RaftClient<Link>) -> F,
        read: impl FnOnce(M) -> io::Result<T>,
    ) -> Result<T, Unreachable<Types>>
    where
        F: Future<Output = Result<Response<M>, Status>>,
    {
        let exchange = async {
            let address =
                self.directory.locate(self.id, &self.logged).ok_or(io::ErrorKind::AddrNotAvailable)?;
            let response = tokio::time::timeout(patience, send(self.directory.client(&address))).await?;
            read(response.map_err(io::Error::other)?.into_inner())
        };
        exchange.await.map_err(|error| Unreachable::new(&error))
    }

    async fn ask_for_vote(
        &self,
        rpc: VoteRequest<Types>,
        pre_vote: bool,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let (vote, last) = (Some(rpc.vote.to_wire()), rpc.last_log_id.to_wire());
        let request =
            pb::VoteRequest { to: self.id, vote, last, pre_vote, transfer: rpc.leadership_transfer };
        let read = |response: pb::VoteResponse| {
            Ok(VoteResponse::new(
                Vote::required(response.vote)?,
                Wire::from_wire(response.last)?,
                response.granted,
            ))
        };
        Ok(self
            .call(CALL_TIMEOUT, |mut client| async move { client.request_vote(request).await }, read)
            .await?)
    }
}

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = Vec<u8>;

    async fn append_entries(
        &mut self,
        rpc: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let request = pb::AppendRequest {
            to: self.id,
            vote: Some(rpc.vote.to_wire()),
            previous: rpc.prev_log_id.to_wire(),
            entries: rpc.entries.iter().map(Wire::to_wire).collect(),
            committed: rpc.leader_commit.to_wire(),
        };
        Ok(self
            .call(CALL_TIMEOUT, |mut client| async move { client.append(request).await }, Wire::from_wire)
            .await?)
    }

    async fn vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(rpc, false).await
    }

    async fn pre_vote(
        &mut self,
        rpc: VoteRequest<Types>,
        _: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        self.ask_for_vote(rpc, true).await
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: SnapshotOf<Types, Vec<u8>>,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let snapshot = Some((snapshot.meta, snapshot.snapshot).to_wire());
        let request = pb::SnapshotRequest { to: self.id, vote: Some(vote.to_wire()), snapshot };
        let send = |mut client: RaftClient<Link>| async move { client.install_snapshot(request).await };
        tokio::select! {
            closed = cancel => Err(closed.into()),
            vote = self.call(SNAPSHOT_TIMEOUT, send, Vote::from_wire) => Ok(SnapshotResponse::new(vote?)),
        }
    }

    async fn transfer_leader(
        &mut self,
        rpc: TransferLeaderRequest<Types>,
        _: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let request = pb::TransferRequest {
            to: self.id,
            vote: Some(rpc.from_leader().to_wire()),
            successor: *rpc.to_node_id(),
            last: rpc.last_log_id().map(Wire::to_wire),
        };
        let send = |mut client: RaftClient<Link>| async move { client.transfer_leader(request).await };
        Ok(self.call(CALL_TIMEOUT, send, |_| Ok(Ok(()))).await?)
    }
}
