//! gRPC links between servers, with the cluster secret and TLS.

mod dial;
mod listen;

use std::sync::Arc;

use picket_proto::tls::Tls;
use subtle::ConstantTimeEq;
use tokio::io::{AsyncRead, AsyncWrite};

pub use self::dial::{Link, channel, connect, describe, is_refused, resolve};
pub use self::listen::{Connection, accept, bind, serve};

const SECRET_HEADER: &str = "picket-secret-bin";

/// How a server proves itself to others, and what it asks of them.
#[derive(Clone, Default)]
pub struct Security {
    /// `cluster-secret`.
    pub secret: Option<Arc<str>>,
    /// Set with `tls-cluster yes`.
    pub tls: Option<Tls>,
    /// `protected-mode`: while there is no secret, only loopback peers are served.
    pub protected: bool,
}

impl Security {
    /// Whether a secret is set and `offered` is it.
    pub fn is_secret(&self, offered: &[u8]) -> bool {
        self.secret.as_ref().is_some_and(|secret| secret.as_bytes().ct_eq(offered).into())
    }
}

/// A TCP stream, with or without TLS.
pub trait Io: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Io for T {}
