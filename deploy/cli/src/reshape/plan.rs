//! Which slots should move where, so that shards carry equal loads.

use std::collections::BTreeMap;

use picket_control::ShardId;
use picket_control::topology::SlotSet;

pub struct Holder {
    pub shard: ShardId,
    pub slots: SlotSet,
    /// One that does not stay gives up everything.
    pub stays: bool,
}

#[derive(Debug, PartialEq)]
pub struct Move {
    pub from: ShardId,
    pub to: ShardId,
    pub slots: SlotSet,
}

/// Slots leave from the top of each shard, which keeps ranges few. At least one holder must stay.
pub fn plan(holders: &[Holder], weight: impl Fn(u16) -> u64) -> Vec<Move> {
    let load = |holder: &Holder| holder.slots.iter().map(&weight).sum::<u64>();
    let mut staying: Vec<&Holder> = holders.iter().filter(|holder| holder.stays).collect();
    // What does not divide evenly stays with the fullest, so that a balanced cluster moves nothing.
    staying.sort_by_cached_key(|holder| std::cmp::Reverse(load(holder)));
    let (total, count) = (holders.iter().map(load).sum::<u64>(), staying.len() as u64);
    let goal = |rank: usize| total / count + u64::from((rank as u64) < total % count);
    let mut excess: BTreeMap<ShardId, i64> = staying
        .iter()
        .enumerate()
        .map(|(rank, holder)| (holder.shard, load(holder) as i64 - goal(rank) as i64))
        .collect();

    let mut moves: BTreeMap<(ShardId, ShardId), SlotSet> = BTreeMap::new();
    for holder in holders {
        for slot in holder.slots.iter().collect::<Vec<_>>().into_iter().rev() {
            let weight = weight(slot) as i64;
            let with_room = excess.iter().find(|(_, excess)| weight < -2 * **excess);
            let to = match excess.get(&holder.shard) {
                None => with_room.or(excess.iter().min_by_key(|(_, excess)| **excess)),
                Some(own) => with_room.filter(|_| weight < 2 * own),
            };
            let Some((&to, _)) = to else { continue };
            excess.entry(holder.shard).and_modify(|excess| *excess -= weight);
            excess.entry(to).and_modify(|excess| *excess += weight);
            let slots = moves.entry((holder.shard, to)).or_default();
            *slots = slots.union(&SlotSet::single(slot));
        }
    }
    moves.into_iter().map(|((from, to), slots)| Move { from, to, slots }).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holders(filled: usize, staying: usize) -> Vec<Holder> {
        let holder = |index: usize| Holder {
            shard: ShardId::from_name(&index.to_string()).unwrap(),
            slots: if index < filled { SlotSet::share(index, filled) } else { SlotSet::default() },
            stays: index < staying,
        };
        (0..filled.max(staying)).map(holder).collect()
    }

    fn after(mut holders: Vec<Holder>, weight: fn(u16) -> u64) -> Vec<u64> {
        for Move { from, to, slots } in plan(&holders, weight) {
            for holder in &mut holders {
                holder.slots = match holder.shard {
                    shard if shard == from => holder.slots.difference(&slots),
                    shard if shard == to => holder.slots.union(&slots),
                    _ => continue,
                };
            }
        }
        holders.iter().map(|holder| holder.slots.iter().map(weight).sum()).collect()
    }

    #[test]
    fn growing_and_shrinking_end_even() {
        assert_eq!(after(holders(3, 5), |_| 1), [3277, 3277, 3277, 3277, 3276]);
        assert_eq!(after(holders(5, 2), |_| 1), [8192, 8192, 0, 0, 0]);
        assert_eq!(plan(&holders(3, 3), |_| 1), []);
    }

    #[test]
    fn weights_count_and_a_huge_slot_stays_put() {
        assert_eq!(after(holders(2, 2), |slot| if slot < 8192 { 3 } else { 1 }), [16384, 16384]);
        assert_eq!(after(holders(2, 2), |slot| if slot == 0 { 1 << 30 } else { 1 }), [1 << 30, 16383]);
    }
}
