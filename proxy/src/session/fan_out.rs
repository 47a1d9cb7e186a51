//! Commands that ask every shard or every node.

use std::collections::{BTreeMap, BTreeSet};

use picket_proto::number::human_size;
use picket_proto::resp::Frame;
use rand::seq::IteratorRandom;

use super::{Outcome, Session, round};
use crate::group_by::GroupBy;
use crate::merge::{self, Policy};
use crate::monitoring::{self, Section};
use crate::routes::Target;
use crate::table::{Args, Command, Reach};
use crate::upstream::{Safety, UNSERVED};

/// The `INFO` fields of the masters that add up.
const SUMMED: &[(&str, &[&str])] = &[
    ("Memory", &["used_memory", "used_memory_rss", "maxmemory"]),
    ("Stats", &["expired_keys", "evicted_keys", "keyspace_hits", "keyspace_misses"]),
];

impl Session {
    fn targets(&self, reach: Reach) -> Result<Vec<Target>, String> {
        let routes = self.routes.borrow();
        let targets: Vec<Target> = match reach {
            Reach::AllNodes => routes.nodes.iter().map(|node| Target::Node(node.id)).collect(),
            _ => routes.shards.iter().map(|shard| Target::Master(shard.id)).collect(),
        };
        if targets.is_empty() { Err(UNSERVED.to_owned()) } else { Ok(targets) }
    }

    pub(super) async fn fan_out(&mut self, command: &Command, args: Args<'_>) -> Outcome {
        let name = command.name.as_str();
        let targets =
            self.targets(if name.starts_with("pubsub") { Reach::AllNodes } else { command.reach })?;
        let mut request: Vec<&[u8]> = args.from(0).collect();
        let group_by = GroupBy::of(name, &request).inspect(|_| request.push(GroupBy::PARTIAL));
        let replies = self.ask_each(&targets, round::safety(command), &request).await;
        if !command.is_repeatable {
            self.written.extend(self.routes.borrow().shards.iter().map(|shard| shard.id));
        }
        let policy = match name {
            "pubsub|numsub" | "pubsub|shardnumsub" => Policy::Sum,
            // The proxy subscribes to a pattern on every master.
            "pubsub|numpat" => Policy::Max,
            _ => command.policy,
        };
        let merged = match name {
            _ if let Some(error) = merge::half_written(&replies).filter(|_| command.has_flag("write")) => {
                error
            }
            "randomkey" if merge::worst_error(&replies).is_none() => replies
                .into_iter()
                .filter(|key| *key != Frame::Null)
                .choose(&mut rand::rng())
                .unwrap_or(Frame::Null),
            _ => match group_by.filter(|_| merge::worst_error(&replies).is_none()) {
                Some(group_by) => {
                    group_by.merge(replies).ok_or("ERR a shard's answer could not be merged")?
                }
                None => policy.merge(replies),
            },
        };
        match (name, merged) {
            (_, Frame::Error(error)) => return Err(error),
            ("pubsub|channels" | "pubsub|shardchannels", Frame::Array(names)) => {
                self.reply().bulks(names.iter().filter_map(Frame::as_bytes).collect::<BTreeSet<_>>());
            }
            (_, merged) => {
                match name {
                    "script|load" => self.proxy.scripts.remember(args.at(2)),
                    "script|flush" => self.proxy.scripts.forget_all(),
                    _ => {}
                }
                merged.write(&mut self.reply());
            }
        }
        Ok(())
    }

    pub(super) async fn info(&mut self, args: Args<'_>) -> Outcome {
        let asks = |word: &str| (1..args.len()).any(|index| args.is(index, word));
        let is_wanted =
            |name: &str| args.len() == 1 || [name, "all", "default", "everything"].into_iter().any(asks);
        // Only masters that are up are asked, so that a client's handshake does not wait out a failover.
        let masters: Vec<Target> = self.routes.borrow().masters().map(|node| Target::Node(node.id)).collect();
        self.check_permission(args).await?;
        let replies =
            self.ask_each(&masters, Safety::Repeatable, &[b"INFO", b"memory", b"stats", b"keyspace"]).await;
        let mut sections = monitoring::own_sections(&self.proxy);
        add_totals(&mut sections, &replies);
        self.reply().text(monitoring::render(sections.iter().filter(|(name, _)| is_wanted(name))));
        Ok(())
    }
}

fn add_totals(sections: &mut Vec<Section>, infos: &[Frame]) {
    let fields =
        infos.iter().filter_map(Frame::as_str).flat_map(str::lines).filter_map(|line| line.split_once(':'));
    let values =
        |name: &'static str| fields.clone().filter(move |(field, _)| *field == name).map(|(_, value)| value);
    let total = |name| values(name).flat_map(str::parse::<u64>).sum::<u64>();
    let mut add = |section: &'static str, field: &str, value: String| {
        let index = sections.iter().position(|(name, _)| *name == section).unwrap_or_else(|| {
            sections.push((section, Vec::new()));
            sections.len() - 1
        });
        sections[index].1.push((field.to_owned(), value));
    };
    for (section, names) in SUMMED {
        names.iter().for_each(|name| add(section, name, total(name).to_string()));
    }
    add("Memory", "used_memory_human", human_size(total("used_memory")));
    values("maxmemory_policy")
        .take(1)
        .for_each(|policy| add("Memory", "maxmemory_policy", policy.to_owned()));

    // Each is `keys=1,expires=0,avg_ttl=0`.
    let mut databases: BTreeMap<&str, [u64; 3]> = BTreeMap::new();
    for (db, counts) in fields.clone().filter(|(field, _)| field.starts_with("db")) {
        let mut numbers = counts.split(',').filter_map(|part| part.split_once('=')?.1.parse::<u64>().ok());
        let [keys, expires, ttl] = [(); 3].map(|()| numbers.next().unwrap_or(0));
        let sums = databases.entry(db).or_default();
        *sums = [sums[0] + keys, sums[1] + expires, sums[2].saturating_add(ttl.saturating_mul(expires))];
    }
    let line = |(db, [keys, expires, ttls]): (&str, [u64; 3])| {
        (db.to_owned(), format!("keys={keys},expires={expires},avg_ttl={}", ttls / expires.max(1)))
    };
    sections.push(("Keyspace", databases.into_iter().map(line).collect()));
}
