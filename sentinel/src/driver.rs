//! Connects the machine to clocks and sockets.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use picket_control::{Address, Change, Topology};
use picket_proto::beat;
use tokio::sync::{mpsc, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use crate::consensus::Member;
use crate::machine::votes::SentinelId;
use crate::machine::{Input, Output, Run};
use crate::sentinel::Sentinel;
use crate::{ballots, lock, probe};

const INPUT_QUEUE_LENGTH: usize = 4096;

/// One task for each key that is wanted.
pub struct Tasks<K>(BTreeMap<K, JoinHandle<()>>);

impl<K> Default for Tasks<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord + Clone> Tasks<K> {
    pub fn keep<F: Future<Output = ()> + Send + 'static>(
        &mut self,
        wanted: BTreeSet<K>,
        start: impl Fn(K) -> F,
    ) {
        self.0.extract_if(.., |key, _| !wanted.contains(key)).for_each(|(_, task)| task.abort());
        for key in wanted {
            self.0.entry(key.clone()).or_insert_with(|| tokio::spawn(start(key)));
        }
    }
}

struct Driver {
    sentinel: Arc<Sentinel>,
    inputs: mpsc::Sender<Input>,
    ping: watch::Sender<()>,
    probes: Tasks<(Run, Address)>,
    subscriptions: Tasks<(SentinelId, Address)>,
    is_leader: bool,
    voters: Vec<Member>,
}

pub async fn run(sentinel: Arc<Sentinel>) {
    let (inputs, mut received) = mpsc::channel(INPUT_QUEUE_LENGTH);
    let mut topologies = sentinel.consensus.watch_topology();
    topologies.mark_changed();
    let mut driver = Driver {
        sentinel,
        inputs,
        ping: watch::Sender::new(()),
        probes: Tasks::default(),
        subscriptions: Tasks::default(),
        is_leader: false,
        voters: Vec::new(),
    };
    let mut next_tick = Instant::now();
    loop {
        tokio::select! {
            Some(input) = received.recv() => driver.step(input),
            Ok(()) = topologies.changed() => {
                let topology = Arc::clone(&topologies.borrow_and_update());
                driver.adopt(topology);
            }
            () = sleep_until(next_tick) => {
                driver.check_group();
                driver.step(Input::Tick);
                let wait = beat::until_next(driver.sentinel.now(), lock(&driver.sentinel.machine).tick_interval());
                next_tick = Instant::now() + wait;
            }
        }
    }
}

impl Driver {
    fn adopt(&mut self, topology: Arc<Topology>) {
        let Some(cluster) = topology.cluster_id else { return };
        let runs = topology.nodes.values().map(|node| ((node.id, node.incarnation), node.address.clone()));
        self.probes.keep(runs.collect(), |(run, address)| {
            let target = probe::Target { cluster, run, address, security: self.sentinel.security.clone() };
            target.watch(self.ping.subscribe(), self.inputs.clone())
        });
        self.step(Input::Topology(topology));
    }

    fn check_group(&mut self) {
        let consensus = Arc::clone(&self.sentinel.consensus);
        let (is_leader, mut voters) = (consensus.is_leader(), consensus.members());
        voters.retain(|member| member.is_voter);
        if (is_leader, &voters) == (self.is_leader, &self.voters) {
            return;
        }
        if is_leader != self.is_leader {
            let (term, _) = consensus.position();
            self.sentinel
                .hub
                .publish(if is_leader { "+raft-leader" } else { "-raft-leader" }, format!("term {term}"));
        }
        for (channel, these, those) in
            [("-sentinel", &self.voters, &voters), ("+sentinel", &voters, &self.voters)]
        {
            for Member { id, address, .. } in these.iter().filter(|member| !those.contains(member)) {
                self.sentinel
                    .hub
                    .publish(channel, format!("sentinel {id:040x} {} {}", address.host, address.port));
            }
        }
        let others = voters.iter().filter(|voter| voter.id != consensus.id);
        self.subscriptions
            .keep(others.map(|voter| (voter.id, voter.address.clone())).collect(), |(id, address)| {
                ballots::listen(Arc::clone(&self.sentinel), id, address, self.inputs.clone())
            });
        self.step(Input::Group { is_leader, voters: voters.len() });
        (self.is_leader, self.voters) = (is_leader, voters);
    }

    fn step(&self, input: Input) {
        let (sentinel, mut outputs) = (&self.sentinel, Vec::new());
        lock(&sentinel.machine).step(sentinel.now(), input, &mut outputs);
        for output in outputs {
            match output {
                Output::Ping => self.ping.send_replace(()),
                Output::Ballot(down) => {
                    let ballot = ballots::encode(sentinel.consensus.id, &down);
                    sentinel.hub.ballot.send_replace(sentinel.monitor.extend_ballot(ballot));
                }
                Output::Event(event) => sentinel.hub.publish(event.channel, event.text),
                Output::Propose(change) => drop(tokio::spawn(propose(Arc::clone(sentinel), change))),
            }
        }
    }
}

pub async fn propose(sentinel: Arc<Sentinel>, change: Change) {
    let outcome = sentinel.consensus.propose(&change).await;
    tracing::debug!("Proposed {change:?}: {outcome:?}");
}
