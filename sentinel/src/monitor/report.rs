//! What a monitored server says of itself in `INFO`.

use std::collections::BTreeSet;
use std::time::Duration;

use picket_control::topology::{Endpoint, Monitored};

const DEFAULT_PRIORITY: u32 = 100;

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Report {
    pub run_id: String,
    /// `None` for a master.
    pub upstream: Option<Upstream>,
    pub replicas: BTreeSet<Endpoint>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Upstream {
    pub master: Endpoint,
    pub link: Link,
    pub offset: u64,
    pub priority: u32,
    /// `replica-announced`: whether clients may be told of it.
    pub is_announced: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Link {
    Up,
    DownFor(Duration),
    NeverUp,
}

impl Report {
    pub fn parse(info: &str) -> Option<Self> {
        let fields = || info.lines().filter_map(|line| line.split_once(':'));
        let field = |name: &str| fields().find(|(found, _)| *found == name).map(|(_, value)| value);
        let number = |name: &str| field(name)?.parse::<u64>().ok();
        let upstream = match field("role")? {
            "master" => None,
            _ => Some(Upstream {
                master: Endpoint::parse(field("master_host")?, field("master_port")?)?,
                link: match (field("master_link_status")?, number("master_link_down_since_seconds")) {
                    ("up", _) => Link::Up,
                    (_, Some(seconds)) => Link::DownFor(Duration::from_secs(seconds)),
                    (_, None) => Link::NeverUp,
                },
                offset: number("slave_repl_offset").unwrap_or(0),
                priority: field("slave_priority")
                    .and_then(|text| text.parse().ok())
                    .unwrap_or(DEFAULT_PRIORITY),
                is_announced: field("replica_announced") != Some("0"),
            }),
        };
        let replicas = fields().filter(|(name, _)| name.starts_with("slave")).filter_map(|(_, line)| {
            let part = |name: &str| line.split(',').find_map(|part| part.strip_prefix(name));
            Endpoint::parse(part("ip=")?, part("port=")?)
        });
        let replicas = replicas.take(Monitored::MAX_REPLICAS).collect();
        Some(Self { run_id: field("run_id")?.to_owned(), upstream, replicas })
    }

    pub fn is_master(&self) -> bool {
        self.upstream.is_none()
    }

    pub fn role(&self) -> &'static str {
        if self.is_master() { "master" } else { "slave" }
    }
}
