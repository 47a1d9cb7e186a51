//! TLS for every kind of link, with certificates that can change while running.

use std::sync::{Arc, PoisonError, RwLock};
use std::time::SystemTime;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, WebPkiClientVerifier};
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, ServerConfig, SignatureScheme};

use crate::config::Choice;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum ClientCertificates {
    #[default]
    Required,
    Optional,
    Ignored,
}

pub const CLIENT_CERTIFICATES: Choice<'_, ClientCertificates> = Choice(&[
    ("yes", ClientCertificates::Required),
    ("optional", ClientCertificates::Optional),
    ("no", ClientCertificates::Ignored),
]);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Settings {
    pub port: u16,
    pub cert_file: Option<String>,
    pub key_file: Option<String>,
    pub ca_cert_file: Option<String>,
    pub auth_clients: ClientCertificates,
    pub protocols: Vec<String>,
    pub replication: bool,
    pub cluster: bool,
}

impl Settings {
    pub fn in_use(&self) -> bool {
        self.port != 0 || self.replication || self.cluster
    }

    fn modification_times(&self) -> [Option<SystemTime>; 3] {
        [&self.cert_file, &self.key_file, &self.ca_cert_file]
            .map(|path| std::fs::metadata(path.as_ref()?).ok()?.modified().ok())
    }
}

/// The directives for a [`Settings`] field: `tls_directives!(Config.tls)`.
#[macro_export]
macro_rules! tls_directives {
    ($config:ident $(. $field:ident)+) => {{
        use $crate::config::{Bool, Int, OptionalText, Words};
        &[
            $crate::directive!("tls-port", $config$(.$field)+.port, Int(0, u16::MAX),
                "The port for clients that speak TLS; 0 for none.").startup(),
            $crate::directive!("tls-cert-file", $config$(.$field)+.cert_file, OptionalText,
                "This server's certificate chain, in PEM. Read again when it changes."),
            $crate::directive!("tls-key-file", $config$(.$field)+.key_file, OptionalText,
                "The certificate's private key, in PEM."),
            $crate::directive!("tls-ca-cert-file", $config$(.$field)+.ca_cert_file, OptionalText,
                "The authorities that peers' certificates must come from."),
            $crate::directive!("tls-auth-clients", $config$(.$field)+.auth_clients, $crate::tls::CLIENT_CERTIFICATES,
                "Whether clients need a certificate: `yes`, `optional` or `no`."),
            $crate::directive!("tls-protocols", $config$(.$field)+.protocols, Words,
                "`TLSv1.2`, `TLSv1.3` or, by default, both.").words(),
            $crate::directive!("tls-replication", $config$(.$field)+.replication, Bool,
                "Use TLS on links to a master.").startup(),
            $crate::directive!("tls-cluster", $config$(.$field)+.cluster, Bool,
                "Use TLS on every link between the cluster's servers.").startup(),
        ]
    }};
}

#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct TlsError(String);

/// The certificates in force. Clones share them, and each new connection takes the latest.
#[derive(Clone)]
pub struct Tls(Arc<RwLock<Arc<Current>>>);

struct Current {
    settings: Settings,
    modified: [Option<SystemTime>; 3],
    server: Arc<ServerConfig>,
    client: Arc<ClientConfig>,
}

impl Tls {
    /// `None` if no link uses TLS.
    pub fn load(settings: &Settings) -> Result<Option<Self>, TlsError> {
        let current = settings.in_use().then(|| Current::load(settings)).transpose()?;
        Ok(current.map(|current| Self(Arc::new(RwLock::new(Arc::new(current))))))
    }

    /// On an error the old certificates stay in force.
    pub fn reload(&self, settings: &Settings) -> Result<(), TlsError> {
        let current = Arc::new(Current::load(settings)?);
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = current;
        Ok(())
    }

    /// Reloads if a file has changed, and logs the outcome. Call it every few seconds.
    pub fn refresh(&self) {
        let current = self.current();
        if current.settings.modification_times() != current.modified {
            match self.reload(&current.settings) {
                Ok(()) => tracing::info!("Reloaded the TLS certificates"),
                Err(error) => tracing::warn!("Keeping the old TLS certificates: {error}"),
            }
        }
    }

    pub fn server_config(&self) -> Arc<ServerConfig> {
        self.current().server.clone()
    }

    pub fn client_config(&self) -> Arc<ClientConfig> {
        self.current().client.clone()
    }

    fn current(&self) -> Arc<Current> {
        self.0.read().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

impl Current {
    fn load(settings: &Settings) -> Result<Self, TlsError> {
        let modified = settings.modification_times();
        let chain = read("tls-cert-file", &settings.cert_file, read_certificates)?;
        let key = read("tls-key-file", &settings.key_file, |path| Ok(PrivateKeyDer::from_pem_file(path)?))?;
        let verifies_peers =
            settings.auth_clients != ClientCertificates::Ignored || settings.replication || settings.cluster;
        let mut roots = RootCertStore::empty();
        if verifies_peers || settings.ca_cert_file.is_some() {
            let authorities = read("tls-ca-cert-file", &settings.ca_cert_file, read_certificates)?;
            authorities.into_iter().try_for_each(|authority| roots.add(authority)).map_err(failed)?;
        }
        let roots = Arc::new(roots);
        let provider = Arc::new(crypto_provider());
        let versions = protocol_versions(&settings.protocols)?;

        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let clients = match settings.auth_clients {
            ClientCertificates::Required => clients.build().map_err(failed)?,
            ClientCertificates::Optional => clients.allow_unauthenticated().build().map_err(failed)?,
            ClientCertificates::Ignored => WebPkiClientVerifier::no_client_auth(),
        };
        let server = ServerConfig::builder_with_provider(provider.clone()).with_protocol_versions(&versions);
        let server = server.map_err(failed)?.with_client_cert_verifier(clients);
        let server = server.with_single_cert(chain.clone(), key.clone_key()).map_err(failed)?;

        let servers = Arc::new(SignedBy { roots, algorithms: provider.signature_verification_algorithms });
        let client = ClientConfig::builder_with_provider(provider).with_protocol_versions(&versions);
        let client = client.map_err(failed)?.dangerous().with_custom_certificate_verifier(servers);
        let client = client.with_client_auth_cert(chain, key).map_err(failed)?;
        Ok(Self { settings: settings.clone(), modified, server: Arc::new(server), client: Arc::new(client) })
    }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but it builds in seconds with any C compiler"
)]
pub fn crypto_provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

type Cause = Box<dyn std::error::Error>;

fn read<T>(
    name: &str,
    path: &Option<String>,
    parse: impl Fn(&str) -> Result<T, Cause>,
) -> Result<T, TlsError> {
    let path = path.as_deref().ok_or_else(|| TlsError(format!("TLS needs '{name}'")))?;
    parse(path).map_err(|cause| TlsError(format!("{name} {path}: {cause}")))
}

fn read_certificates(path: &str) -> Result<Vec<CertificateDer<'static>>, Cause> {
    let certificates = CertificateDer::pem_file_iter(path)?.collect::<Result<Vec<_>, _>>()?;
    if certificates.is_empty() { Err("it holds no certificate".into()) } else { Ok(certificates) }
}

fn protocol_versions(names: &[String]) -> Result<Vec<&'static rustls::SupportedProtocolVersion>, TlsError> {
    let version = |name: &String| match name.to_ascii_lowercase().as_str() {
        "tlsv1.2" => Ok(&rustls::version::TLS12),
        "tlsv1.3" => Ok(&rustls::version::TLS13),
        _ => Err(TlsError(format!("tls-protocols: '{name}' is neither TLSv1.2 nor TLSv1.3"))),
    };
    if names.is_empty() { Ok(rustls::ALL_VERSIONS.to_vec()) } else { names.iter().map(version).collect() }
}

fn failed(cause: impl std::fmt::Display) -> TlsError {
    TlsError(format!("the TLS certificates cannot be used: {cause}"))
}

/// Trusts any name that the authority signed, as Redis does: a server's address changes at each start.
#[derive(Debug)]
struct SignedBy {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for SignedBy {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let certificate = ParsedCertificate::try_from(certificate)?;
        verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &self.roots,
            intermediates,
            now,
            self.algorithms.all,
        )?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
