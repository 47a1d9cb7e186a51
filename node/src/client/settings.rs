//! Directives that bound what clients may cost.

use std::time::Duration;

use picket_proto::config::{Directive, Int, Seconds, Size, Syntax};
use picket_proto::directive;
use picket_proto::number::parse_size;

use super::{Client, Kind};
use crate::config::Config;

#[derive(Clone)]
pub struct Settings {
    pub max_clients: usize,
    pub idle_timeout: Duration,
    pub query_buffer_limit: usize,
    pub output_limits: OutputLimits,
    pub max_memory: Share,
}

impl Default for Settings {
    fn default() -> Self {
        let limit = |hard, soft, soft_seconds| OutputLimit { hard, soft, soft_seconds };
        Self {
            max_clients: 20_000,
            idle_timeout: Duration::ZERO,
            query_buffer_limit: 1 << 30,
            output_limits: OutputLimits {
                normal: limit(0, 0, 0),
                replica: limit(256 << 20, 64 << 20, 60),
                pubsub: limit(32 << 20, 8 << 20, 60),
            },
            max_memory: Share::Bytes(0),
        }
    }
}

/// Zero is no limit.
#[derive(Clone, Copy)]
pub struct OutputLimit {
    pub hard: usize,
    pub soft: usize,
    pub soft_seconds: u64,
}

#[derive(Clone, Copy)]
pub struct OutputLimits {
    pub normal: OutputLimit,
    pub replica: OutputLimit,
    pub pubsub: OutputLimit,
}

impl OutputLimits {
    pub fn of(&self, client: &Client) -> OutputLimit {
        match client.kind {
            Kind::Replica => self.replica,
            _ if client.subscriptions.any() || client.modes.contains(super::Modes::MONITOR) => self.pubsub,
            _ => self.normal,
        }
    }

    fn show(&self) -> String {
        let classes = [("normal", self.normal), ("slave", self.replica), ("pubsub", self.pubsub)];
        classes
            .map(|(name, limit)| format!("{name} {} {} {}", limit.hard, limit.soft, limit.soft_seconds))
            .join(" ")
    }

    /// Changes the classes that `text` names and leaves the others.
    fn update(&mut self, text: &str) -> Result<(), String> {
        let words: Vec<&str> = text.split_whitespace().collect();
        let (groups, []) = words.as_chunks::<4>() else {
            return Err("Wrong number of arguments in buffer limit configuration.".to_owned());
        };
        for [class, hard, soft, seconds] in groups {
            let limit = match class.to_ascii_lowercase().as_str() {
                "normal" => &mut self.normal,
                "replica" | "slave" => &mut self.replica,
                "pubsub" => &mut self.pubsub,
                _ => return Err("Invalid client class specified in buffer limit configuration.".to_owned()),
            };
            let (Some(hard), Some(soft), Ok(soft_seconds)) =
                (parse_size(hard), parse_size(soft), seconds.parse())
            else {
                return Err(
                    "Error in hard, soft or soft_seconds setting in buffer limit configuration.".to_owned()
                );
            };
            *limit = OutputLimit { hard: hard as usize, soft: soft as usize, soft_seconds };
        }
        Ok(())
    }
}

/// An amount of memory, outright or as a part of `maxmemory`.
#[derive(Clone, Copy)]
pub enum Share {
    Bytes(u64),
    Percent(u64),
}

impl Share {
    pub fn of(self, whole: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => whole / 100 * percent,
        }
    }
}

struct SizeOrPercent;

impl Syntax<Share> for SizeOrPercent {
    fn parse(&self, text: &str) -> Result<Share, String> {
        match text.strip_suffix('%').map(str::parse) {
            Some(Ok(percent @ 0..=100)) => Some(Share::Percent(percent)),
            Some(Ok(_)) => return Err("percentage argument must be less or equal to 100".to_owned()),
            _ => parse_size(text).map(Share::Bytes),
        }
        .ok_or_else(|| "argument must be a memory or percent value".to_owned())
    }

    fn show(&self, share: &Share) -> String {
        match share {
            Share::Bytes(bytes) => bytes.to_string(),
            Share::Percent(percent) => format!("{percent}%"),
        }
    }
}

pub const DIRECTIVES: &[Directive<Config>] = &[
    directive!("maxclients", Config.clients.max_clients, Int(1, u32::MAX as usize), "The most connections at once."),
    directive!("timeout", Config.clients.idle_timeout, Seconds(0), "Seconds until an idle client is closed; 0 for never."),
    directive!("client-query-buffer-limit", Config.clients.query_buffer_limit, Size(1 << 20, i64::MAX as usize),
        "The most that one client may have sent and not yet had run."),
    Directive::<Config>::new(
        "client-output-buffer-limit",
        |config| config.clients.output_limits.show(),
        |config, text| config.clients.output_limits.update(text),
        "`CLASS HARD SOFT SECONDS`: unsent output at which a `normal`, `replica` or `pubsub` client is closed.",
    )
    .words(),
    directive!("maxmemory-clients", Config.clients.max_memory, SizeOrPercent,
        "What all clients' buffers may add up to before the largest are closed, in bytes or percent of `maxmemory`; 0 for an eighth of the machine's memory."),
];
