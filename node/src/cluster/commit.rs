//! Commands that are answered once the sentinels have committed what they ask for.

use std::sync::Arc;
use std::time::Duration;

use picket_commands::Error;
use picket_control::api::node_client::NodeClient;
use picket_control::transport::{self, Link, Security};
use picket_control::{Address, Change, NodeId, Rejection, Sentinels, Topology, client};
use tokio::sync::watch;
use tokio::time::timeout;

use super::enabled;
use crate::client::ClientId;
use crate::dispatch::Wait;
use crate::server::Server;

/// Long enough for an election.
pub const PATIENCE: Duration = Duration::from_secs(5);

/// What a suspended command works with, off the executor.
pub struct Errand {
    pub me: NodeId,
    pub sentinels: Sentinels,
    security: Security,
    latest: watch::Receiver<Arc<Topology>>,
}

pub enum Failure {
    Rejected(Rejection),
    Other(Error),
}

impl From<client::Error> for Failure {
    fn from(error: client::Error) -> Self {
        match error {
            client::Error::Rejected(rejection) => Self::Rejected(rejection),
            client::Error::Unavailable(_) => {
                Self::Other(format!("ERR {error}; the change may yet take effect").into())
            }
        }
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Rejected(rejection) => format!("ERR {rejection}").into(),
            Failure::Other(error) => error,
        }
    }
}

impl Errand {
    pub fn topology(&self) -> Arc<Topology> {
        Arc::clone(&self.latest.borrow())
    }

    pub fn dial(&self, address: &Address) -> NodeClient<Link> {
        NodeClient::new(transport::channel(address, &self.security))
    }

    /// A node that has only just started may be named before it has registered.
    pub async fn wait_for_node(&mut self, node: NodeId) -> Result<(), Error> {
        let unknown = || format!("ERR node {node} has not registered with this cluster's sentinels").into();
        self.wait_for(|topology| topology.nodes.contains_key(&node)).await.then_some(()).ok_or_else(unknown)
    }

    /// Commits a change, and waits until this node has the topology that results.
    pub async fn commit(&mut self, change: &Change) -> Result<(), Error> {
        Ok(self.propose(change).await?)
    }

    /// Like [`commit`](Self::commit), for a caller that tells rejections apart.
    pub async fn propose(&mut self, change: &Change) -> Result<(), Failure> {
        self.wait_for_node(self.me).await.map_err(Failure::Other)?;
        let version = self.sentinels.propose(change, PATIENCE).await?;
        let has_arrived = self.wait_for(|topology| topology.version >= version).await;
        has_arrived
            .then_some(())
            .ok_or(Failure::Other(Error::new("ERR the change was made, but has not reached this node yet")))
    }

    pub async fn wait_for(&mut self, condition: impl Fn(&Topology) -> bool) -> bool {
        timeout(PATIENCE, self.latest.wait_for(|topology| condition(topology)))
            .await
            .is_ok_and(|seen| seen.is_ok())
    }
}

pub fn check_may_wait(server: &Server) -> Result<(), Error> {
    const NESTED: Error =
        Error::new("ERR a change to the whole cluster cannot be part of a transaction or a script");
    server.dispatch.may_suspend().then_some(()).ok_or(NESTED)
}

/// Suspends the client while `work` runs. `finish` answers it, under the latest topology.
pub fn suspend<T: Send + 'static, F: Future<Output = T> + Send + 'static>(
    server: &mut Server,
    id: ClientId,
    work: impl FnOnce(Errand) -> F,
    finish: impl FnOnce(&mut Server, T) + Send + 'static,
) -> Result<(), Error> {
    let cluster = enabled(server)?;
    check_may_wait(server)?;
    let (sentinels, security, latest) =
        (cluster.sentinels.clone(), cluster.security.clone(), cluster.latest.clone());
    let (work, executor) = (work(Errand { me: cluster.id(), sentinels, security, latest }), server.handle());
    server.runtime.spawn(async move {
        let outcome = work.await;
        executor.run(move |server| {
            super::adopt(server);
            finish(server, outcome);
        });
    });
    server.suspend(id, Wait::until_answered());
    Ok(())
}

/// Answers `OK` once `work` has succeeded.
pub fn run<F>(server: &mut Server, id: ClientId, work: impl FnOnce(Errand) -> F) -> Result<(), Error>
where
    F: Future<Output = Result<(), Error>> + Send + 'static,
{
    suspend(server, id, work, move |server, outcome| match outcome {
        Ok(()) => server.answer(id, |_, reply| reply.ok()),
        Err(error) => server.fail_wait(id, &error),
    })
}

pub fn commit(server: &mut Server, id: ClientId, change: Change) -> Result<(), Error> {
    run(server, id, |mut errand| async move { errand.commit(&change).await })
}
