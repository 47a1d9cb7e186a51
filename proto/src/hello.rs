//! `HELLO`, which a node and the proxy both answer.

use crate::REDIS_VERSION;
use crate::number::parse_i64;
use crate::refusals::{excerpt, label};
use crate::resp::{Protocol, Reply};

pub const NEEDS_LOGIN: &str = "NOAUTH HELLO must be called with the client already authenticated, otherwise the \
    HELLO <proto> AUTH <user> <pass> option can be used to authenticate the client and select the RESP protocol \
    version at the same time";

#[derive(Default)]
pub struct Hello<'a> {
    pub protocol: Option<Protocol>,
    /// The user and the password.
    pub login: Option<(&'a [u8], &'a [u8])>,
    pub name: Option<String>,
}

impl<'a> Hello<'a> {
    /// Reads the arguments after the command's name.
    pub fn parse(mut args: impl ExactSizeIterator<Item = &'a [u8]>) -> Result<Self, String> {
        let protocol = match args.next().map(parse_i64) {
            None => None,
            Some(Some(2)) => Some(Protocol::Resp2),
            Some(Some(3)) => Some(Protocol::Resp3),
            Some(Some(_)) => return Err("NOPROTO unsupported protocol version".to_owned()),
            Some(None) => return Err("ERR Protocol version is not an integer or out of range".to_owned()),
        };
        let mut hello = Self { protocol, ..Self::default() };
        while let Some(option) = args.next() {
            if option.eq_ignore_ascii_case(b"auth") && args.len() >= 2 {
                hello.login = args.next().zip(args.next());
            } else if option.eq_ignore_ascii_case(b"setname") && args.len() >= 1 {
                hello.name = args.next().map(|name| label(name, "Client names")).transpose()?;
            } else {
                return Err(format!("ERR Syntax error in HELLO option '{}'", excerpt(option)));
            }
        }
        Ok(hello)
    }
}

pub fn greet(reply: &mut Reply<'_>, client_id: u64, mode: &str, role: &str, zone: Option<&str>) {
    let version = reply.protocol().version();
    reply.map(7 + usize::from(zone.is_some()));
    reply.field("server").bulk("redis");
    reply.field("version").bulk(REDIS_VERSION);
    reply.field("proto").integer(version);
    reply.field("id").integer(client_id);
    reply.field("mode").bulk(mode);
    reply.field("role").bulk(role);
    reply.field("modules").array(0);
    if let Some(zone) = zone {
        reply.field("availability_zone").bulk(zone);
    }
}
