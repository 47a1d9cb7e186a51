//! Where a server listens.

use std::fmt;
use std::str::FromStr;

use picket_proto::config::Syntax;
use serde::{Deserialize, Serialize};

/// How far above the RESP port the control port lies, unless it is set.
pub const CONTROL_PORT_OFFSET: u16 = 10_000;

const MAX_HOST_LEN: usize = 255;

/// Written `host:port`, or `host:port@control-port`. The host may be a name, which is resolved
/// anew for each connection.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Address {
    pub host: String,
    pub port: u16,
    pub control_port: u16,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum InvalidAddress {
    #[error("{0:?} is not host:port or host:port@control-port")]
    Syntax(String),
    #[error("port {0} leaves no room for a control port 10000 above it: name the control port")]
    NoControlPort(u16),
}

/// The control port that goes with a RESP port by default.
pub fn default_control_port(port: u16) -> Result<u16, InvalidAddress> {
    port.checked_add(CONTROL_PORT_OFFSET).ok_or(InvalidAddress::NoControlPort(port))
}

/// Whether `host` could be a name or an IP address. Hosts are printed in line-based replies, so
/// nothing else may get into the topology.
pub fn is_valid_host(host: &str) -> bool {
    (1..=MAX_HOST_LEN).contains(&host.len())
        && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_:%".contains(&byte))
}

/// The syntax of the `sentinels` directive.
pub struct AddressList;

impl Syntax<Vec<Address>> for AddressList {
    fn parse(&self, text: &str) -> Result<Vec<Address>, String> {
        Address::parse_list(text).map_err(|error| error.to_string())
    }

    fn show(&self, addresses: &Vec<Address>) -> String {
        addresses.iter().map(Address::to_string).collect::<Vec<_>>().join(",")
    }
}

impl Address {
    /// Reads addresses separated by commas or spaces.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, InvalidAddress> {
        text.split([',', ' ']).filter(|item| !item.is_empty()).map(str::parse).collect()
    }
}

impl FromStr for Address {
    type Err = InvalidAddress;

    fn from_str(text: &str) -> Result<Self, InvalidAddress> {
        let syntax = || InvalidAddress::Syntax(text.to_owned());
        let parse_port = |port: &str| port.parse().ok().filter(|&port: &u16| port != 0).ok_or_else(syntax);
        let (host, ports) = text.rsplit_once(':').ok_or_else(syntax)?;
        let host = host.strip_prefix('[').and_then(|host| host.strip_suffix(']')).unwrap_or(host);
        if !is_valid_host(host) {
            return Err(syntax());
        }
        let (port, control_port) = match ports.split_once('@') {
            Some((port, control_port)) => (parse_port(port)?, parse_port(control_port)?),
            None => {
                let port = parse_port(ports)?;
                (port, default_control_port(port)?)
            }
        };
        Ok(Self { host: host.to_owned(), port, control_port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.host.contains(':') {
            write!(f, "[{}]:{}", self.host, self.port)?;
        } else {
            write!(f, "{}:{}", self.host, self.port)?;
        }
        if default_control_port(self.port) != Ok(self.control_port) {
            write!(f, "@{}", self.control_port)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_read_back_as_written() {
        let text = "a.example:26379,10.0.0.1:60000@7000,[::1]:6379";
        let addresses = Address::parse_list(text).unwrap();
        assert_eq!(addresses[0].control_port, 36379);
        assert_eq!(addresses[2].host, "::1");
        assert_eq!(AddressList.show(&addresses), text);
    }

    #[test]
    fn malformed_addresses_are_refused() {
        for text in ["host", ":1", "host:0", "host:x", "host:1@", "two\nlines:1", "host:60000"] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
