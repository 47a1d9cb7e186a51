//! Keeping up with the topology.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::sleep;
use tonic::Status;

use super::{Error, Sentinels, blame, is_final};
use crate::api::{self, from_json, update};
use crate::topology::Registration;
use crate::{Change, Rejection, Topology};

const RECONNECT_PAUSE: Duration = Duration::from_millis(200);
const REGISTER_PATIENCE: Duration = Duration::from_secs(5);

type Latest = watch::Sender<Arc<Topology>>;

impl Sentinels {
    /// Follows every sentinel, starting from `known`, until the receivers are dropped.
    /// Versions only rise, but a reader may miss some.
    pub fn follow(&self, known: Arc<Topology>) -> watch::Receiver<Arc<Topology>> {
        if let Some(id) = known.cluster_id {
            self.keep_to(id);
        }
        let (latest, receiver) = watch::channel(known);
        for index in 0..self.0.links.len() {
            let (this, latest) = (self.clone(), latest.clone());
            tokio::spawn(async move {
                tokio::select! {
                    () = latest.closed() => {}
                    () = this.follow_one(index, &latest) => {}
                }
            });
        }
        receiver
    }

    /// Registers a node, and again whenever the topology lacks it. Returns only if the sentinels
    /// will never accept this run.
    pub async fn stay_registered(
        &self,
        me: Registration,
        mut topology: watch::Receiver<Arc<Topology>>,
    ) -> Rejection {
        loop {
            let lacks_me = |topology: &Arc<Topology>| {
                topology.cluster_id.is_some()
                    && topology.nodes.get(&me.id).is_none_or(|node| node.registration != me)
            };
            if topology.wait_for(lacks_me).await.is_err() {
                return Rejection::Invalid("there is no sentinel to register with".into());
            }
            match self.propose(&Change::Register(me.clone()), REGISTER_PATIENCE).await {
                Ok(version) => drop(topology.wait_for(|topology| topology.version >= version).await),
                Err(Error::Rejected(rejection)) => return rejection,
                Err(error) => {
                    tracing::warn!("Not registered yet: {error}");
                    sleep(RECONNECT_PAUSE).await;
                }
            }
        }
    }

    async fn follow_one(&self, index: usize, latest: &Latest) {
        let mut last_failure = String::new();
        loop {
            if let Err(status) = self.read_stream(index, latest).await {
                let failure = blame(&self.0.links[index].0, &status);
                match (failure == last_failure, is_final(&status)) {
                    (true, _) => {}
                    (false, true) => tracing::warn!("Refused by sentinel {failure}"),
                    (false, false) => tracing::info!("No link to sentinel {failure}"),
                }
                last_failure = failure;
            }
            sleep(RECONNECT_PAUSE).await;
        }
    }

    async fn read_stream(&self, index: usize, latest: &Latest) -> Result<(), Status> {
        let request = api::WatchRequest { cluster_id: self.cluster_id(), version: latest.borrow().version };
        let mut is_vouched_for = !request.cluster_id.is_empty();
        let mut updates = self.0.links[index].1.clone().watch(request).await?.into_inner();
        self.0.open_streams.fetch_add(1, Ordering::Relaxed);
        let result = async {
            while let Some(update) = updates.message().await? {
                self.absorb(update, latest, &mut is_vouched_for)?;
            }
            Ok(())
        };
        let result = result.await;
        self.0.open_streams.fetch_sub(1, Ordering::Relaxed);
        result
    }

    /// Any failure ends the stream, and the next one starts with a whole topology.
    fn absorb(&self, update: api::Update, latest: &Latest, is_vouched_for: &mut bool) -> Result<(), Status> {
        let next = match update.content {
            Some(update::Content::Topology(json)) => {
                let topology: Topology = from_json(&json)?;
                if !topology.cluster_id.is_some_and(|id| self.keep_to(id)) {
                    return Err(Status::failed_precondition("it belongs to another cluster"));
                }
                *is_vouched_for = true;
                topology
            }
            _ if !*is_vouched_for => return Err(Status::data_loss("it has not said which cluster it is of")),
            Some(update::Content::Change(json)) => {
                let current = Arc::clone(&latest.borrow());
                if current.version >= update.version {
                    return Ok(());
                }
                let mut topology = Topology::clone(&current);
                if topology.apply(from_json(&json)?).is_err() || topology.version != update.version {
                    return Err(Status::data_loss("a change did not follow from the last topology"));
                }
                topology
            }
            None => return Err(Status::unimplemented("it sent an update of an unknown kind")),
        };
        latest.send_if_modified(|current| {
            let is_newer = next.version > current.version;
            if is_newer {
                *current = Arc::new(next);
            }
            is_newer
        });
        Ok(())
    }
}
