//! Outgoing connections.

use std::collections::BTreeMap;
use std::error::Error;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Mutex, PoisonError};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use picket_proto::tls::Tls;
use tokio::net::{TcpStream, lookup_host};
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tonic::metadata::MetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

use super::{Io, SECRET_HEADER, Security};
use crate::Address;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a lookup may take when an earlier answer can stand in for it.
const LOOKUP_PATIENCE: Duration = Duration::from_millis(200);
const KEEP_ALIVE: Duration = Duration::from_secs(2);
const MAX_REMEMBERED_NAMES: usize = 10_000;

static LAST_ANSWERS: Mutex<BTreeMap<String, Vec<IpAddr>>> = Mutex::new(BTreeMap::new());

/// What a generated client is made from: `NodeClient::new(channel(..))`.
pub type Link = InterceptedService<Channel, Security>;

impl Interceptor for Security {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(secret) = &self.secret {
            let mut value = MetadataValue::from_bytes(secret.as_bytes());
            value.set_sensitive(true);
            request.metadata_mut().insert_bin(SECRET_HEADER, value);
        }
        Ok(request)
    }
}

/// A link to a control port that connects on first use, and again after each failure.
/// Call it inside a tokio runtime.
pub fn channel(address: &Address, security: &Security) -> Link {
    let (address, tls) = (address.clone(), security.tls.clone());
    let connector = tower::service_fn(move |_| {
        let (address, tls) = (address.clone(), tls.clone());
        async move { connect(&address.host, address.control_port, tls.as_ref()).await.map(TokioIo::new) }
    });
    let endpoint = Endpoint::from_static("http://picket")
        .http2_keep_alive_interval(KEEP_ALIVE)
        .keep_alive_timeout(KEEP_ALIVE);
    InterceptedService::new(endpoint.connect_with_connector_lazy(connector), security.clone())
}

/// Connects to the first of the host's addresses that answers.
pub async fn connect(host: &str, port: u16, tls: Option<&Tls>) -> io::Result<Box<dyn Io>> {
    let mut failure: Option<io::Error> = None;
    for ip in resolve(host).await? {
        let attempt = timeout(CONNECT_TIMEOUT, connect_to(SocketAddr::new(ip, port), tls)).await;
        match attempt.unwrap_or_else(|elapsed| Err(elapsed.into())) {
            Ok(stream) => return Ok(stream),
            // A refusal proves the server gone only if every address refuses.
            Err(error) if failure.is_some() && error.kind() == io::ErrorKind::ConnectionRefused => {}
            Err(error) => failure = Some(error),
        }
    }
    Err(failure.unwrap_or_else(|| io::Error::other(format!("{host} has no address"))))
}

async fn connect_to(address: SocketAddr, tls: Option<&Tls>) -> io::Result<Box<dyn Io>> {
    let stream = TcpStream::connect(address).await?;
    // Dialling a closed local port can pick that same port as the source, and so occupy it.
    if stream.local_addr()? == address {
        return Err(io::ErrorKind::ConnectionRefused.into());
    }
    stream.set_nodelay(true)?;
    Ok(match tls {
        Some(tls) => {
            Box::new(TlsConnector::from(tls.client_config()).connect(address.ip().into(), stream).await?)
        }
        None => Box::new(stream),
    })
}

/// Looks a name up. If that fails or is slow, the last answer stands, so that an outage of DNS
/// does not become one of the cluster.
pub async fn resolve(host: &str) -> io::Result<Vec<IpAddr>> {
    if let Ok(ip) = host.parse() {
        return Ok(vec![ip]);
    }
    let name = host.to_owned();
    resolve_with(host, async move { Ok(lookup_host((name, 0)).await?.map(|found| found.ip()).collect()) })
        .await
}

async fn resolve_with(
    host: &str,
    lookup: impl Future<Output = io::Result<Vec<IpAddr>>> + Send + 'static,
) -> io::Result<Vec<IpAddr>> {
    let answers = || LAST_ANSWERS.lock().unwrap_or_else(PoisonError::into_inner);
    let last = answers().get(host).cloned();
    let name = host.to_owned();
    // In a task of its own, so that a late answer still serves the next attempt.
    let lookup = tokio::spawn(async move {
        let found = lookup.await?;
        let mut answers = answers();
        if answers.len() >= MAX_REMEMBERED_NAMES {
            answers.pop_first();
        }
        answers.insert(name, found.clone());
        Ok(found)
    });
    match last {
        None => lookup.await?,
        Some(last) => match timeout(LOOKUP_PATIENCE, lookup).await {
            Ok(Ok(Ok(found))) => Ok(found),
            _ => Ok(last),
        },
    }
}

fn causes(status: &Status) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(status.source(), |&error| error.source())
}

/// Whether a call failed because nothing listens at the address.
pub fn is_refused(status: &Status) -> bool {
    let mut errors = causes(status).filter_map(|error| error.downcast_ref::<io::Error>());
    errors.any(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Why a call failed, in a few words.
pub fn describe(status: &Status) -> String {
    causes(status).last().map_or_else(|| status.message().to_owned(), ToString::to_string)
}

#[cfg(test)]
mod tests {
    use std::future::{pending, ready};

    use super::*;

    #[tokio::test]
    async fn the_last_answer_outlives_a_failing_or_hanging_resolver() {
        let failing = || ready(Err(io::Error::other("no answer")));
        assert!(resolve_with("name", failing()).await.is_err());
        for ip in ["127.0.0.2", "127.0.0.3"] {
            let answer = vec![ip.parse().unwrap()];
            assert_eq!(resolve_with("name", ready(Ok(answer.clone()))).await.unwrap(), answer);
            assert_eq!(resolve_with("name", failing()).await.unwrap(), answer);
            assert_eq!(resolve_with("name", pending()).await.unwrap(), answer);
        }
    }
}
