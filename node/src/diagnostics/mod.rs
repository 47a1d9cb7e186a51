//! What an operator looks at when something is slow or wrong.

pub mod debug;
mod histogram;
pub mod latency;
pub mod monitor;
pub mod slowlog;
pub mod stats;

use picket_commands::{Args, Flag};
use picket_proto::config::{Bool, Directive, Int, Syntax};
use picket_proto::directive;

use crate::config::{Config, SCHEMA};
use crate::table::Row;

#[derive(Clone)]
pub struct Settings {
    /// For slow commands, large requests and large replies.
    pub slow: LogSettings,
    pub large_request: LogSettings,
    pub large_reply: LogSettings,
    pub latency_threshold_ms: u64,
    pub latency_tracking: bool,
    pub percentiles: Vec<f64>,
}

#[derive(Clone, Copy)]
pub struct LogSettings {
    /// Microseconds or bytes. A negative one turns the log off.
    pub threshold: i64,
    pub max_len: usize,
}

impl Default for Settings {
    fn default() -> Self {
        let log = |threshold| LogSettings { threshold, max_len: 128 };
        Self {
            slow: log(10_000),
            large_request: log(1 << 20),
            large_reply: log(1 << 20),
            latency_threshold_ms: 0,
            latency_tracking: true,
            percentiles: vec![50.0, 99.0, 99.9],
        }
    }
}

struct Percentiles;

impl Syntax<Vec<f64>> for Percentiles {
    fn parse(&self, text: &str) -> Result<Vec<f64>, String> {
        let percentile = |word: &str| match word.parse() {
            Ok(percentile @ 0.0..=100.0) => Ok(percentile),
            Ok(_) => {
                Err("latency-tracking-info-percentiles parameters should sit between [0.0,100.0]".to_owned())
            }
            Err(_) => Err("Invalid latency-tracking-info-percentiles parameters".to_owned()),
        };
        text.split_whitespace().map(percentile).collect()
    }

    fn show(&self, percentiles: &Vec<f64>) -> String {
        percentiles.iter().map(f64::to_string).collect::<Vec<_>>().join(" ")
    }
}

const THRESHOLD: Int<i64> = Int(-1, i64::MAX);
const LENGTH: Int<usize> = Int(0, i64::MAX as usize);

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!(
        "slowlog-log-slower-than",
        Config.diagnostics.slow.threshold,
        THRESHOLD,
        "Microseconds from which a command is logged as slow; -1 for never."
    )
    .aliases(&["commandlog-execution-slower-than"]),
    directive!(
        "slowlog-max-len",
        Config.diagnostics.slow.max_len,
        LENGTH,
        "How many slow commands are kept."
    )
    .aliases(&["commandlog-slow-execution-max-len"]),
    directive!(
        "commandlog-request-larger-than",
        Config.diagnostics.large_request.threshold,
        THRESHOLD,
        "Bytes from which a request is logged as large; -1 for never."
    ),
    directive!(
        "commandlog-large-request-max-len",
        Config.diagnostics.large_request.max_len,
        LENGTH,
        "How many large requests are kept."
    ),
    directive!(
        "commandlog-reply-larger-than",
        Config.diagnostics.large_reply.threshold,
        THRESHOLD,
        "Bytes from which a reply is logged as large; -1 for never."
    ),
    directive!(
        "commandlog-large-reply-max-len",
        Config.diagnostics.large_reply.max_len,
        LENGTH,
        "How many large replies are kept."
    ),
    directive!(
        "latency-monitor-threshold",
        Config.diagnostics.latency_threshold_ms,
        Int(0, i64::MAX as u64),
        "Milliseconds from which `LATENCY` records an event; 0 for never."
    ),
    directive!(
        "latency-tracking",
        Config.diagnostics.latency_tracking,
        Bool,
        "Keep a histogram of each command's duration."
    ),
    directive!(
        "latency-tracking-info-percentiles",
        Config.diagnostics.percentiles,
        Percentiles,
        "The percentiles that `INFO latencystats` shows."
    )
    .words(),
];

/// The arguments as `MONITOR` and the logs may show them.
fn redacted<'a>(row: &'static Row, args: Args<'a>) -> impl ExactSizeIterator<Item = &'a [u8]> {
    let after =
        move |word: &str, distance: usize, index: usize| index > distance && args.is(index - distance, word);
    let is_secret = move |index: usize| match row.name() {
        "config|set" => {
            let directive = || SCHEMA.find(std::str::from_utf8(&args[index - 1]).ok()?);
            index > 2 && index % 2 == 1 && directive().is_some_and(|directive| directive.secret)
        }
        "hello" => after("auth", 1, index) || after("auth", 2, index),
        "migrate" => {
            index > 6 && (after("auth", 1, index) || after("auth2", 1, index) || after("auth2", 2, index))
        }
        name => row.has(Flag::Sensitive) && index > usize::from(name.contains('|')),
    };
    (0..args.len()).map(move |index| if is_secret(index) { b"(redacted)" } else { args.at(index) })
}
