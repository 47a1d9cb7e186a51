//! The HTTP port of every server: `/healthz`, `/readyz`, `/metrics`, and any pages of its own.

mod access;
mod info;
mod metrics;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router, middleware};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tokio::sync::Semaphore;
use tokio::time::timeout;

pub use self::access::Credentials;
pub use self::metrics::{Kind, Metrics};
use crate::transport;

const MAX_CONNECTIONS: usize = 128;
const MAX_REQUEST_BYTES: usize = 16 << 10;
/// Each connection carries one request, and has this long for all of it.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);

/// The directive for a port field: `http_port_directive!(Config.http_port)`.
#[macro_export]
macro_rules! http_port_directive {
    ($config:ident $(. $field:ident)+) => {
        picket_proto::directive!("http-port", $config$(.$field)+, picket_proto::config::Int(0, u16::MAX),
            "The port for health checks, metrics and a sentinel's status page; 0 for none.").startup()
    };
}

/// What a server tells its HTTP port.
pub trait Monitored: Send + Sync + 'static {
    /// Whether protected mode is on with no password set, so that only loopback is served.
    /// It must answer at once, however busy the server is.
    fn refuses_strangers(&self) -> bool;

    /// Whether these credentials, or the lack of any, may read metrics and pages.
    fn admits(&self, credentials: Option<Credentials>) -> impl Future<Output = bool> + Send;

    /// Why it should not be given traffic or be counted on, if so.
    fn readiness(&self) -> impl Future<Output = Result<(), String>> + Send;

    fn metrics(&self) -> impl Future<Output = Metrics> + Send;
}

/// Listens on `port` of each of `hosts`, unless it is 0. `pages` need the password, as `/metrics` does.
/// Call it inside a tokio runtime.
pub fn start<M: Monitored>(
    hosts: &[String],
    port: u16,
    server: Arc<M>,
    pages: Router<Arc<M>>,
) -> io::Result<()> {
    if port == 0 {
        return Ok(());
    }
    let mut connections = transport::accept(transport::bind(hosts, port)?, None)?;
    let router = pages
        .route("/metrics", get(metrics::<M>))
        .route_layer(middleware::from_fn_with_state(Arc::clone(&server), access::require_password::<M>))
        .route("/healthz", get(|| async { "ok\n" }))
        .route("/readyz", get(readiness::<M>))
        .layer(middleware::from_fn_with_state(Arc::clone(&server), access::refuse_strangers::<M>))
        .with_state(server);

    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    tokio::spawn(async move {
        while let Some(connection) = connections.recv().await {
            let Ok(place) = Arc::clone(&places).try_acquire_owned() else { continue };
            let service = tower::Layer::layer(&Extension(connection.peer), router.clone());
            let serving = http1::Builder::new()
                .keep_alive(false)
                .max_buf_size(MAX_REQUEST_BYTES)
                .serve_connection(TokioIo::new(connection), TowerToHyperService::new(service));
            tokio::spawn(async move { drop((timeout(CONNECTION_TIMEOUT, serving).await, place)) });
        }
    });
    Ok(())
}

async fn readiness<M: Monitored>(State(server): State<Arc<M>>) -> (StatusCode, String) {
    match server.readiness().await {
        Ok(()) => (StatusCode::OK, "ready\n".into()),
        Err(reason) => (StatusCode::SERVICE_UNAVAILABLE, format!("not ready: {reason}\n")),
    }
}

async fn metrics<M: Monitored>(State(server): State<Arc<M>>) -> Response {
    let mut metrics = server.metrics().await;
    metrics.gauge("ready", "Whether /readyz says ready", u8::from(server.readiness().await.is_ok()));
    let version = [("version", picket_proto::VERSION)];
    metrics.family(Kind::Gauge, "build_info", "Always 1; the label holds the version").add(&version, 1.0);
    match metrics.into_text() {
        Ok(text) => ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], text).into_response(),
        Err(_) => StatusCode::INTERNAL_SERVER_ERROR.into_response(),
    }
}
