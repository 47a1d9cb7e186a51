//! Directives for a node of a cluster.

use picket_control::Address;
use picket_control::address::{AddressList, is_valid_host};
use picket_proto::config::{Bool, Choice, Directive, Int, OptionalText, Syntax};
use picket_proto::directive;

use super::view::Endpoint;
use crate::config::Config;

#[derive(Clone, Default)]
pub struct Settings {
    pub sentinels: Vec<Address>,
    pub secret: Option<String>,
    pub control_port: u16,
    pub announce_host: Option<String>,
    pub machine: Option<String>,
    pub client_ip: Option<String>,
    pub client_hostname: Option<String>,
    pub client_port: u16,
    pub client_tls_port: u16,
    pub endpoint: Endpoint,
    pub require_full_coverage: bool,
}

/// A name or an IP address, where the empty text means none.
struct Host;

impl Syntax<Option<String>> for Host {
    fn parse(&self, text: &str) -> Result<Option<String>, String> {
        if !text.is_empty() && !is_valid_host(text) {
            return Err("argument must be a host name or an IP address".into());
        }
        OptionalText.parse(text)
    }

    fn show(&self, host: &Option<String>) -> String {
        OptionalText.show(host)
    }
}

const ENDPOINTS: Choice<'_, Endpoint> = Choice(&[
    ("ip", Endpoint::Ip),
    ("hostname", Endpoint::Hostname),
    ("unknown-endpoint", Endpoint::Unknown),
]);

#[rustfmt::skip]
pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!("sentinels", Config.cluster.sentinels, AddressList,
        "The cluster's sentinels, as `host:port[@control-port]`.").words().startup(),
    directive!("cluster-secret", Config.cluster.secret, OptionalText,
        "What the cluster's servers prove themselves to each other with.").secret().startup(),
    directive!("control-port", Config.cluster.control_port, Int(0, u16::MAX),
        "The gRPC port; 0 for `port` plus 10000.").aliases(&["cluster-port"]).startup(),
    directive!("announce-host", Config.cluster.announce_host, Host,
        "The name or address at which other servers reach this node."),
    directive!("machine", Config.cluster.machine, Host,
        "The machine that this node runs on, so that a shard's copies are kept apart. By default its address."),
    directive!("cluster-announce-ip", Config.cluster.client_ip, Host,
        "The address that clients are sent to, if not the one that servers use."),
    directive!("cluster-announce-hostname", Config.cluster.client_hostname, Host,
        "A name for clients, shown beside the address."),
    directive!("cluster-announce-port", Config.cluster.client_port, Int(0, u16::MAX),
        "The port that clients are sent to; 0 for `port`."),
    directive!("cluster-announce-tls-port", Config.cluster.client_tls_port, Int(0, u16::MAX),
        "The same with `tls-cluster yes`; 0 for `tls-port`."),
    directive!("cluster-preferred-endpoint-type", Config.cluster.endpoint, ENDPOINTS,
        "What redirections name: `ip`, `hostname` or `unknown-endpoint`."),
    directive!("cluster-require-full-coverage", Config.cluster.require_full_coverage, Bool,
        "Refuse all keys while any slot is not served."),
];
