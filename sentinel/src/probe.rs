//! Pings one node over its control port.
//!
//! The node answers beside its executor, so an answer also tells a long command from a failure.

use std::time::Duration;

use picket_control::api::Addressee;
use picket_control::api::node_client::NodeClient;
use picket_control::transport::{self, Security};
use picket_control::{Address, ClusterId};
use tokio::sync::{mpsc, watch};
use tokio_stream::StreamExt;
use tokio_stream::wrappers::WatchStream;
use tonic::{Code, Status};

use crate::machine::{Input, Run};

/// A dying process may accept one last connection, so the first few retries come quickly.
const QUICK_RETRIES: u32 = 3;
const QUICK_RETRY_PAUSE: Duration = Duration::from_millis(5);

pub struct Target {
    pub cluster: ClusterId,
    pub run: Run,
    pub address: Address,
    pub security: Security,
}

impl Target {
    pub async fn watch(self, mut ping: watch::Receiver<()>, inputs: mpsc::Sender<Input>) {
        let mut failures = 0;
        while !inputs.is_closed() {
            if let Err(status) = self.exchange(&ping, &inputs, &mut failures).await {
                tracing::debug!("No link to node {}: {}", self.address, transport::describe(&status));
                if transport::is_refused(&status) || status.code() == Code::FailedPrecondition {
                    let _ = inputs.send(Input::Gone(self.run)).await;
                }
            }
            failures = QUICK_RETRIES.min(failures) + 1;
            if failures <= QUICK_RETRIES {
                tokio::time::sleep(QUICK_RETRY_PAUSE * failures).await;
            } else if ping.changed().await.is_err() {
                return;
            }
        }
    }

    async fn exchange(
        &self,
        ping: &watch::Receiver<()>,
        inputs: &mpsc::Sender<Input>,
        failures: &mut u32,
    ) -> Result<(), Status> {
        let node = self.run.0;
        let addressee = Addressee { cluster_id: self.cluster.to_string(), node_id: node.to_string() };
        let pings = WatchStream::new(ping.clone()).map(move |()| addressee.clone());
        let mut client = NodeClient::new(transport::channel(&self.address, &self.security));
        let mut pongs = client.ping(pings).await?.into_inner();
        while let Some(vitals) = pongs.message().await? {
            *failures = 0;
            let _ = inputs.send(Input::Pong(node, vitals)).await;
        }
        Ok(())
    }
}
