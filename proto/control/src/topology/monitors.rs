//! Standalone masters that the sentinels watch, as `sentinel monitor` asks.
//!
//! Their passwords are not here: each sentinel keeps its own.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Rejection;
use crate::address::is_valid_host;
use crate::{Epoch, ShardId};

const MAX_MASTERS: usize = 1024;
const MAX_NAME_LEN: usize = 128;

/// Where a standalone server listens. It has no stored id, so this is also what it is known by.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Endpoint {
    pub host: String,
    pub port: u16,
}

impl Endpoint {
    pub fn parse(host: &str, port: &str) -> Option<Self> {
        let port = port.parse().ok().filter(|&port| port != 0)?;
        is_valid_host(host).then(|| Self { host: host.to_owned(), port })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tuning {
    pub quorum: u32,
    pub down_after_ms: u64,
    pub failover_timeout_ms: u64,
    pub parallel_syncs: u32,
}

impl Tuning {
    /// Redis Sentinel's defaults.
    pub fn new(quorum: u32) -> Self {
        Self { quorum, down_after_ms: 30_000, failover_timeout_ms: 180_000, parallel_syncs: 1 }
    }

    pub fn down_after(&self) -> Duration {
        Duration::from_millis(self.down_after_ms)
    }

    pub fn failover_timeout(&self) -> Duration {
        Duration::from_millis(self.failover_timeout_ms)
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Monitored {
    pub master: Endpoint,
    pub replicas: BTreeSet<Endpoint>,
    /// The replica that is being promoted. Clients are sent to it once it has obeyed.
    pub elected: Option<Endpoint>,
    /// Rises with each step of a failover, so that of two rival steps only one is taken.
    pub epoch: Epoch,
    pub tuning: Tuning,
}

impl Monitored {
    pub const MAX_REPLICAS: usize = 256;

    pub fn new(master: Endpoint, tuning: Tuning) -> Self {
        Self { master, replicas: BTreeSet::new(), elected: None, epoch: 0, tuning }
    }

    /// The master, then the replicas.
    pub fn servers(&self) -> impl Iterator<Item = &Endpoint> {
        std::iter::once(&self.master).chain(&self.replicas)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum MonitorChange {
    /// The leader's configuration. Its addresses count only the first time, since a failover
    /// outdates them, and its tuning only when it differs from the last declared.
    Declare(Monitored),
    Add(Monitored),
    Remove,
    Tune(Tuning),
    AddReplicas(BTreeSet<Endpoint>),
    /// Forgets the replicas, so that only those that are found again remain.
    Reset,
    /// Starts a failover or, with `None`, gives one up.
    Elect {
        epoch: Epoch,
        replica: Option<Endpoint>,
    },
    /// The elected replica has become a master.
    Switch {
        epoch: Epoch,
    },
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Monitors {
    pub masters: BTreeMap<String, Monitored>,
    /// What the configuration last said. It outlives a removal, which a restart must not undo.
    pub declared: BTreeMap<String, Tuning>,
    /// The highest epoch given to any master.
    pub epoch: Epoch,
}

fn invalid(problem: &str) -> Rejection {
    Rejection::Invalid(problem.to_owned())
}

impl Monitors {
    pub const UNKNOWN: &str = "No such master with that name";

    /// Names stand in `INFO`, events and announcements, beside those of shards.
    pub fn check_name(name: &str) -> Result<(), Rejection> {
        let is_plain = name.bytes().all(|byte| byte.is_ascii_graphic() && !b",=".contains(&byte));
        if !is_plain || !(1..=MAX_NAME_LEN).contains(&name.len()) {
            return Err(invalid(
                "A master's name is 1 to 128 printable characters, without space, ',' or '='",
            ));
        }
        if name.starts_with("shard-") && ShardId::from_name(name).is_some() {
            return Err(invalid("Names like shard-0 are kept for the cluster's shards"));
        }
        Ok(())
    }

    pub(super) fn apply(&mut self, name: String, change: MonitorChange) -> Result<(), Rejection> {
        match change {
            MonitorChange::Declare(declared) => self.declare(name, declared)?,
            MonitorChange::Add(added) => self.add(name, added)?,
            MonitorChange::Remove => drop(self.masters.remove(&name).ok_or_else(|| invalid(Self::UNKNOWN))?),
            MonitorChange::Tune(tuning) => self.get(&name)?.tuning = tuning,
            MonitorChange::AddReplicas(mut found) => {
                let set = self.get(&name)?;
                found.retain(|replica| set.servers().all(|known| known != replica));
                let room = Monitored::MAX_REPLICAS.saturating_sub(set.replicas.len());
                set.replicas.extend(found.into_iter().take(room));
            }
            MonitorChange::Reset => {
                let set = self.get(&name)?;
                set.replicas = set.elected.iter().cloned().collect();
            }
            MonitorChange::Elect { epoch, replica } => self.advance(&name, epoch, |set| {
                if replica.as_ref().is_some_and(|replica| !set.replicas.contains(replica)) {
                    return Err(invalid("That server is not a replica of this master"));
                }
                set.elected = replica;
                Ok(())
            })?,
            MonitorChange::Switch { epoch } => self.advance(&name, epoch, |set| {
                let elected = set.elected.take().ok_or_else(|| invalid("No failover is in progress"))?;
                set.replicas.remove(&elected);
                set.replicas.insert(std::mem::replace(&mut set.master, elected));
                Ok(())
            })?,
        }
        Ok(())
    }

    fn get(&mut self, name: &str) -> Result<&mut Monitored, Rejection> {
        self.masters.get_mut(name).ok_or_else(|| invalid(Self::UNKNOWN))
    }

    fn declare(&mut self, name: String, declared: Monitored) -> Result<(), Rejection> {
        let tuning = declared.tuning;
        if self.declared.get(&name) != Some(&tuning) {
            match self.masters.get_mut(&name) {
                Some(set) => set.tuning = tuning,
                None => self.add(name.clone(), declared)?,
            }
            self.declared.insert(name, tuning);
        }
        Ok(())
    }

    /// Scripts written for Redis tell every sentinel in turn, so a repeat is no error.
    fn add(&mut self, name: String, added: Monitored) -> Result<(), Rejection> {
        Self::check_name(&name)?;
        match self.masters.get(&name) {
            Some(set) if (&set.master, set.tuning.quorum) == (&added.master, added.tuning.quorum) => {}
            Some(_) => return Err(invalid("Duplicate master name.")),
            None if self.masters.len() >= MAX_MASTERS => {
                return Err(invalid("At most 1024 masters can be monitored"));
            }
            None => {
                self.epoch += 1;
                self.masters.insert(name, Monitored { epoch: self.epoch, elected: None, ..added });
            }
        }
        Ok(())
    }

    fn advance(
        &mut self,
        name: &str,
        epoch: Epoch,
        step: impl FnOnce(&mut Monitored) -> Result<(), Rejection>,
    ) -> Result<(), Rejection> {
        let next = self.epoch + 1;
        let set = self.get(name)?;
        if set.epoch != epoch {
            return Err(invalid("The master changed since the request was made"));
        }
        step(set)?;
        set.epoch = next;
        self.epoch = next;
        Ok(())
    }
}
