//! Slot migration: the real [`Mover`], over a stream that is sent again from wherever the target has got to.

use picket_control::MigrationId;
use picket_control::topology::SlotSet;
use picket_replication::migration::{Action, Event};
use picket_replication::shard;

use super::{Node, host_of};
use crate::data::{self, KEYS, Version, slot_of};
use crate::message::{Item, Message};
use crate::network::{Host, Network};

#[derive(Debug)]
pub struct Export {
    slots: SlotSet,
    stream: Vec<Item>,
}

#[derive(Debug)]
pub struct Import {
    source: Host,
    applied: usize,
    echoed: u32,
}

fn keys_in(slots: &SlotSet) -> impl Iterator<Item = usize> {
    (0..KEYS).filter(|&key| slots.contains(slot_of(key)))
}

impl Node {
    pub fn is_frozen(&self, key: usize) -> bool {
        self.mover.frozen().contains(slot_of(key))
    }

    pub(super) fn export_write(&mut self, key: usize, version: Version) {
        let exports = self.exports.values_mut().filter(|export| export.slots.contains(slot_of(key)));
        exports.for_each(|export| export.stream.push(Item::Write(key, version)));
    }

    /// Tells the mover what has changed around it.
    pub(super) fn tend_mover(&mut self, net: &mut Network) {
        let led =
            self.member.committed().and(self.topology.shard_of(self.process.node)).map(|shard| shard.id);
        let seen = (self.topology.version, led);
        if std::mem::replace(&mut self.observed, seen) != seen {
            self.mover.observe(self.now(net), &self.topology, led);
        }
        self.step_mover(Event::Secured(self.member.committed().unwrap_or(0)), net);
    }

    pub(super) fn tick_mover(&mut self, net: &mut Network) {
        self.step_mover(Event::Tick, net);
        self.imports.keys().for_each(|&id| self.pull(id, net));
    }

    pub(super) fn serve_pull(
        &mut self,
        target: Host,
        id: MigrationId,
        from: usize,
        echoed: u32,
        net: &mut Network,
    ) {
        let is_serving = self.member.admission(self.now(net)) == shard::Admission::Serve;
        self.step_mover(Event::Pulled { id, is_serving }, net);
        self.step_mover(Event::Echoed(id, echoed), net);
        if let Some(items @ [_, ..]) = self.exports.get(&id).and_then(|export| export.stream.get(from..)) {
            net.send(self.host(), target, Message::Parcel { id, from, items: items.to_vec() });
        }
    }

    pub(super) fn take_parcel(&mut self, id: MigrationId, from: usize, items: &[Item], net: &mut Network) {
        let Some(import) = self.imports.get_mut(&id) else { return };
        let fresh = import.applied.checked_sub(from).and_then(|seen| items.get(seen..)).unwrap_or_default();
        import.applied += fresh.len();
        for &item in fresh {
            match item {
                Item::Write(key, version) => self.write_unasked(key, version, net),
                Item::Mark(mark) => {
                    self.step_mover(Event::Marked { id, mark, offset: self.backlog.end() }, net)
                }
            }
        }
    }

    fn step_mover(&mut self, event: Event, net: &mut Network) {
        self.mover.step(self.now(net), event);
        while let Some(action) = self.mover.next_action() {
            match action {
                Action::Copy(id, slots) => {
                    let stream = keys_in(&slots).map(|key| Item::Write(key, self.data[key])).collect();
                    self.exports.insert(id, Export { slots, stream });
                    self.mover.step(self.now(net), Event::Copied(id));
                }
                Action::Mark(id, mark) => {
                    self.exports.entry(id).and_modify(|export| export.stream.push(Item::Mark(mark)));
                }
                Action::Pull { id, source } => {
                    self.imports.insert(
                        id,
                        Import { source: host_of(&self.topology, source), applied: 0, echoed: 0 },
                    );
                    self.pull(id, net);
                }
                Action::Echo(id, mark) => {
                    self.imports.entry(id).and_modify(|import| import.echoed = mark);
                    self.pull(id, net);
                }
                Action::Close(id) => drop((self.exports.remove(&id), self.imports.remove(&id))),
                Action::Propose(change) => self.tell_sentinel(Message::Propose(change), net),
                Action::Thaw => {}
                Action::Drop(slots) => keys_in(&slots).for_each(|key| self.write_unasked(key, 0, net)),
            }
        }
    }

    fn pull(&self, id: MigrationId, net: &mut Network) {
        if let Some(&Import { source, applied, echoed }) = self.imports.get(&id) {
            net.send(self.host(), source, Message::Pull { id, from: applied, echoed });
        }
    }

    /// A write that no client waits for.
    pub fn write_unasked(&mut self, key: usize, version: Version, net: &mut Network) {
        self.append(&data::encode(key, version));
        self.frontier.wrote(Some(slot_of(key)), self.backlog.end());
        self.step(shard::Event::Wrote(self.backlog.end()), net);
        self.feed_replicas(net);
    }
}
