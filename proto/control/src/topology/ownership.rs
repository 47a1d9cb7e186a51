//! Changes to who owns a slot: by assignment, key by key, or by whole-slot migration.

use super::{Migration, MigrationState, Rejection, SLOT_COUNT, SlotSet, Topology};
use crate::{Epoch, MigrationId, NodeId, ShardId};

/// How many ended migrations are remembered, so that their outcome can be looked up.
const ENDED_MIGRATIONS_KEPT: usize = 256;

fn invalid<T>(problem: String) -> Result<T, Rejection> {
    Err(Rejection::Invalid(problem))
}

impl Topology {
    pub(super) fn add_slots(&mut self, node: NodeId, slots: &SlotSet) -> Result<(), Rejection> {
        let own = self.check_can_lead(node)?;
        let mut others = self.shards.values().filter(|shard| Some(shard.id) != own);
        if let Some(slot) = others.find_map(|shard| shard.slots.intersection(slots).first()) {
            return Err(Rejection::SlotBusy(slot));
        }
        let shard = self.shard_led_by(node)?;
        self.shard_mut(shard)?.importing.retain(|&slot, _| !slots.contains(slot));
        self.gain(slots, shard)
    }

    pub(super) fn delete_slots(&mut self, slots: &SlotSet) -> Result<(), Rejection> {
        self.check_no_migration(slots)?;
        self.release(slots);
        Ok(())
    }

    pub(super) fn set_migrating(&mut self, slot: u16, node: NodeId, target: NodeId) -> Result<(), Rejection> {
        self.check_no_migration(&SlotSet::single(slot))?;
        self.check_can_lead(target)?;
        let Some(source) = self.owner(slot).filter(|shard| shard.master == node).map(|shard| shard.id) else {
            return invalid(format!("I'm not the owner of hash slot {slot}"));
        };
        if node == target {
            return invalid("a slot cannot migrate to its owner".into());
        }
        let target = self.shard_led_by(target)?;
        self.shard_mut(source)?.migrating.insert(slot, target);
        Ok(())
    }

    pub(super) fn set_importing(&mut self, slot: u16, node: NodeId, source: NodeId) -> Result<(), Rejection> {
        self.check_no_migration(&SlotSet::single(slot))?;
        self.check_can_lead(node)?;
        self.check_can_lead(source)?;
        if self.owner(slot).is_some_and(|shard| shard.master == node) {
            return invalid(format!("I'm already the owner of hash slot {slot}"));
        }
        if slot >= SLOT_COUNT || node == source {
            return invalid(format!("slot {slot} cannot be imported from that node"));
        }
        let (target, source) = (self.shard_led_by(node)?, self.shard_led_by(source)?);
        self.shard_mut(target)?.importing.insert(slot, source);
        Ok(())
    }

    pub(super) fn set_stable(&mut self, slot: u16, node: NodeId) -> Result<(), Rejection> {
        if let Some(shard) = self.check_can_lead(node)? {
            let shard = self.shard_mut(shard)?;
            shard.migrating.remove(&slot);
            shard.importing.remove(&slot);
        }
        Ok(())
    }

    pub(super) fn assign_slot(&mut self, slot: u16, node: NodeId, seen: u64) -> Result<(), Rejection> {
        let slots = SlotSet::single(slot);
        self.check_no_migration(&slots)?;
        // A new master may have a key that its predecessor had deleted, and a new owner has keys of its own.
        if let Some(owner) = self.owner(slot).filter(|owner| owner.tenure_version > seen) {
            return Err(Rejection::StaleEpoch(owner.id));
        }
        let shard = self.shard_led_by(node)?;
        self.transfer(&slots, shard)
    }

    pub(super) fn start_migration(
        &mut self,
        id: MigrationId,
        slots: SlotSet,
        target: NodeId,
    ) -> Result<(), Rejection> {
        if self.migrations.iter().any(|migration| migration.id == id) {
            return Ok(());
        }
        let source = slots.first().and_then(|slot| self.owner(slot));
        let Some(source) = source.filter(|source| slots.difference(&source.slots).is_empty()) else {
            return invalid("the slots of a migration must all belong to one shard".into());
        };
        if self.check_can_lead(target)? == Some(source.id) {
            return invalid("the target owns these slots already".into());
        }
        let ends = [Some(source), self.shard_of(target)];
        if let Some(shard) = ends.iter().flatten().find(|shard| !self.is_served(shard)) {
            return Err(Rejection::NoMaster(shard.id));
        }
        self.check_no_migration(&slots)?;
        let markers =
            self.shards.values().flat_map(|shard| shard.migrating.keys().chain(shard.importing.keys()));
        if let Some(slot) = markers.copied().find(|&slot| slots.contains(slot)) {
            return Err(Rejection::SlotMoving(slot));
        }
        let source = source.id;
        let target = self.shard_led_by(target)?;
        self.migrations.push(Migration { id, slots, source, target, state: MigrationState::Running });
        Ok(())
    }

    pub(super) fn commit_migration(
        &mut self,
        id: MigrationId,
        source_epoch: Epoch,
        target_epoch: Epoch,
    ) -> Result<(), Rejection> {
        let migration = self.running_migration(id)?.clone();
        self.shard_at(migration.source, source_epoch)?;
        self.shard_at(migration.target, target_epoch)?;
        self.transfer(&migration.slots, migration.target)?;
        self.end_migrations(|migration| migration.id == id, &MigrationState::Done);
        Ok(())
    }

    pub(super) fn abort_migration(&mut self, id: MigrationId, reason: &str) -> Result<(), Rejection> {
        self.running_migration(id)?;
        let reason = reason.chars().filter(|letter| !letter.is_control()).take(200).collect();
        self.end_migrations(|migration| migration.id == id, &MigrationState::Aborted { reason });
        Ok(())
    }

    pub(super) fn abort_migrations_of(&mut self, shard: ShardId, reason: &str) {
        let state = MigrationState::Aborted { reason: reason.into() };
        self.end_migrations(|migration| migration.source == shard || migration.target == shard, &state);
    }

    fn running_migration(&self, id: MigrationId) -> Result<&Migration, Rejection> {
        self.running_migrations().find(|migration| migration.id == id).ok_or(Rejection::NotRunning(id))
    }

    fn end_migrations(&mut self, selected: impl Fn(&Migration) -> bool, state: &MigrationState) {
        // Ended ones move to the back, so those forgotten first are those that ended first.
        let is_running = |migration: &Migration| migration.state == MigrationState::Running;
        let ending = self.migrations.extract_if(.., |migration| is_running(migration) && selected(migration));
        let ended: Vec<_> = ending.map(|migration| Migration { state: state.clone(), ..migration }).collect();
        self.migrations.extend(ended);
        let all_ended = self.migrations.len() - self.running_migrations().count();
        let excess = all_ended.saturating_sub(ENDED_MIGRATIONS_KEPT);
        self.migrations.extract_if(.., |migration| !is_running(migration)).take(excess).for_each(drop);
    }

    fn check_no_migration(&self, slots: &SlotSet) -> Result<(), Rejection> {
        let moving =
            self.running_migrations().find_map(|migration| migration.slots.intersection(slots).first());
        moving.map_or(Ok(()), |slot| Err(Rejection::SlotMoving(slot)))
    }

    fn transfer(&mut self, slots: &SlotSet, to: ShardId) -> Result<(), Rejection> {
        self.release(slots);
        self.gain(slots, to)
    }

    fn gain(&mut self, slots: &SlotSet, shard: ShardId) -> Result<(), Rejection> {
        let version = self.version + 1;
        let shard = self.shard_mut(shard)?;
        (shard.slots, shard.tenure_version) = (shard.slots.union(slots), version);
        Ok(())
    }

    fn release(&mut self, slots: &SlotSet) {
        for shard in self.shards.values_mut() {
            shard.slots = shard.slots.difference(slots);
            shard.migrating.retain(|&slot, _| !slots.contains(slot));
            shard.importing.retain(|&slot, _| !slots.contains(slot));
        }
    }
}
