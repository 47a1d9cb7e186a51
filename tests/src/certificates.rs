//! Throw-away TLS certificates.

use std::fs;
use std::net::{Ipv4Addr, TcpStream};
use std::path::PathBuf;

use picket_proto::tls::{Settings, Tls};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{ClientConnection, StreamOwned};
use tempfile::TempDir;

use crate::{Launch, scratch_dir};

/// A new authority, and a certificate from it for loopback that serves both ends of a connection.
#[derive(Debug)]
pub struct Certificates {
    dir: TempDir,
}

impl Certificates {
    pub fn new() -> Self {
        let certificates = Self { dir: scratch_dir() };
        certificates.renew();
        certificates
    }

    /// Overwrites the files with those of another new authority.
    pub fn renew(&self) {
        self.write().expect("make certificates");
    }

    fn write(&self) -> anyhow::Result<()> {
        let mut authority = CertificateParams::default();
        authority.distinguished_name.push(DnType::CommonName, "Test authority");
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
        let key = KeyPair::generate()?;
        let names = ["localhost", "127.0.0.1", "::1"].map(String::from);
        let certificate = CertificateParams::new(names)?.signed_by(&key, &authority)?;
        fs::write(self.authority(), authority.pem())?;
        fs::write(self.certificate(), certificate.pem())?;
        Ok(fs::write(self.key(), key.serialize_pem())?)
    }

    pub fn authority(&self) -> PathBuf {
        self.dir.path().join("ca.crt")
    }

    pub fn certificate(&self) -> PathBuf {
        self.dir.path().join("server.crt")
    }

    pub fn key(&self) -> PathBuf {
        self.dir.path().join("server.key")
    }

    /// Connects to a port on loopback, as a client that has these certificates.
    pub fn connect(&self, port: u16) -> StreamOwned<ClientConnection, TcpStream> {
        let [cert_file, key_file, ca_cert_file] =
            [self.certificate(), self.key(), self.authority()].map(|path| Some(path.display().to_string()));
        let tls = Tls::load(&Settings { port, cert_file, key_file, ca_cert_file, ..Settings::default() });
        let config = tls.ok().flatten().expect("load the certificates").client_config();
        let session = ClientConnection::new(config, Ipv4Addr::LOCALHOST.into()).expect("start TLS");
        StreamOwned::new(session, TcpStream::connect((Ipv4Addr::LOCALHOST, port)).expect("connect"))
    }

    /// Points a server's `tls-*-file` directives at these files.
    pub fn apply(&self, launch: Launch) -> Launch {
        launch
            .set("tls-ca-cert-file", self.authority().display())
            .set("tls-cert-file", self.certificate().display())
            .set("tls-key-file", self.key().display())
    }
}

impl Default for Certificates {
    fn default() -> Self {
        Self::new()
    }
}
