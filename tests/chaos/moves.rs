//! Moves a slot from one shard to another, as an operator's tool would.

use anyhow::{bail, ensure};
use picket_proto::slot::key_slot;
use picket_tests::{Cluster, Server, ToCommand, Value, eventually};

use crate::faults::Move;

/// The slot of `key`, on its way to the shard that serves `destination`.
pub struct Journey<'a> {
    pub how: Move,
    pub key: &'a str,
    pub destination: &'a str,
}

impl Journey<'_> {
    /// Starts the move. Key by key, it stays open with this share of the keys moved.
    pub fn begin(&self, cluster: &Cluster, share: f64) {
        eventually("the move begins", || self.advance(cluster, share).map_err(|error| error.to_string()));
    }

    /// Takes up the move wherever a fault has left it.
    pub fn finish(&self, cluster: &Cluster) {
        let attempt = || {
            let Some((source, target)) = self.advance(cluster, 1.0)? else { return Ok(()) };
            if self.how == Move::KeyByKey {
                let assign = format!("CLUSTER SETSLOT {} NODE {}", self.slot(), id(target)?);
                call(target, &assign)?;
                call(source, &assign)?;
            }
            bail!("it is under way")
        };
        eventually("the slot has moved", || attempt().map_err(|error: anyhow::Error| error.to_string()));
    }

    fn slot(&self) -> u16 {
        key_slot(self.key.as_bytes())
    }

    /// Returns the source and the target, unless the slot has arrived.
    fn advance<'c>(
        &self,
        cluster: &'c Cluster,
        share: f64,
    ) -> anyhow::Result<Option<(&'c Server, &'c Server)>> {
        let (source, target) = (cluster.master_of(self.key), cluster.master_of(self.destination));
        if source == target {
            return Ok(None);
        }
        let (source, target, slot) = (&cluster.nodes[source], &cluster.nodes[target], self.slot());
        match self.how {
            Move::KeyByKey => self.move_keys(source, target, share)?,
            Move::WholeSlot => {
                call(source, format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", id(target)?))?;
            }
        }
        Ok(Some((source, target)))
    }

    fn move_keys(&self, source: &Server, target: &Server, share: f64) -> anyhow::Result<()> {
        let slot = self.slot();
        call(target, format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(source)?))?;
        call(source, format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(target)?))?;
        let keys = call(source, format!("CLUSTER GETKEYSINSLOT {slot} {}", i32::MAX))?.texts();
        let count = (keys.len() as f64 * share).round() as usize;
        for batch in keys[..count].chunks(10) {
            let (host, port) = (target.host(), target.port());
            call(source, format!("MIGRATE {host} {port} '' 0 5000 REPLACE KEYS {}", batch.join(" ")))?;
        }
        Ok(())
    }
}

fn id(node: &Server) -> anyhow::Result<String> {
    Ok(call(node, "CLUSTER MYID")?.text())
}

fn call(node: &Server, command: impl ToCommand) -> anyhow::Result<Value> {
    let reply = node.try_client()?.try_call(command)?;
    ensure!(!reply.is_error(""), "{} says {reply}", node.addr());
    Ok(reply)
}
