//! A client of the sentinels, for nodes, proxies and the admin command.
//!
//! It talks to all of them at once and takes the first useful answer. So it tracks no leader,
//! and a sentinel that is dead, paused or cut off costs no time.

mod follow;

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{sleep, timeout};
use tonic::{Code, Response, Status, Streaming};

use crate::api::control_client::ControlClient;
use crate::api::{self, MAX_MESSAGE_BYTES, from_json, to_json, verdict};
use crate::transport::{self, Link, Security};
use crate::{Address, Change, ClusterId, Rejection, ShardId, Topology};

/// How soon a sentinel that is not the leader is asked again.
const RETRY_PAUSE: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Rejected(#[from] Rejection),
    /// A change that was proposed may still commit.
    #[error("no quorum of sentinels answered ({0})")]
    Unavailable(String),
}

/// One sentinel's view of the cluster.
#[derive(Debug, serde::Serialize)]
pub struct Report {
    pub topology: Topology,
    pub reporter: String,
    /// Whether the reporter is in touch with a quorum.
    pub current: bool,
    pub sentinels: Vec<api::SentinelReport>,
    pub nodes: Vec<api::NodeReport>,
}

#[derive(Clone)]
pub struct Sentinels(Arc<Inner>);

struct Inner {
    links: Vec<(Address, ControlClient<Link>)>,
    cluster_id: OnceLock<ClusterId>,
    open_streams: AtomicUsize,
}

impl Sentinels {
    /// Connects lazily; call it inside a tokio runtime.
    pub fn new(addresses: &[Address], security: &Security) -> Self {
        let link = |address: &Address| {
            let client = ControlClient::new(transport::channel(address, security));
            (address.clone(), client.max_decoding_message_size(MAX_MESSAGE_BYTES))
        };
        let links = addresses.iter().map(link).collect();
        Self(Arc::new(Inner { links, cluster_id: OnceLock::new(), open_streams: AtomicUsize::new(0) }))
    }

    /// From now on, sentinels of any other cluster are refused. Returns whether `id` is the
    /// cluster that this client keeps to, which is the first that it was told of or saw.
    pub fn keep_to(&self, id: ClusterId) -> bool {
        *self.0.cluster_id.get_or_init(|| id) == id
    }

    /// How many sentinels are streaming the topology to [`Self::follow`].
    pub fn connected(&self) -> usize {
        self.0.open_streams.load(Ordering::Relaxed)
    }

    /// Commits a change and returns a version that includes it.
    ///
    /// A change may reach the log twice, so a rejection can be that of its second copy. Where it
    /// matters, judge by the topology.
    pub async fn propose(&self, change: &Change, patience: Duration) -> Result<u64, Error> {
        let proposal = api::Proposal { cluster_id: self.cluster_id(), change: to_json(change) };
        let call = |mut client: ControlClient<Link>| {
            let proposal = proposal.clone();
            async move { client.propose(proposal).await }
        };
        read_verdict(self.first_answer(patience, call).await?)
    }

    /// Like [`Self::propose`], but only through a sentinel that has just been heard to answer.
    ///
    /// A master that can send but not receive takes its replicas for dead. If it could have them
    /// removed, nobody would be left to take over from it.
    pub async fn propose_if_hearing(&self, change: &Change, patience: Duration) -> Result<u64, Error> {
        let proposal = &api::Proposal { cluster_id: self.cluster_id(), change: to_json(change) };
        let call = |mut client: ControlClient<Link>| async move {
            client.echo(api::Nothing {}).await?;
            client.propose(proposal.clone()).await
        };
        read_verdict(self.first_answer(patience, call).await?)
    }

    /// Gives a shard that has no in-sync copy left to the best copy there is, or to a spare.
    pub async fn accept_data_loss(&self, shard: ShardId, patience: Duration) -> Result<u64, Error> {
        let request = api::AcceptDataLossRequest { shard: shard.0 };
        let call = |mut client: ControlClient<Link>| async move { client.accept_data_loss(request).await };
        read_verdict(self.first_answer(patience, call).await?)
    }

    pub async fn remove_sentinel(&self, address: &Address, patience: Duration) -> Result<(), Error> {
        let call = |mut client: ControlClient<Link>| async move {
            client.remove_sentinel(api::RemoveSentinelRequest { address: address.to_string() }).await
        };
        read_verdict(self.first_answer(patience, call).await?).map(drop)
    }

    /// The leader's report or, if no leader answers in time, the newest of the others.
    pub async fn report(&self, patience: Duration) -> Result<Report, Error> {
        let ask = |(address, client): &(Address, ControlClient<Link>)| {
            let (address, mut client) = (address.clone(), client.clone());
            async move {
                let report = timeout(patience, client.get_report(api::ReportRequest {})).await;
                let report = report.unwrap_or_else(|_| Err(Status::deadline_exceeded("no answer")));
                report
                    .and_then(|report| Report::try_from(report.into_inner()))
                    .map_err(|status| blame(&address, &status))
            }
        };
        let mut answers: FuturesUnordered<_> = self.0.links.iter().map(ask).collect();
        let (mut reports, mut failures) = (Vec::new(), Vec::new());
        while let Some(answer) = answers.next().await {
            match answer {
                Ok(report) if report.is_from_leader() => return Ok(report),
                Ok(report) => reports.push(report),
                Err(failure) => failures.push(failure),
            }
        }
        let newest = reports.into_iter().max_by_key(|report| (report.topology.version, report.current));
        newest.ok_or_else(|| Error::Unavailable(failures.join("; ")))
    }

    /// One sentinel's recent events and, with `follow`, its later ones.
    pub async fn events(&self, follow: bool, patience: Duration) -> Result<Streaming<api::Event>, Error> {
        let call = |mut client: ControlClient<Link>| async move {
            client.events(api::EventsRequest { follow }).await
        };
        self.first_answer(patience, call).await
    }

    fn cluster_id(&self) -> String {
        self.0.cluster_id.get().map(ClusterId::to_string).unwrap_or_default()
    }

    /// Calls every sentinel, again and again, until one succeeds or none ever can.
    async fn first_answer<T, F>(
        &self,
        patience: Duration,
        call: impl Fn(ControlClient<Link>) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let silent = self.0.links.iter().map(|(address, _)| format!("{address}: no answer"));
        let failures = Mutex::new(silent.collect::<Vec<_>>());
        let (call, failures) = (&call, &failures);
        let insist = |index: usize| async move {
            let (address, client) = &self.0.links[index];
            loop {
                let status = match call(client.clone()).await {
                    Ok(response) => return Some(response.into_inner()),
                    Err(status) => status,
                };
                failures.lock().unwrap_or_else(PoisonError::into_inner)[index] = blame(address, &status);
                if is_final(&status) {
                    return None;
                }
                sleep(RETRY_PAUSE).await;
            }
        };
        let mut attempts: FuturesUnordered<_> = (0..self.0.links.len()).map(insist).collect();
        let first = timeout(patience, async {
            loop {
                if let Some(answer) = attempts.next().await? {
                    return Some(answer);
                }
            }
        });
        let answer = first.await.ok().flatten();
        answer.ok_or_else(|| {
            Error::Unavailable(failures.lock().unwrap_or_else(PoisonError::into_inner).join("; "))
        })
    }
}

impl Report {
    fn is_from_leader(&self) -> bool {
        self.current
            && self.sentinels.iter().any(|sentinel| sentinel.leader && sentinel.address == self.reporter)
    }
}

/// Whether asking again would get the same refusal.
fn is_final(status: &Status) -> bool {
    use Code::{FailedPrecondition, InvalidArgument, OutOfRange, PermissionDenied, Unauthenticated};
    matches!(
        status.code(),
        FailedPrecondition | InvalidArgument | OutOfRange | PermissionDenied | Unauthenticated
    )
}

fn blame(address: &Address, status: &Status) -> String {
    format!("{address}: {}", transport::describe(status))
}

fn read_verdict(verdict: api::Verdict) -> Result<u64, Error> {
    let unknown = || Rejection::Invalid("the sentinels refused, for a reason unknown to this version".into());
    match verdict.outcome {
        Some(verdict::Outcome::Version(version)) => Ok(version),
        Some(verdict::Outcome::Rejection(json)) => Err(from_json(&json).unwrap_or_else(|_| unknown()).into()),
        None => Err(unknown().into()),
    }
}

impl TryFrom<api::Report> for Report {
    type Error = Status;

    fn try_from(report: api::Report) -> Result<Self, Status> {
        let api::Report { topology, reporter, current, sentinels, nodes } = report;
        Ok(Self { topology: from_json(&topology)?, reporter, current, sentinels, nodes })
    }
}
