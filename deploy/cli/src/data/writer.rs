//! Sends a stream of writes to the masters that own their keys, in pipelines.

use std::collections::HashMap;

use anyhow::{Context as _, bail};
use picket_commands::{FAMILIES, OwnedArgs, Spec, excerpt};
use picket_control::Topology;
use picket_keyspace::Layout;
use picket_proto::resp::encode_command;
use picket_proto::slot::key_slot;

use super::{Link, Login};
use crate::Context;
use crate::exit::Refused;

const BATCH_BYTES: usize = 256 << 10;

struct Master {
    link: Link,
    db: usize,
    batch: Vec<u8>,
    commands: usize,
}

impl Master {
    fn add(&mut self, db: usize, command: &[impl AsRef<[u8]>]) {
        if std::mem::replace(&mut self.db, db) != db {
            self.add(db, &["SELECT", &db.to_string()]);
        }
        encode_command(&mut self.batch, command);
        self.commands += 1;
    }
}

/// It does not follow redirections: a write that was sent again could be applied twice, or out of order.
pub struct Writer {
    masters: Vec<Master>,
    /// Each slot's index into `masters`.
    owners: Vec<usize>,
    specs: HashMap<&'static str, Spec>,
}

impl Writer {
    /// Every slot must be served.
    pub async fn open(topology: &Topology, login: &Login, context: &Context) -> anyhow::Result<Self> {
        let (mut masters, mut owners) = (Vec::new(), vec![0; picket_proto::slot::SLOT_COUNT]);
        for shard in topology.shards.values().filter(|shard| !shard.slots.is_empty()) {
            shard.slots.iter().for_each(|slot| owners[usize::from(slot)] = masters.len());
            let link = Link::to_node(&topology.nodes[&shard.master], login, context).await?;
            masters.push(Master { link, db: 0, batch: Vec::new(), commands: 0 });
        }
        let specs = FAMILIES
            .iter()
            .flat_map(|(_, family)| family.iter())
            .map(|row| (row.spec.name, row.spec))
            .collect();
        Ok(Self { masters, owners, specs })
    }

    pub async fn require_empty(&mut self) -> anyhow::Result<()> {
        for Master { link, .. } in &mut self.masters {
            if link.call(&["INFO", "keyspace"]).await?.as_str().is_some_and(|info| info.contains("keys=")) {
                bail!(Refused(
                    "the cluster holds keys; pass --replace to overwrite those of the same names".into()
                ));
            }
        }
        Ok(())
    }

    /// Queues a command as a master replicates it.
    pub async fn write(&mut self, db: usize, command: &[Vec<u8>]) -> anyhow::Result<()> {
        let name = excerpt(command.first().map_or(&[][..], Vec::as_slice)).to_ascii_lowercase();
        match name.as_str() {
            "flushall" | "flushdb" => self.masters.iter_mut().for_each(|master| master.add(db, command)),
            // Libraries are cluster-wide.
            "function" => self.masters[0].add(db, command),
            "del" | "unlink" => {
                command[1..].iter().for_each(|key| self.owner(key).add(db, &[&command[0], key]))
            }
            "mset" | "msetnx" => command[1..]
                .chunks_exact(2)
                .for_each(|pair| self.owner(&pair[0]).add(db, &[&b"SET"[..], &pair[0], &pair[1]])),
            _ => {
                let key = self
                    .first_key(&name, command)
                    .with_context(|| format!("{} cannot be applied to a cluster", name.to_uppercase()))?;
                self.owner(key).add(db, command);
            }
        }
        if self.masters.iter().any(|master| master.batch.len() > BATCH_BYTES) {
            self.flush().await
        } else {
            Ok(())
        }
    }

    fn first_key<'a>(&self, name: &str, command: &'a [Vec<u8>]) -> Option<&'a [u8]> {
        if name.starts_with("restore") {
            return command.get(1).map(Vec::as_slice);
        }
        let subcommand =
            || self.specs.get(format!("{name}|{}", excerpt(command.get(1)?).to_ascii_lowercase()).as_str());
        let spec = self.specs.get(name).or_else(subcommand).filter(|spec| spec.accepts(command.len()))?;
        let (index, _) = *spec.key_positions(OwnedArgs::from_iter(command).args(Layout::Single)).first()?;
        Some(&command[index])
    }

    fn owner(&mut self, key: &[u8]) -> &mut Master {
        &mut self.masters[self.owners[usize::from(key_slot(key))]]
    }

    /// Returns once everything queued has been acknowledged.
    pub async fn flush(&mut self) -> anyhow::Result<()> {
        for Master { link, batch, .. } in self.masters.iter_mut().filter(|master| master.commands > 0) {
            link.write(&std::mem::take(batch)).await?;
        }
        for Master { link, commands, .. } in &mut self.masters {
            for _ in 0..std::mem::take(commands) {
                link.reply().await.context("the copy is incomplete")?;
            }
        }
        Ok(())
    }
}
