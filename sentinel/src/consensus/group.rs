//! Who is in the Raft group: founding it, joining it, replacing a member and leaving.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use futures_util::future::join_all;
use openraft::{BasicNode, ChangeMembers};
use picket_control::api::raft::{Done, Introduction, JoinRequest, Member};
use picket_control::{Address, Rejection, transport};
use tokio::time::{sleep, timeout};
use tonic::{Code, Status};

use super::{Consensus, not_leader, unavailable};
use crate::lock;
use crate::machine::votes::SentinelId;

const JOIN_TIMEOUT: Duration = Duration::from_secs(10);
const UNSETTLED_PAUSE: Duration = Duration::from_millis(100);
const SETTLED_STEP: Duration = Duration::from_millis(500);
const SETTLED_STEPS: u32 = 6;

const NOT_LISTED: &str = "No address in 'sentinels' leads to this sentinel yet; the list must include it";
const NOT_DISCOVERED: &str = "Waiting to hear a quorum of sentinels on the monitored servers";

impl Consensus {
    /// Finds out who is at each configured address, and gets this sentinel into their group.
    pub async fn keep_membership(&self) -> ! {
        let mut last_complaint = None;
        loop {
            let complaint = self.survey().await.err();
            if let Some(complaint) = complaint.as_ref().filter(|_| complaint != last_complaint) {
                tracing::info!("{complaint}");
            }
            last_complaint = complaint;
            sleep(UNSETTLED_PAUSE).await;
            // In steps, so that losing the leader ends the wait.
            for _ in (0..SETTLED_STEPS).take_while(|_| self.is_voter() && self.is_in_touch()) {
                sleep(SETTLED_STEP).await;
            }
        }
    }

    /// Gives a sentinel that has no `sentinels` directive the list that it has discovered.
    pub fn configure(&self, sentinels: Vec<Address>) {
        *lock(&self.configured) = sentinels;
    }

    pub(super) fn configured_names(&self) -> Vec<String> {
        lock(&self.configured).iter().map(Address::to_string).collect::<BTreeSet<_>>().into_iter().collect()
    }

    fn is_voter(&self) -> bool {
        self.membership().voter_ids().any(|id| id == self.id)
    }

    async fn survey(&self) -> Result<(), String> {
        let configured = lock(&self.configured).clone();
        if configured.is_empty() {
            return self.is_voter().then_some(()).ok_or_else(|| NOT_DISCOVERED.into());
        }
        let answers = join_all(configured.iter().map(|address| self.introduction(address))).await;
        let membership = self.membership();
        let is_fresh = membership.nodes().next().is_none();
        if is_fresh && answers.iter().flatten().all(|peer| peer.members.is_empty()) {
            return self.found(&configured, answers).await;
        }
        let address = self.directory.found(self.id).ok_or(NOT_LISTED)?;
        if self.is_leader() {
            return self
                .tidy()
                .await
                .map_err(|status| format!("Cannot update the group: {}", status.message()));
        }
        if self.is_voter() && self.is_in_touch() {
            return Ok(());
        }
        // It is new, has moved, or was removed. The leader may be missing from its own list.
        let named = answers.iter().flatten().flat_map(|peer| &peer.members);
        let named = named.filter_map(|member| member.address.parse().ok());
        let others: BTreeSet<Address> = named.chain(configured).collect();
        self.ask_to_join(&others, &address, is_fresh).await
    }

    async fn introduction(&self, address: &Address) -> Result<Introduction, String> {
        let answer =
            timeout(self.contact_lifetime / 2, self.directory.client(address).introduce(Done {})).await;
        let answer = answer.map_err(|_| format!("{address}: no answer"))?;
        let peer =
            answer.map_err(|status| format!("{address}: {}", transport::describe(&status)))?.into_inner();
        self.directory.note(peer.id, address.clone());
        Ok(peer)
    }

    /// Founds the group once every sentinel has said that it knows of none. A majority would not
    /// do: the one that is missing could hold the only log of a cluster that exists.
    async fn found(
        &self,
        configured: &[Address],
        answers: Vec<Result<Introduction, String>>,
    ) -> Result<(), String> {
        let peers: Result<Vec<_>, _> = answers.into_iter().collect();
        let peers =
            peers.map_err(|cause| format!("A new cluster needs all its sentinels; waiting for {cause}"))?;
        let members = peers.iter().zip(configured).map(|(peer, address)| (peer.id, BasicNode::new(address)));
        let members: BTreeMap<SentinelId, BasicNode> = members.collect();
        if !members.contains_key(&self.id) {
            return Err(NOT_LISTED.into());
        }
        if peers.iter().any(|peer| peer.configured != self.configured_names()) {
            return Err("A new cluster needs the same 'sentinels' list on all its sentinels".into());
        }
        if members.keys().next() == Some(&self.id) && self.raft.is_initialized().await == Ok(false) {
            self.raft
                .initialize(members)
                .await
                .map_err(|error| format!("Cannot found the group: {error}"))?;
        }
        Ok(())
    }

    async fn ask_to_join(
        &self,
        others: &BTreeSet<Address>,
        address: &Address,
        fresh: bool,
    ) -> Result<(), String> {
        let request =
            &JoinRequest { member: Some(Member { id: self.id, address: address.to_string() }), fresh };
        let ask = |other| async move {
            timeout(JOIN_TIMEOUT, self.directory.client(other).join(request.clone())).await
        };
        let answers = join_all(others.iter().filter(|&other| other != address).map(ask)).await;
        let mut refusals = answers.into_iter().flatten().filter_map(Result::err);
        refusals
            .find(|status| status.code() == Code::FailedPrecondition)
            .map_or(Ok(()), |status| Err(status.message().into()))
    }

    /// Makes a sentinel a voter. One that had its address before has lost its disk, and goes.
    pub(super) async fn admit(&self, id: SentinelId, address: Address, is_fresh: bool) -> Result<(), Status> {
        let _guard = self.begin_group_change()?;
        let membership = self.membership();
        if membership.get_node(&id).is_none() && !is_fresh {
            return Err(Status::failed_precondition(
                "This sentinel was removed from its group, or is of another; empty its directory to add it",
            ));
        }
        self.directory.note(id, address.clone());
        let is_displaced = |other, node: &BasicNode| {
            other != id && self.directory.locate(other, node).as_ref() == Some(&address)
        };
        let displaced: BTreeSet<_> = membership
            .nodes()
            .filter(|(other, node)| is_displaced(**other, node))
            .map(|(id, _)| *id)
            .collect();
        let mut voters: BTreeSet<SentinelId> =
            membership.voter_ids().filter(|id| !displaced.contains(id)).collect();
        if voters.insert(id) {
            tracing::info!("Adding the sentinel at {address}");
            self.raft.add_learner(id, BasicNode::new(&address), true).await.map_err(unavailable)?;
            self.change_members(ChangeMembers::ReplaceAllVoters(voters)).await?;
        }
        Ok(())
    }

    pub async fn remove(&self, address: &Address) -> Result<Result<(), Rejection>, Status> {
        let _guard = self.begin_group_change()?;
        let members = self.members();
        let Some(member) = members.iter().find(|member| member.address == *address) else {
            return Ok(Err(Rejection::Invalid(format!("no sentinel of the group is at {address}"))));
        };
        let gone = BTreeSet::from([member.id]);
        if !member.is_voter {
            return self.change_members(ChangeMembers::RemoveNodes(gone)).await.map(Ok);
        }
        let staying: Vec<_> =
            members.iter().filter(|other| other.is_voter && other.id != member.id).collect();
        // They are asked now: one that answered the last heartbeat may have died since, and the change cannot be undone.
        let answers = join_all(staying.iter().map(|other| self.introduction(&other.address))).await;
        let present = staying
            .iter()
            .zip(answers)
            .filter(|(other, peer)| peer.as_ref().is_ok_and(|peer| peer.id == other.id));
        let responsive = self.responsive();
        if present.filter(|(other, _)| responsive.contains(&other.id)).count() <= staying.len() / 2 {
            return Ok(Err(Rejection::Invalid("the sentinels that would be left have no quorum".into())));
        }
        self.change_members(ChangeMembers::RemoveVoters(gone)).await.map(Ok)
    }

    /// Finishes a change of voters that was cut short, and logs the addresses that have changed.
    async fn tidy(&self) -> Result<(), Status> {
        let Ok(_guard) = self.begin_group_change() else { return Ok(()) };
        let membership = self.membership();
        if let [_, wanted] = membership.get_joint_config().as_slice() {
            return self.change_members(ChangeMembers::ReplaceAllVoters(wanted.clone())).await;
        }
        let found =
            membership.nodes().filter_map(|(&id, _)| Some((id, BasicNode::new(self.directory.found(id)?))));
        let moved: BTreeMap<_, _> =
            found.filter(|(id, node)| membership.get_node(id) != Some(node)).collect();
        if moved.is_empty() { Ok(()) } else { self.change_members(ChangeMembers::SetNodes(moved)).await }
    }

    fn begin_group_change(&self) -> Result<tokio::sync::MutexGuard<'_, ()>, Status> {
        if !self.is_leader() {
            return Err(not_leader());
        }
        self.group_change.try_lock().map_err(|_| Status::unavailable("the group is being changed already"))
    }

    async fn change_members(&self, change: ChangeMembers<SentinelId, BasicNode>) -> Result<(), Status> {
        let outcome = timeout(JOIN_TIMEOUT, self.raft.change_membership(change, false)).await;
        outcome.map_err(unavailable)?.map(drop).map_err(unavailable)
    }
}
