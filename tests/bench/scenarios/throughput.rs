//! Requests per second, and per second of server CPU, on a one-shard cluster confined to one core.

use picket_tests::Server;

use super::Scenario;
use crate::cpu::process_time;
use crate::load::{Traffic, fill, set_key};
use crate::rig::Rig;
use crate::table::{Better, Table, Target};

pub const MAIN_COMMANDS: Scenario = Scenario {
    name: "throughput",
    about: "GET, SET, HSET, ZADD and LPUSH over 1M keys or members",
    run: |rig| measure(rig, "Main commands", MAIN),
};

pub const OTHER_COMMANDS: Scenario = Scenario {
    name: "commands",
    about: "The rest of redis-benchmark's tests, XADD, EVALSHA, large values, and SET with an AOF",
    run: |rig| measure(rig, "Other commands", OTHERS),
};

const KEYS: u64 = 1_000_000;
pub const GET: &str = "GET key:__rand_int__";
pub const SET: &str = "SET key:__rand_int__ vvvvvvvvvvvvvvvv";
const SCRIPT: &str = "return redis.call('GET', KEYS[1])";

struct Work {
    name: &'static str,
    arguments: &'static str,
    pipeline: u64,
    /// Enough to keep a peer busy for about a second.
    requests: u64,
    keys: u64,
    /// What it works on. Consecutive rows with the same data share one load.
    data: Data,
    target: f64,
}

#[derive(Clone, Copy, PartialEq)]
enum Data {
    None,
    Keys,
    KeysWithAof,
    Hash,
    SortedSet,
    Set,
    List,
    Values(usize),
}

const fn work(name: &'static str, arguments: &'static str, data: Data, requests: u64) -> Work {
    Work { name, arguments, pipeline: 32, requests, keys: KEYS, data, target: 1.0 }
}

impl Work {
    const fn target(self, target: f64) -> Self {
        Self { target, ..self }
    }

    const fn pipeline(self, pipeline: u64) -> Self {
        Self { pipeline, ..self }
    }

    const fn keys(self, keys: u64) -> Self {
        Self { keys, ..self }
    }
}

#[rustfmt::skip]
const MAIN: &[Work] = &[
    work("GET, pipeline 32", GET, Data::Keys, 800_000).target(2.2),
    work("SET, pipeline 32", SET, Data::Keys, 800_000).target(2.2),
    work("GET, no pipeline", GET, Data::Keys, 60_000).pipeline(1).target(1.2),
    work("SET, no pipeline", SET, Data::Keys, 60_000).pipeline(1),
    work("HSET, large hash, pipeline 32", "HSET hash element:__rand_int__ xxx", Data::Hash, 500_000).target(1.5),
    work("ZADD, large sorted set, pipeline 32", "ZADD zset __rand_int__ element:__rand_int__", Data::SortedSet, 200_000).target(1.5),
    work("LPUSH, pipeline 32", "LPUSH list xxx", Data::None, 1_000_000).target(1.3),
];

#[rustfmt::skip]
const OTHERS: &[Work] = &[
    work("PING, inline", "-t ping_inline", Data::None, 500_000),
    work("PING", "PING", Data::None, 500_000),
    work("INCR", "INCR counter:__rand_int__", Data::None, 250_000),
    work("XADD", "XADD stream * field xxx", Data::None, 250_000),
    // In a cluster, the keys of one command must share a slot.
    work("MSET, 10 keys", concat!(
        "MSET {k}__rand_int__ xxx {k}__rand_int__ xxx {k}__rand_int__ xxx {k}__rand_int__ xxx {k}__rand_int__ xxx ",
        "{k}__rand_int__ xxx {k}__rand_int__ xxx {k}__rand_int__ xxx {k}__rand_int__ xxx {k}__rand_int__ xxx",
    ), Data::None, 40_000),
    work("LRANGE, 100", "LRANGE list 0 99", Data::List, 40_000),
    work("LRANGE, 300", "LRANGE list 0 299", Data::List, 12_000),
    work("LRANGE, 500", "LRANGE list 0 499", Data::List, 8_000),
    work("LRANGE, 600", "LRANGE list 0 599", Data::List, 6_000),
    work("RPUSH", "RPUSH list xxx", Data::List, 400_000),
    work("LPOP", "LPOP list", Data::List, 300_000),
    work("RPOP", "RPOP list", Data::List, 300_000),
    work("SADD", "SADD set element:__rand_int__", Data::Set, 300_000),
    work("SPOP", "SPOP set", Data::Set, 150_000),
    work("ZPOPMIN", "ZPOPMIN zset", Data::SortedSet, 150_000),
    work("EVALSHA", "EVALSHA {sha} 1 key:__rand_int__", Data::Keys, 100_000),
    work("SET, AOF everysec", SET, Data::KeysWithAof, 250_000),
    work("SET, 4 KB", "-t set -d 4096", Data::Values(4096), 80_000).keys(50_000),
    work("GET, 4 KB", GET, Data::Values(4096), 80_000).keys(50_000),
    work("SET, 1 MB, no pipeline", "-t set -d 1048576", Data::Values(1 << 20), 600).pipeline(1).keys(200),
    work("GET, 1 MB, no pipeline", GET, Data::Values(1 << 20), 600).pipeline(1).keys(200),
];

impl Data {
    fn load(self, server: &Server, count: u64) {
        let mut client = server.client();
        client.ok("CONFIG SET appendonly no");
        client.ok("FLUSHALL SYNC");
        if self == Self::KeysWithAof {
            // A peer's rewrite runs in a child process, whose time would not be counted.
            client.ok("CONFIG SET auto-aof-rewrite-percentage 0 appendfsync everysec appendonly yes");
            server.wait_for_info("aof_rewrite_scheduled", 0);
            server.wait_for_info("aof_rewrite_in_progress", 0);
        }
        let value = "x".repeat(if let Self::Values(bytes) = self { bytes } else { 0 });
        match self {
            Self::None => return,
            Self::Keys | Self::KeysWithAof => fill(server, count, set_key),
            Self::Hash => fill(server, count, |i| format!("HSET hash element:{i:012} xxx")),
            Self::SortedSet => fill(server, count, |i| format!("ZADD zset {i} element:{i:012}")),
            Self::Set => fill(server, count, |i| format!("SADD set element:{i:012}")),
            Self::List => fill(server, count.div_ceil(10), |_| format!("RPUSH list{}", " xxx".repeat(10))),
            Self::Values(_) => fill(server, count, |i| ["SET".into(), format!("key:{i:012}"), value.clone()]),
        };
    }
}

fn measure(rig: &Rig, group: &str, works: &[Work]) -> Vec<Table> {
    let title = |unit| format!("{group} over {} keys, requests per {unit}", rig.size(KEYS));
    let mut per_cpu_second = Table::new(title("server CPU-second"), Better::Higher);
    let mut per_second = Table::new(title("second"), Better::Higher);

    let deployments = rig.single_shards(|node| node);
    let mut loaded = Data::None;
    for work in works.iter().filter(|work| rig.wants(work.name)) {
        let keys = rig.size(work.keys);
        if std::mem::replace(&mut loaded, work.data) != work.data {
            deployments.iter().for_each(|deployment| work.data.load(&deployment.nodes[0], keys));
        }
        for deployment in rig.interleave(&deployments) {
            let (server, subject) = (&deployment.nodes[0], deployment.subject.name());
            let arguments = match work.arguments.split_once("{sha}") {
                Some((before, after)) => {
                    [before, &server.call(["SCRIPT", "LOAD", SCRIPT]).text(), after].concat()
                }
                None => work.arguments.into(),
            };
            let requests = rig.effort(work.requests);
            let traffic = Traffic { arguments: &arguments, pipeline: work.pipeline, requests, keys };
            let rates = traffic.measure(server.port(), || process_time(server));
            per_cpu_second
                .row(work.name)
                .record(subject, rates.per_cpu_second)
                .aim(Target::Ratio(work.target));
            per_second.row(work.name).record(subject, rates.per_second);
        }
    }
    vec![per_cpu_second, per_second]
}
