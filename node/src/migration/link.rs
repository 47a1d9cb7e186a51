//! The gRPC stream between the two masters.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use picket_control::api::migrations_client::MigrationsClient;
use picket_control::api::migrations_server::{Migrations, MigrationsServer};
use picket_control::api::{Parcel, Receipt};
use picket_control::{MigrationId, NodeId, transport};
use picket_replication::migration::Event;
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinHandle;
use tokio_stream::wrappers::{ReceiverStream, UnboundedReceiverStream};
use tonic::{Request, Response, Status, Streaming};

use super::{export, fail, import, step};
use crate::cluster::addressee;
use crate::net::Handle;
use crate::server::Server;

const CONNECT_LIMIT: Duration = Duration::from_secs(10);
const CONNECT_INTERVAL: Duration = Duration::from_millis(10);

pub struct Service(Handle);

pub fn service(server: &Server) -> MigrationsServer<Service> {
    MigrationsServer::new(Service(server.handle()))
}

#[tonic::async_trait]
impl Migrations for Service {
    type PullStream = BoxStream<'static, Result<Parcel, Status>>;

    async fn pull(
        &self,
        receipts: Request<Streaming<Receipt>>,
    ) -> Result<Response<Self::PullStream>, Status> {
        let (mut receipts, executor) = (receipts.into_inner(), self.0.clone());
        let opening = receipts.message().await?.unwrap_or_default();
        let id: MigrationId =
            opening.migration_id.parse().map_err(|_| Status::invalid_argument("no migration is named"))?;
        let accept = move |server: &mut Server| {
            let cluster = server.cluster.as_ref()?;
            (opening.to? == addressee(cluster.topology(), cluster.id()))
                .then(|| export::accept(server, id))?
        };
        let parcels = executor
            .ask(accept)
            .await
            .flatten()
            .ok_or_else(|| Status::unavailable("no such migration waits here"))?;
        tokio::spawn(async move {
            while let Ok(Some(Receipt { mark, .. })) = receipts.message().await {
                executor.ask(move |server| step(server, Event::Echoed(id, mark))).await;
            }
            executor.run(move |server| fail(server, id, "the link to the target broke"));
        });
        Ok(Response::new(ReceiverStream::new(parcels).map(Ok).boxed()))
    }
}

/// Brings the source's parcels to the executor, one at a time, until it is aborted.
pub fn pull(
    server: &Server,
    id: MigrationId,
    source: NodeId,
    mut echoes: mpsc::UnboundedReceiver<u32>,
) -> Option<JoinHandle<()>> {
    let cluster = server.cluster.as_ref()?;
    let (address, security) =
        (cluster.topology().nodes.get(&source)?.address.clone(), cluster.security().clone());
    let opening =
        Receipt { to: Some(addressee(cluster.topology(), source)), migration_id: id.to_string(), mark: 0 };
    let executor = server.handle();
    Some(server.runtime.spawn(async move {
        let relay = async {
            let (mut parcels, receipts) =
                open(MigrationsClient::new(transport::channel(&address, &security)), opening).await?;
            tokio::spawn(async move {
                while echoes.recv().await.is_some_and(|mark| receipts.send(mark).is_ok()) {}
            });
            while let Some(parcel) = parcels.message().await? {
                let (ready, is_ready) = oneshot::channel();
                executor.run(move |server| import::receive(server, id, &parcel, ready));
                let _ = is_ready.await;
            }
            Ok(())
        };
        let cause = relay
            .await
            .map_or_else(|status: Status| transport::describe(&status), |()| "it was closed".into());
        executor.run(move |server| fail(server, id, format_args!("the link to the source broke: {cause}")));
    }))
}

/// The source may hear of the migration a little later than the target.
async fn open(
    mut source: MigrationsClient<transport::Link>,
    opening: Receipt,
) -> Result<(Streaming<Parcel>, mpsc::UnboundedSender<u32>), Status> {
    let started = Instant::now();
    loop {
        let (receipts, marks) = mpsc::unbounded_channel();
        let echoes = UnboundedReceiverStream::new(marks).map(|mark| Receipt { mark, ..Receipt::default() });
        match source.pull(stream::iter([opening.clone()]).chain(echoes)).await {
            Ok(parcels) => return Ok((parcels.into_inner(), receipts)),
            Err(status) if started.elapsed() >= CONNECT_LIMIT => return Err(status),
            Err(_) => tokio::time::sleep(CONNECT_INTERVAL).await,
        }
    }
}
