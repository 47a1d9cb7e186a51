//! The sentinel's HTTP port: the status page, and metrics of the whole cluster.

mod metrics;

use std::io;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use picket_control::api::{Event, to_json};
use picket_control::http::{self, Credentials, Metrics, Monitored};
use picket_control::overview::Overview;
use serde::Serialize;
use subtle::ConstantTimeEq;

use crate::sentinel::Sentinel;

const EVENTS_SHOWN: usize = 200;

/// The page runs its own script and nothing else, whatever text it is given.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; frame-ancestors 'none'";

pub fn start(sentinel: &Arc<Sentinel>) -> io::Result<()> {
    let file = |content_type, text: &'static str| get(move || async move { respond(content_type, text) });
    let pages = Router::new()
        .route("/", file("text/html; charset=utf-8", include_str!("page.html")))
        .route("/page.css", file("text/css; charset=utf-8", include_str!("page.css")))
        .route("/page.js", file("text/javascript; charset=utf-8", include_str!("page.js")))
        .route("/status.json", get(status));
    http::start(&sentinel.config.bind, sentinel.config.http_port, Arc::clone(sentinel), pages)
}

fn respond(content_type: &'static str, body: impl IntoResponse) -> Response {
    let headers = [
        (header::CONTENT_TYPE, content_type),
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    (headers, body).into_response()
}

async fn status(State(sentinel): State<Arc<Sentinel>>) -> Result<Response, StatusCode> {
    #[derive(Serialize)]
    struct Status {
        #[serde(flatten)]
        overview: Overview,
        events: Vec<Event>,
    }
    let overview = sentinel.overview().ok_or(StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(respond("application/json", to_json(&Status { overview, events: sentinel.hub.latest(EVENTS_SHOWN) })))
}

impl Sentinel {
    fn overview(&self) -> Option<Overview> {
        Some(Overview::new(&self.report().try_into().ok()?))
    }
}

impl Monitored for Sentinel {
    fn refuses_strangers(&self) -> bool {
        self.config.protected_mode && self.config.password.is_none()
    }

    async fn admits(&self, credentials: Option<Credentials>) -> bool {
        self.config.password.as_ref().is_none_or(|expected| {
            credentials.is_some_and(|given| {
                given.user == b"default" && expected.as_bytes().ct_eq(&given.password).into()
            })
        })
    }

    async fn readiness(&self) -> Result<(), String> {
        if !self.consensus.members().iter().any(|member| member.id == self.consensus.id && member.is_voter) {
            return Err("it has not joined the other sentinels".into());
        }
        self.is_current().then_some(()).ok_or_else(|| "it is not in touch with a quorum of sentinels".into())
    }

    async fn metrics(&self) -> Metrics {
        self.overview().map(|overview| metrics::describe(&overview, &self.hub.totals())).unwrap_or_default()
    }
}
