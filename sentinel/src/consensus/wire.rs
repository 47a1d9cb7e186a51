//! Between openraft's types and ours, so that its releases change neither files nor links.

use std::collections::BTreeMap;
use std::io;

use openraft::raft::AppendEntriesResponse;
use openraft::{BasicNode, EntryPayload, StoredMembership};
use picket_control::api::raft::{self as pb, append_response, entry};

use super::{EncodedChange, Types};

type LeaderId = openraft::impls::leader_id_adv::LeaderId<u64, u64>;
pub type Entry = openraft::Entry<LeaderId, EntryPayload<EncodedChange, u64, BasicNode>>;
pub type LogId = openraft::LogId<LeaderId>;
pub type Vote = openraft::Vote<LeaderId>;
pub type SnapshotMeta = openraft::SnapshotMeta<LeaderId, u64, BasicNode>;
pub type Membership = openraft::Membership<u64, BasicNode>;

/// One of openraft's types, with the message that stands for it.
pub trait Wire: Sized {
    type Message;

    fn to_wire(&self) -> Self::Message;

    fn from_wire(message: Self::Message) -> io::Result<Self>;

    fn required(message: Option<Self::Message>) -> io::Result<Self> {
        Self::from_wire(message.ok_or_else(missing_field)?)
    }
}

fn missing_field() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "a Raft message lacks a field")
}

impl<T: Wire> Wire for Option<T> {
    type Message = Option<T::Message>;

    fn to_wire(&self) -> Self::Message {
        self.as_ref().map(T::to_wire)
    }

    fn from_wire(message: Self::Message) -> io::Result<Self> {
        message.map(T::from_wire).transpose()
    }
}

impl Wire for Vote {
    type Message = pb::Vote;

    fn to_wire(&self) -> pb::Vote {
        pb::Vote { term: self.leader_id.term, candidate: self.leader_id.node_id, committed: self.committed }
    }

    fn from_wire(vote: pb::Vote) -> io::Result<Self> {
        let leader_id = LeaderId { term: vote.term, node_id: vote.candidate };
        Ok(Self { leader_id, committed: vote.committed })
    }
}

impl Wire for LogId {
    type Message = pb::LogId;

    fn to_wire(&self) -> pb::LogId {
        pb::LogId { term: self.leader_id.term, leader: self.leader_id.node_id, index: self.index }
    }

    fn from_wire(id: pb::LogId) -> io::Result<Self> {
        Ok(Self::new(LeaderId { term: id.term, node_id: id.leader }, id.index))
    }
}

impl Wire for Membership {
    type Message = pb::Membership;

    fn to_wire(&self) -> pb::Membership {
        let configs =
            self.get_joint_config().iter().map(|ids| pb::Voters { ids: ids.iter().copied().collect() });
        let members = self.nodes().map(|(&id, node)| pb::Member { id, address: node.addr.clone() });
        pb::Membership { configs: configs.collect(), members: members.collect() }
    }

    fn from_wire(membership: pb::Membership) -> io::Result<Self> {
        if membership.configs.is_empty() {
            return Ok(Self::default());
        }
        let configs = membership.configs.into_iter().map(|voters| voters.ids.into_iter().collect());
        let members =
            membership.members.into_iter().map(|member| (member.id, BasicNode::new(member.address)));
        Self::new(configs.collect(), members.collect::<BTreeMap<_, _>>()).map_err(io::Error::other)
    }
}

impl Wire for Entry {
    type Message = pb::Entry;

    fn to_wire(&self) -> pb::Entry {
        let payload = match &self.payload {
            EntryPayload::Blank => None,
            EntryPayload::Normal(change) => Some(entry::Payload::Change(change.0.clone())),
            EntryPayload::Membership(membership) => Some(entry::Payload::Membership(membership.to_wire())),
        };
        pb::Entry { id: Some(self.log_id.to_wire()), payload }
    }

    fn from_wire(entry: pb::Entry) -> io::Result<Self> {
        let payload = match entry.payload {
            None => EntryPayload::Blank,
            Some(entry::Payload::Change(change)) => EntryPayload::Normal(EncodedChange(change)),
            Some(entry::Payload::Membership(membership)) => {
                EntryPayload::Membership(Wire::from_wire(membership)?)
            }
        };
        Ok(Self { log_id: Wire::required(entry.id)?, payload })
    }
}

/// A snapshot's data is the topology in JSON.
impl Wire for (SnapshotMeta, Vec<u8>) {
    type Message = pb::Snapshot;

    fn to_wire(&self) -> pb::Snapshot {
        let (meta, topology) = self;
        pb::Snapshot {
            last: meta.last_log_id.to_wire(),
            membership_id: meta.last_membership.log_id().to_wire(),
            membership: Some(meta.last_membership.membership().to_wire()),
            topology: topology.clone(),
        }
    }

    fn from_wire(snapshot: pb::Snapshot) -> io::Result<Self> {
        let membership = Wire::required(snapshot.membership)?;
        let last_membership = StoredMembership::new(Wire::from_wire(snapshot.membership_id)?, membership);
        Ok((
            SnapshotMeta { last_log_id: Wire::from_wire(snapshot.last)?, last_membership },
            snapshot.topology,
        ))
    }
}

impl Wire for AppendEntriesResponse<Types> {
    type Message = pb::AppendResponse;

    fn to_wire(&self) -> pb::AppendResponse {
        let outcome = match self {
            Self::Success => append_response::Outcome::Success(pb::Done {}),
            Self::PartialSuccess(id) => append_response::Outcome::Partial(pb::Position { id: id.to_wire() }),
            Self::Conflict => append_response::Outcome::Conflict(pb::Done {}),
            Self::HigherVote(vote) => append_response::Outcome::HigherVote(vote.to_wire()),
        };
        pb::AppendResponse { outcome: Some(outcome) }
    }

    fn from_wire(response: pb::AppendResponse) -> io::Result<Self> {
        Ok(match response.outcome.ok_or_else(missing_field)? {
            append_response::Outcome::Success(_) => Self::Success,
            append_response::Outcome::Partial(position) => {
                Self::PartialSuccess(Wire::from_wire(position.id)?)
            }
            append_response::Outcome::Conflict(_) => Self::Conflict,
            append_response::Outcome::HigherVote(vote) => Self::HigherVote(Wire::from_wire(vote)?),
        })
    }
}
