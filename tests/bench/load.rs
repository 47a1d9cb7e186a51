//! Traffic: exact data from this process, and timed requests from `redis-benchmark`.

use std::process::Command;
use std::time::{Duration, Instant};

use picket_tests::{Server, ToCommand, installed, run};

/// The value of the standard data set: 16 bytes, like its keys.
pub const VALUE: &str = "vvvvvvvvvvvvvvvv";

/// The command that writes the standard data set's key `index`, spelt as `redis-benchmark -r` spells it.
pub fn set_key(index: u64) -> String {
    format!("SET key:{index:012} {VALUE}")
}

/// Sends `command(0)` to `command(count - 1)`, a hundred at a time, and returns each batch's round trip.
pub fn fill<C: ToCommand>(server: &Server, count: u64, command: impl Fn(u64) -> C) -> Vec<Duration> {
    const BATCH: u64 = 100;
    let mut client = server.client();
    let mut send_batch = |first: u64| {
        let batch = first..count.min(first + BATCH);
        let requests = batch.clone().map(|index| command(index).encoded()).collect::<Vec<_>>().concat();
        let sent = Instant::now();
        client.send_raw(requests);
        for _ in batch {
            let reply = client.read();
            assert!(!reply.is_error(""), "{reply}");
        }
        sent.elapsed()
    };
    (0..count.div_ceil(BATCH)).map(|batch| send_batch(batch * BATCH)).collect()
}

/// The value that `fraction` of the samples do not exceed, in milliseconds.
pub fn percentile_ms(samples: &mut [Duration], fraction: f64) -> f64 {
    let rank = ((samples.len() as f64 * fraction).ceil() as usize).clamp(1, samples.len());
    samples.select_nth_unstable(rank - 1).1.as_secs_f64() * 1e3
}

/// One run of `redis-benchmark`, with 50 connections.
pub struct Traffic<'a> {
    /// A command, in which `__rand_int__` stands for a random number; or the tool's own options, such as `-t`.
    pub arguments: &'a str,
    pub pipeline: u64,
    pub requests: u64,
    /// The bound on `__rand_int__`.
    pub keys: u64,
}

pub struct Rates {
    pub per_second: f64,
    pub per_cpu_second: f64,
}

impl Traffic<'_> {
    /// Sends it to a port on loopback, reading `cpu_time` before and after.
    pub fn measure(&self, port: u16, cpu_time: impl Fn() -> Duration) -> Rates {
        // The tool sends whole pipelines, so any other count would understate the work done.
        let requests = self.requests.next_multiple_of(self.pipeline);
        let options = format!("--csv -c 50 -p {port} -P {} -n {requests} -r {}", self.pipeline, self.keys);
        let mut benchmark = Command::new(installed("redis-benchmark"));
        benchmark.args(options.split(' '));
        benchmark.args(
            self.arguments.arguments().into_iter().map(|word| String::from_utf8_lossy(word).into_owned()),
        );

        let before = cpu_time();
        let csv = run(&mut benchmark).success();
        let spent = cpu_time() - before;

        let rate = csv.lines().last().and_then(|line| line.rsplit("\",\"").nth(6)?.parse::<f64>().ok());
        // A run shorter than the tool's clock tick is reported as infinitely fast.
        let per_second = rate.expect("a rate from redis-benchmark").min(requests as f64 * 1e3);
        Rates { per_second, per_cpu_second: requests as f64 / spent.as_secs_f64() }
    }
}
