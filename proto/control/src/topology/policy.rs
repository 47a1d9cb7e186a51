//! The settings that sentinels and nodes must agree on.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Rejection, SLOT_COUNT, Topology};
use crate::ClusterId;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ReplicationMode {
    /// A write is acknowledged once every in-sync replica has it.
    Sync,
    /// A write is acknowledged at once, and a failover may lose it.
    Async,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Policy {
    /// How many shards the sentinels form. With `None` they leave the layout to an operator.
    pub shards: Option<u32>,
    /// How many replicas the sentinels keep in each shard.
    pub replicas: u32,
    pub replication_mode: ReplicationMode,
    pub down_after_ms: u64,
    /// `None` follows the replication mode.
    pub accept_data_loss: Option<bool>,
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            shards: None,
            replicas: 1,
            replication_mode: ReplicationMode::Sync,
            down_after_ms: 1000,
            accept_data_loss: None,
        }
    }
}

impl Policy {
    pub const MAX_REPLICAS: u32 = 64;
    pub const DOWN_AFTER_MS: std::ops::RangeInclusive<u64> = 50..=86_400_000;

    pub fn down_after(&self) -> Duration {
        Duration::from_millis(self.down_after_ms)
    }

    /// How long a replica's acknowledgement binds it not to take over.
    pub fn lease(&self) -> Duration {
        self.down_after() / 2
    }

    /// Whether a shard with no in-sync copy left is given the best copy there is, unasked.
    pub fn accepts_data_loss(&self) -> bool {
        self.accept_data_loss.unwrap_or(self.replication_mode == ReplicationMode::Async)
    }

    fn check(&self) -> Result<(), Rejection> {
        let problem = if self.shards.is_some_and(|shards| shards == 0 || shards > u32::from(SLOT_COUNT)) {
            "shards must be from 1 to 16384"
        } else if self.replicas > Self::MAX_REPLICAS {
            "replicas must be at most 64"
        } else if !Self::DOWN_AFTER_MS.contains(&self.down_after_ms) {
            "down-after-milliseconds must be from 50 to 86400000"
        } else {
            return Ok(());
        };
        Err(Rejection::Invalid(problem.into()))
    }
}

/// The fields of the policy to change.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyUpdate {
    pub shards: Option<u32>,
    pub replicas: Option<u32>,
    pub replication_mode: Option<ReplicationMode>,
    pub down_after_ms: Option<u64>,
    pub accept_data_loss: Option<bool>,
}

impl Topology {
    pub(super) fn configure(&mut self, cluster_id: ClusterId, wanted: Policy) -> Result<(), Rejection> {
        fn pick<T: PartialEq>(wanted: T, configured: T, current: T) -> T {
            if wanted == configured { current } else { wanted }
        }
        let (old, now) = (self.configured, self.policy);
        self.set_policy(Policy {
            shards: pick(wanted.shards, old.shards, now.shards),
            replicas: pick(wanted.replicas, old.replicas, now.replicas),
            replication_mode: pick(wanted.replication_mode, old.replication_mode, now.replication_mode),
            down_after_ms: pick(wanted.down_after_ms, old.down_after_ms, now.down_after_ms),
            accept_data_loss: pick(wanted.accept_data_loss, old.accept_data_loss, now.accept_data_loss),
        })?;
        self.configured = wanted;
        self.cluster_id.get_or_insert(cluster_id);
        Ok(())
    }

    pub(super) fn update_policy(&mut self, update: PolicyUpdate) -> Result<(), Rejection> {
        let now = self.policy;
        self.set_policy(Policy {
            shards: update.shards.or(now.shards),
            replicas: update.replicas.unwrap_or(now.replicas),
            replication_mode: update.replication_mode.unwrap_or(now.replication_mode),
            down_after_ms: update.down_after_ms.unwrap_or(now.down_after_ms),
            accept_data_loss: update.accept_data_loss.or(now.accept_data_loss),
        })
    }

    fn set_policy(&mut self, policy: Policy) -> Result<(), Rejection> {
        policy.check()?;
        let modes = (self.policy.replication_mode, policy.replication_mode);
        if modes == (ReplicationMode::Async, ReplicationMode::Sync) {
            // No master waited for its replicas until now, so each has to catch up before it counts.
            for id in self.shards.keys().copied().collect::<Vec<_>>() {
                let shard = self.advance(id)?;
                if let Some(master) = shard.serving_master() {
                    shard.in_sync = [master].into();
                }
            }
        }
        self.policy = policy;
        Ok(())
    }
}
