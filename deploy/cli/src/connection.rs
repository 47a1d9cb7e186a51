//! How to reach a cluster's sentinels.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use picket_control::transport::Security;
use picket_control::{Address, Sentinels};
use picket_proto::config::read_text;
use picket_proto::tls::{self, Tls};

use crate::commands::up;

/// The variables are the ones that the servers read, so inside a server's container none need be given.
#[derive(clap::Args)]
#[command(next_help_heading = "Reaching the cluster")]
pub struct Connection {
    /// The sentinels, as HOST:PORT,... [default: those of `picket up`]
    #[arg(long, global = true, env = "PICKET_SENTINELS", value_delimiter = ',', value_name = "ADDRESSES")]
    sentinels: Vec<Address>,

    /// A file that holds the cluster-secret; or set PICKET_CLUSTER_SECRET
    #[arg(long, global = true, env = "PICKET_CLUSTER_SECRET_FILE", value_name = "FILE")]
    cluster_secret_file: Option<PathBuf>,

    /// Use TLS, for a cluster with `tls-cluster yes`
    #[arg(long, global = true, env = "PICKET_TLS_CLUSTER", value_parser = clap::builder::BoolishValueParser::new())]
    tls: bool,

    /// The authorities to trust
    #[arg(long, global = true, env = "PICKET_TLS_CA_CERT_FILE", value_name = "FILE")]
    tls_ca_cert_file: Option<String>,

    /// The certificate to present
    #[arg(long, global = true, env = "PICKET_TLS_CERT_FILE", value_name = "FILE")]
    tls_cert_file: Option<String>,

    /// The certificate's key
    #[arg(long, global = true, env = "PICKET_TLS_KEY_FILE", value_name = "FILE")]
    tls_key_file: Option<String>,

    /// How long to wait for each answer or step
    #[arg(long, global = true, default_value_t = 30, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
    timeout: u32,
}

impl Connection {
    pub fn sentinels(&self) -> anyhow::Result<Sentinels> {
        let addresses = if self.sentinels.is_empty() { &up::local_sentinels()? } else { &self.sentinels };
        Ok(Sentinels::new(addresses, &self.security()?))
    }

    pub fn security(&self) -> anyhow::Result<Security> {
        let secret = secret(self.cluster_secret_file.as_deref(), "PICKET_CLUSTER_SECRET")?;
        let tls = Tls::load(&tls::Settings {
            cluster: self.tls,
            ca_cert_file: self.tls_ca_cert_file.clone(),
            cert_file: self.tls_cert_file.clone(),
            key_file: self.tls_key_file.clone(),
            ..tls::Settings::default()
        })?;
        Ok(Security { secret: secret.map(Into::into), tls, protected: true })
    }

    pub fn patience(&self) -> Duration {
        Duration::from_secs(self.timeout.into())
    }
}

/// From the file if one is given, and otherwise from the variable. An empty one is none.
pub fn secret(file: Option<&Path>, variable: &str) -> anyhow::Result<Option<String>> {
    let text = match file {
        Some(path) => read_text(path).with_context(|| format!("cannot read {}", path.display()))?,
        None => std::env::var(variable).unwrap_or_default(),
    };
    Ok(Some(text.trim_end_matches('\n').to_owned()).filter(|secret| !secret.is_empty()))
}
