//! How well each eviction policy keeps the keys that a skewed load asks for.

use picket_tests::{NIL, Server};
use rand::SeedableRng;
use rand::distr::Distribution;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::SmallRng;

use super::Scenario;
use crate::rig::Rig;
use crate::table::{Better, Table, Target};

pub const SCENARIO: Scenario =
    Scenario { name: "eviction", about: "Hit rates of LRU and LFU under a Zipf load", run };

const ZIPF_EXPONENT: f64 = 0.99;
const VALUE_BYTES: usize = 100;
/// Room for about a tenth of the keys.
const MEMORY_PER_KEY: u64 = 16;
const MEMORY_OF_EMPTY_SERVER: u64 = 3 << 19;
const BATCH: u64 = 200;

fn run(rig: &Rig) -> Vec<Table> {
    let (keys, requests) = (rig.size(1_000_000), rig.effort(3_000_000));
    let maxmemory = MEMORY_OF_EMPTY_SERVER + keys * MEMORY_PER_KEY;
    let ranks =
        WeightedIndex::new((1..=keys).map(|rank| (rank as f64).powf(-ZIPF_EXPONENT))).expect("weights");
    let title = format!("Percent of reads that hit, with {keys} keys and a maxmemory of {maxmemory}");
    let mut table = Table::new(title, Better::Higher);
    for policy in ["allkeys-lru", "allkeys-lfu"].into_iter().filter(|policy| rig.wants(policy)) {
        for subject in rig.subjects() {
            let server = subject.launch().set("maxmemory", maxmemory).set("maxmemory-policy", policy).start();
            let mut rng = SmallRng::seed_from_u64(1);
            let mut next_key = || ranks.sample(&mut rng);
            read_through(&server, requests / 2, &mut next_key);
            let hit_rate = read_through(&server, requests / 2, &mut next_key);
            table.row(policy).record(subject.name(), hit_rate * 100.0).aim(Target::Ratio(1.0));
        }
    }
    vec![table]
}

/// Reads keys as an application with a cache does, storing each that is missing. Returns the hit rate.
fn read_through(server: &Server, requests: u64, next_key: &mut impl FnMut() -> usize) -> f64 {
    let (mut client, value) = (server.client(), "v".repeat(VALUE_BYTES));
    let (batches, mut misses) = (requests.div_ceil(BATCH).max(1), 0);
    for _ in 0..batches {
        let keys: Vec<_> = (0..BATCH).map(|_| format!("key:{:012}", next_key())).collect();
        let replies = client.pipeline(keys.iter().map(|key| ["GET", key]));
        let missing = keys.iter().zip(replies).filter(|(_, reply)| *reply == NIL);
        misses += client.pipeline(missing.map(|(key, _)| ["SET", key, &value])).len();
    }
    1.0 - misses as f64 / (batches * BATCH) as f64
}
