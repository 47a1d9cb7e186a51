//! Runs one fault after another under load, each on fresh keys.

use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use picket_tests::wait_until;

use crate::Options;
use crate::clients::{Recording, Temper, Worker};
use crate::faults::{Action, Move, Step};
use crate::history::{History, Outcome};
use crate::moves::Journey;
use crate::testbed::{Cast, Testbed};

/// How many writes each key takes before a fault, so that there is something to lose.
const WRITES_BEFORE: usize = 5;

/// About how long a small slot takes to move whole.
const MOVE_TIME: Duration = Duration::from_millis(30);

pub struct Experiment {
    pub testbed: Testbed,
    down_after: Duration,
    /// A hash tag that stays in each shard, and last the one whose slot moves.
    tags: Vec<String>,
    workers: Vec<[Worker; 2]>,
}

/// What one fault did.
pub struct Trial {
    pub victims: Vec<usize>,
    pub struck: Instant,
    pub histories: Vec<History>,
}

/// Stops the clients when dropped, so that a panic does not wait for them for ever.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Experiment {
    pub fn start(options: &Options) -> Self {
        let testbed = Testbed::start(options);
        let cluster = &testbed.cluster;
        let tag_in = |shard| {
            let mut tags = (0..).map(|number| format!("{{{number}}}"));
            tags.find(|tag| cluster.master_of(tag) == cluster.masters()[shard]).expect("a tag")
        };
        let mut tags: Vec<_> = (0..options.shards.into()).map(tag_in).collect();
        tags.push("{moving}".into());
        let worker = |temper| Worker::new(temper, cluster.nodes.iter().map(|node| node.addr()).collect());
        let workers = tags.iter().map(|_| [Temper::Loyal, Temper::Restless].map(worker)).collect();
        Self { testbed, down_after: Duration::from_millis(options.down_after_milliseconds), tags, workers }
    }

    pub fn run(&mut self, number: usize, step: Step) -> Trial {
        let recordings: Vec<_> =
            self.tags.iter().map(|tag| Recording::new(format!("{tag}{number}"))).collect();
        let (mut workers, stop) = (std::mem::take(&mut self.workers), AtomicBool::new(false));
        let (victims, struck) = thread::scope(|scope| {
            let _stop = StopOnDrop(&stop);
            for (workers, recording) in workers.iter_mut().zip(&recordings) {
                for worker in workers {
                    scope.spawn(|| worker.work(recording, &stop));
                }
            }
            self.inflict(step, &recordings)
        });
        self.workers = workers;
        let conclude = |(recording, [loyal, _]): (Recording, &mut [Worker; 2])| {
            let key = recording.key.clone();
            let mut operations = recording.into_operations();
            operations.push(loyal.insist_on_reading(&key));
            History::new(key, operations)
        };
        Trial {
            victims,
            struck,
            histories: recordings.into_iter().zip(&mut self.workers).map(conclude).collect(),
        }
    }

    /// How many of the writes that `key` once showed are gone now.
    pub fn count_missing(&mut self, key: &str, kept: &[u64]) -> usize {
        let Outcome::Read(list) = self.workers[0][0].insist_on_reading(key).outcome else { unreachable!() };
        kept.iter().filter(|element| !list.contains(element)).count()
    }

    /// Causes the fault, ends it, and waits for the cluster to heal. Returns whom it struck, and when.
    fn inflict(&mut self, step: Step, recordings: &[Recording]) -> (Vec<usize>, Instant) {
        let Self { testbed, tags, down_after, .. } = self;
        let Step { fault, timing, .. } = step;
        wait_for_writes(recordings, WRITES_BEFORE, &[]);
        testbed.wait_until_whole();

        let cluster = &testbed.cluster;
        let (moving, staying) = tags.split_last().expect("tags");
        let tag = if fault.moves.is_some() { moving } else { &staying[step.shard] };
        let master = cluster.master_of(tag);
        let elsewhere: Vec<_> = staying.iter().filter(|tag| cluster.master_of(tag) != master).collect();
        let destination = elsewhere[step.pick % elsewhere.len()];
        let (replicas, target) = (cluster.replicas_of(tag), cluster.master_of(destination));
        let cast = Cast { master, replicas, target, pick: step.pick };
        let victims: Vec<_> = fault.victims.iter().flat_map(|&role| testbed.playing(role, &cast)).collect();
        let journey = fault.moves.map(|how| Journey { how, key: moving, destination });

        let struck = Instant::now();
        if let Some(journey) = &journey {
            journey.begin(cluster, timing);
            if journey.how == Move::WholeSlot {
                thread::sleep(MOVE_TIME.mul_f64(timing));
            }
        }
        testbed.strike(fault.action, &victims, &cast);
        // Past the failure timeout, by which time the cluster has begun to act on a silence.
        let long_enough = down_after.mul_f64(1.2);
        // A switch has no end to bring forward.
        if (step.is_brief && fault.action != Action::Switch) || fault.stops_shard() {
            thread::sleep(long_enough.mul_f64(timing));
        } else if fault.displaces_victims() {
            if matches!(fault.action, Action::Freeze | Action::Deafen) {
                thread::sleep(long_enough);
            }
            // A master that has restarted may stay the master, if its cluster lets it.
            wait_for_writes(recordings, 1, if fault.action == Action::RestartEmpty { &[] } else { &victims });
        } else {
            thread::sleep(long_enough);
            wait_for_writes(recordings, 1, &[]);
        }

        testbed.heal(fault.action, &victims);
        testbed.wait_until_whole();
        if let Some(journey) = &journey {
            journey.finish(&testbed.cluster);
        }
        wait_for_writes(recordings, 2, &[]);
        (victims, struck)
    }
}

/// Waits until each key has taken `count` new writes, on nodes other than those `excluded`.
fn wait_for_writes(recordings: &[Recording], count: usize, excluded: &[usize]) {
    let start = Instant::now();
    for recording in recordings {
        let what = format!("{} takes writes", recording.key);
        wait_until(&what, || recording.writes_since(start, excluded) >= count);
    }
}
