//! Who is measured, at what size, and how their servers are started.

use std::sync::LazyLock;
use std::thread;

use anyhow::ensure;
use picket_tests::{Cluster, ClusterPlan, Launch, Peer, Server, installed, peer_cluster};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject {
    Picket,
    Peer(Peer),
}

impl Subject {
    pub fn name(self) -> &'static str {
        match self {
            Self::Picket => "Picket",
            Self::Peer(peer) => peer.name(),
        }
    }

    /// A standalone server with no save points, on the servers' core.
    pub fn launch(self) -> Launch {
        let launch = match self {
            Self::Picket => Launch::node().set("save", ""),
            // This build uses libc's allocator, unlike the ones that people deploy.
            Self::Peer(Peer::Valkey9) => {
                Launch::peer(Peer::Valkey9).env("LD_PRELOAD", installed("libjemalloc.so.2"))
            }
            Self::Peer(peer) => Launch::peer(peer),
        };
        on_cores(launch, Cores::Server)
    }

    /// A cluster whose nodes are each passed through `adjust`, with their index.
    pub fn cluster(
        self,
        shards: usize,
        replicas: usize,
        adjust: impl Fn(usize, Launch) -> Launch + Send + Sync + 'static,
    ) -> Deployment {
        if self != Self::Picket {
            let nodes = peer_cluster(shards, replicas, |index| adjust(index, self.launch()));
            return Deployment { subject: self, nodes, sentinels: Vec::new() };
        }
        let plan = Cluster::plan(shards, replicas).sentinels(if shards + replicas > 1 { 3 } else { 1 });
        Deployment::of_picket(plan, adjust)
    }
}

/// One subject's running servers.
pub struct Deployment {
    pub subject: Subject,
    /// The masters come first, in the order of their slots.
    pub nodes: Vec<Server>,
    pub sentinels: Vec<Server>,
}

impl Deployment {
    pub fn of_picket(
        plan: ClusterPlan,
        adjust: impl Fn(usize, Launch) -> Launch + Send + Sync + 'static,
    ) -> Self {
        let pin = move |index, node: Launch| adjust(index, on_cores(node.set("save", ""), Cores::Server));
        let cluster = plan.each_node(pin).start();
        let masters = cluster.masters();
        let mut nodes: Vec<_> = cluster.nodes.into_iter().enumerate().collect();
        nodes.sort_by_key(|(index, _)| {
            masters.iter().position(|master| master == index).unwrap_or(masters.len())
        });
        let nodes = nodes.into_iter().map(|(_, node)| node).collect();
        Self { subject: Subject::Picket, nodes, sentinels: cluster.sentinels }
    }
}

#[derive(Clone, Copy)]
pub enum Cores {
    Server,
    All,
}

/// The cores that this process was given, read before it confines itself to one.
static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(None).expect("read the CPU affinity");
    (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).collect()
});

impl Cores {
    /// As `taskset -c` takes them.
    pub fn list(self) -> String {
        let cores = match self {
            Self::Server => &CORES[..1],
            Self::All => &CORES[..],
        };
        cores.iter().map(usize::to_string).collect::<Vec<_>>().join(",")
    }
}

/// Pins a server. The last pinning wins; with none, it shares the clients' core.
pub fn on_cores(launch: Launch, cores: Cores) -> Launch {
    launch.under(&["taskset", "-c", &cores.list()])
}

#[derive(clap::Args)]
pub struct Rig {
    /// The peers to compare with; `--peers` alone means none
    #[arg(long, value_delimiter = ',', num_args = 0..=1, default_value = "valkey9,redis8,redis7")]
    peers: Vec<Peer>,

    /// How many times to repeat a timed measurement; the median is shown
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u16).range(1..))]
    rounds: u16,

    /// Multiply the amount of data by this; below 1, the number of requests too
    #[arg(long, default_value_t = 1.0)]
    scale: f64,

    /// Measure only the rows whose name contains this
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
}

impl Rig {
    /// Keeps this process, and the clients it starts, off the servers' core.
    pub fn move_to_client_core(&self) -> anyhow::Result<()> {
        ensure!(CORES.len() >= 2, "the benchmarks need two cores");
        let mut client = CpuSet::new();
        client.set(CORES[CORES.len() - 1]);
        Ok(sched_setaffinity(None, &client)?)
    }

    /// Picket, then the peers.
    pub fn subjects(&self) -> Vec<Subject> {
        [Subject::Picket].into_iter().chain(self.peers.iter().copied().map(Subject::Peer)).collect()
    }

    /// A one-shard cluster of each subject, started side by side because the peers take seconds to form one.
    pub fn single_shards(&self, adjust: fn(Launch) -> Launch) -> Vec<Deployment> {
        thread::scope(|scope| {
            let start =
                |subject: Subject| scope.spawn(move || subject.cluster(1, 0, move |_, node| adjust(node)));
            let starting: Vec<_> = self.subjects().into_iter().map(start).collect();
            starting.into_iter().map(|thread| thread.join().expect("start a cluster")).collect()
        })
    }

    /// Each of `items` once per round, with another going first each time, so that drift favours none.
    pub fn interleave<'a, T>(&self, items: &'a [T]) -> impl Iterator<Item = &'a T> + use<'a, T> {
        (0..usize::from(self.rounds)).flat_map(|round| items.iter().cycle().skip(round).take(items.len()))
    }

    /// An amount of data, such as a number of keys, at the chosen scale.
    pub fn size(&self, usual: u64) -> u64 {
        ((usual as f64 * self.scale) as u64).max(1)
    }

    /// An amount of work, such as a number of requests. It shrinks with the scale, and never grows.
    pub fn effort(&self, usual: u64) -> u64 {
        self.size(usual).min(usual)
    }

    pub fn wants(&self, row: &str) -> bool {
        self.only.as_ref().is_none_or(|text| row.contains(text))
    }
}
