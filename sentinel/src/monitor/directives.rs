//! The `sentinel ...` lines of a sentinel.conf, and the options that `SENTINEL SET` shares with them.

use std::collections::{BTreeMap, BTreeSet};

use picket_control::address::is_valid_host;
use picket_control::topology::{Endpoint, Monitored, Monitors, Policy, Tuning};
use picket_proto::config::{Int, OptionalText, Syntax};
use picket_proto::refusals::excerpt;

use super::credentials::Credentials;

/// Redis Sentinel's options that mean nothing here, and the state that it writes into its file.
const INERT: &[&str] = &[
    "announce-hostnames",
    "client-reconfig-script",
    "config-epoch",
    "current-epoch",
    "deny-scripts-reconfig",
    "known-sentinel",
    "leader-epoch",
    "master-reboot-down-after-period",
    "myid",
    "notification-script",
    "primary-reboot-down-after-period",
    "resolve-hostnames",
    "sentinel-pass",
    "sentinel-user",
];

#[derive(Clone, Default)]
pub struct Settings {
    pub masters: BTreeMap<String, Monitored>,
    pub credentials: BTreeMap<String, Credentials>,
    pub announce_ip: Option<String>,
    pub announce_port: u16,
    /// The inert options that were given.
    pub inert: BTreeSet<String>,
}

impl Settings {
    pub fn read_line(&mut self, words: &[String]) -> Result<(), String> {
        let words: Vec<&str> = words.iter().map(String::as_str).collect();
        let (option, args) = words.split_first().ok_or("wrong number of arguments")?;
        match (option.to_ascii_lowercase().as_str(), args) {
            ("monitor", [name, host, port, quorum]) => {
                if self.masters.insert((*name).to_owned(), monitored(name, host, port, quorum)?).is_some() {
                    return Err("Duplicate master name.".into());
                }
            }
            ("announce-ip", [""]) => self.announce_ip = None,
            ("announce-ip", [host]) if is_valid_host(host) => self.announce_ip = Some((*host).to_owned()),
            ("announce-port", [port]) => self.announce_port = Int(0, u16::MAX).parse(port)?,
            ("known-replica" | "known-slave", [name, host, port]) => {
                self.masters.get_mut(*name).ok_or(Monitors::UNKNOWN)?.replicas.insert(endpoint(host, port)?);
            }
            (option, _) if INERT.contains(&option) => drop(self.inert.insert(option.to_owned())),
            ("rename-command", _) => return Err("'rename-command' is not supported: use an ACL user".into()),
            (option, [name, value]) => {
                let tuning = &mut self.masters.get_mut(*name).ok_or(Monitors::UNKNOWN)?.tuning;
                set(tuning, self.credentials.entry((*name).to_owned()).or_default(), option, value)?;
            }
            (option, _) => return Err(unknown(option)),
        }
        Ok(())
    }
}

fn unknown(option: &str) -> String {
    format!("Unknown option or number of arguments for '{}'", excerpt(option.as_bytes()))
}

fn endpoint(host: &str, port: &str) -> Result<Endpoint, String> {
    Endpoint::parse(host, port).ok_or_else(|| "Invalid IP address, hostname or port specified".into())
}

/// Reads the arguments of `sentinel monitor`.
pub fn monitored(name: &str, host: &str, port: &str, quorum: &str) -> Result<Monitored, String> {
    Monitors::check_name(name).map_err(|rejection| rejection.to_string())?;
    let quorum = Int(1, u32::MAX).parse(quorum).map_err(|_| "Quorum must be 1 or greater.")?;
    Ok(Monitored::new(endpoint(host, port)?, Tuning::new(quorum)))
}

/// Sets one option of a master. `option` is in lower case.
pub fn set(
    tuning: &mut Tuning,
    credentials: &mut Credentials,
    option: &str,
    value: &str,
) -> Result<(), String> {
    let (count, time) = (Int(1, u32::MAX), Int(*Policy::DOWN_AFTER_MS.start(), *Policy::DOWN_AFTER_MS.end()));
    let outcome = match option {
        "quorum" => count.parse(value).map(|quorum| tuning.quorum = quorum),
        "parallel-syncs" => count.parse(value).map(|syncs| tuning.parallel_syncs = syncs),
        "down-after-milliseconds" => time.parse(value).map(|ms| tuning.down_after_ms = ms),
        "failover-timeout" => time.parse(value).map(|ms| tuning.failover_timeout_ms = ms),
        "auth-user" => OptionalText.parse(value).map(|user| credentials.user = user),
        "auth-pass" => OptionalText.parse(value).map(|password| credentials.password = password),
        _ => return Err(unknown(option)),
    };
    outcome.map_err(|cause| format!("Invalid argument for '{option}': {cause}"))
}

/// Redis Sentinel writes its default user into its file. That line alone is accepted, and only if
/// it asks for nothing that `requirepass` does not give.
pub fn check_user(words: &[String], has_password: bool) -> Result<(), String> {
    let has = |rule: &str| words.iter().any(|word| word == rule);
    let is_plain = |rule: &String| {
        ["on", "nopass", "sanitize-payload", "~*", "&*", "+@all"].contains(&rule.as_str())
            || rule.starts_with(['#', '>'])
    };
    match words {
        [name, rules @ ..]
            if name == "default" && rules.iter().all(is_plain) && (has_password || has("nopass")) =>
        {
            Ok(())
        }
        _ => Err("a sentinel has no ACL users; guard it with 'requirepass'".into()),
    }
}
