//! Protected mode and the password, over HTTP.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use base64::Engine;

use super::Monitored;

/// From basic authentication, or from a bearer token that is the password.
#[derive(PartialEq, Eq)]
pub struct Credentials {
    /// `default` if none was named.
    pub user: Vec<u8>,
    pub password: Vec<u8>,
}

impl Credentials {
    fn parse(authorization: &str) -> Option<Self> {
        let (scheme, token) = authorization.split_once(' ')?;
        let pair = match scheme.to_ascii_lowercase().as_str() {
            "bearer" => format!(":{token}").into_bytes(),
            "basic" => base64::prelude::BASE64_STANDARD.decode(token).ok()?,
            _ => return None,
        };
        let mut parts = pair.splitn(2, |&byte| byte == b':');
        let user = parts.next().filter(|user| !user.is_empty()).unwrap_or(b"default");
        Some(Self { user: user.into(), password: parts.next()?.into() })
    }
}

pub(super) async fn require_password<M: Monitored>(
    State(server): State<Arc<M>>,
    request: Request,
    next: Next,
) -> Response {
    let authorization = request.headers().get(header::AUTHORIZATION);
    let credentials =
        authorization.and_then(|value| Credentials::parse(str::from_utf8(value.as_bytes()).ok()?));
    if server.admits(credentials).await {
        return next.run(request).await;
    }
    let challenge = [(header::WWW_AUTHENTICATE, r#"Basic realm="Picket", charset="UTF-8""#)];
    (StatusCode::UNAUTHORIZED, challenge, "the password is wrong or missing\n").into_response()
}

pub(super) async fn refuse_strangers<M: Monitored>(
    State(server): State<Arc<M>>,
    Extension(peer): Extension<SocketAddr>,
    request: Request,
    next: Next,
) -> Response {
    if server.refuses_strangers() && !is_local(peer, request.headers()) {
        let advice =
            "protected mode: only loopback is served until requirepass is set or protected-mode is no\n";
        return (StatusCode::FORBIDDEN, advice).into_response();
    }
    next.run(request).await
}

/// The `Host` must be local too, or a web page could reach loopback by pointing its own name there.
fn is_local(peer: SocketAddr, headers: &HeaderMap) -> bool {
    let names_this_machine = |authority: Authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost") || host.parse::<IpAddr>().is_ok()
    };
    let host = headers.get(header::HOST).map(|host| Authority::try_from(host.as_bytes()));
    peer.ip().is_loopback() && host.is_none_or(|host| host.is_ok_and(names_this_machine))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_come_from_either_scheme() {
        let of =
            |user: &str, password: &str| Some(Credentials { user: user.into(), password: password.into() });
        assert!(Credentials::parse("Basic YW5uOmE6Yg==") == of("ann", "a:b"));
        assert!(Credentials::parse("basic OnB3") == of("default", "pw"));
        assert!(Credentials::parse("Bearer a:b c") == of("default", "a:b c"));
        for malformed in ["", "Basic", "Basic !!!", "Basic cHc=", "Digest x"] {
            assert!(Credentials::parse(malformed).is_none(), "{malformed}");
        }
    }

    #[test]
    fn a_local_request_has_a_loopback_peer_and_no_foreign_name() {
        let local = |peer: &str, host: &str| {
            is_local(peer.parse().unwrap(), &HeaderMap::from_iter([(header::HOST, host.parse().unwrap())]))
        };
        assert!(local("127.0.0.1:1", "localhost:80") && local("[::1]:1", "[::1]:80"));
        assert!(!local("192.0.2.1:1", "localhost"));
        assert!(!local("127.0.0.1:1", "localhost.example"));
    }
}
