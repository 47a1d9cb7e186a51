//! `sentinel monitor`: watching standalone masters and their replicas, Picket's or Redis's.
//!
//! `machine`, `watch`, `failover` and `discovery` decide; this file and `link` connect them to
//! clocks and sockets.

mod credentials;
pub mod directives;
mod discovery;
mod failover;
mod link;
mod machine;
pub mod report;
#[cfg(test)]
mod tests;
pub mod watch;

use std::collections::BTreeSet;
use std::path::Path;
use std::sync::{Arc, Mutex};

use picket_control::topology::Endpoint;
use picket_control::{Change, Topology};
use picket_proto::tls::Tls;
use tokio::time::sleep;

use self::credentials::Keyring;
use self::discovery::Discovery;
use self::link::Link;
use self::machine::{Input, Machine, Output, TICK_INTERVAL};
use crate::config::Config;
use crate::driver::{Tasks, propose};
use crate::lock;
use crate::machine::votes::SentinelId;
use crate::sentinel::Sentinel;

pub struct Monitor {
    pub machine: Mutex<Machine>,
    pub keyring: Keyring,
    discovery: Mutex<Discovery>,
    /// Set with `tls-replication yes`.
    tls: Option<Tls>,
}

impl Monitor {
    pub fn open(config: &Config, tls: Option<Tls>, topology: &Topology) -> anyhow::Result<Self> {
        let settings = &config.monitor;
        for option in &settings.inert {
            tracing::warn!("'sentinel {option}' has no effect in Picket");
        }
        Ok(Self {
            machine: Mutex::new(Machine::new(settings.masters.clone(), &topology.monitors)),
            keyring: Keyring::open(Path::new(&config.dir), settings.credentials.clone())?,
            discovery: Mutex::default(),
            tls: tls.filter(|_| config.tls.replication),
        })
    }

    fn forget_removed(&self, before: &Topology, now: &Topology) {
        for name in before.monitors.masters.keys().filter(|name| !now.monitors.masters.contains_key(*name)) {
            if let Err(error) = self.keyring.forget(name) {
                tracing::warn!("Cannot delete the login of {name}: {error}");
            }
        }
    }

    /// Adds the votes against monitored masters to a ballot, each as `name@host:port`.
    pub fn extend_ballot(&self, ballot: String) -> String {
        lock(&self.machine).ballot().fold(ballot, |ballot, subject| ballot + " " + &subject)
    }
}

impl Sentinel {
    pub fn count_monitor_votes(self: &Arc<Self>, from: SentinelId, ballot: &str) {
        let down = ballot.split(' ').filter(|word| word.contains('@')).map(str::to_owned).collect();
        self.step_monitor(Input::Ballot { from, down });
    }

    /// Returns the argument of a `REPLICAOF`, if the server that `input` is from needs one.
    fn step_monitor(self: &Arc<Self>, input: Input<'_>) -> Option<Option<Endpoint>> {
        let (mut outputs, mut order) = (Vec::new(), None);
        let is_leader = self.consensus.is_leader();
        lock(&self.monitor.machine).step(self.started.elapsed(), is_leader, input, &mut outputs);
        for output in outputs {
            match output {
                Output::Event(event) => self.hub.publish(event.channel, event.text),
                Output::Propose(name, change) => {
                    tokio::spawn(propose(Arc::clone(self), Change::Monitor { name, change }));
                }
                Output::ReplicaOf(master) => order = Some(master),
            }
        }
        order
    }
}

pub async fn run(sentinel: Arc<Sentinel>) {
    let (mut log, mut links) = (sentinel.consensus.watch_topology(), Tasks::default());
    let mut before = Arc::clone(&log.borrow());
    log.mark_changed();
    loop {
        let is_idle = lock(&sentinel.monitor.machine).is_idle();
        tokio::select! {
            biased;
            Ok(()) = log.changed() => {
                let topology = Arc::clone(&log.borrow_and_update());
                sentinel.monitor.forget_removed(&before, &topology);
                before = Arc::clone(&topology);
                sentinel.step_monitor(Input::Log(&topology.monitors));
                links.keep(servers(&sentinel.config, &topology), |(name, server)| {
                    Link { sentinel: Arc::clone(&sentinel), name, server }.run()
                });
            }
            () = sleep(TICK_INTERVAL), if !is_idle => drop(sentinel.step_monitor(Input::Tick)),
            else => return,
        }
    }
}

/// The servers in the log, and the configured ones that are not there yet: that is where the
/// sentinels first meet.
fn servers(config: &Config, topology: &Topology) -> BTreeSet<(String, Endpoint)> {
    let log = &topology.monitors;
    let configured = config.monitor.masters.iter().filter(|(name, _)| !log.declared.contains_key(*name));
    let sets = log.masters.iter().chain(configured);
    sets.flat_map(|(name, set)| set.servers().map(move |server| (name.clone(), server.clone()))).collect()
}
