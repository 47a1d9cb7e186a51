//! Sets: sorted integers, then packed items, then records. The buffer's mark says that it holds items.

mod integers;
#[cfg(test)]
mod tests;

use rand::Rng;

use crate::packed::{Buffer, Either, Element, Item, Limits, Storage};
use crate::records::{Collection, Fields, Members, delegate_to_collection};
use crate::{Capture, Outline, ValueType};

#[derive(Clone, Default)]
pub struct Set(pub(crate) Collection);

fn packed_members(buffer: &Buffer) -> impl Iterator<Item = Item<'_>> {
    if buffer.is_marked() {
        Either::Large(buffer.items().map(|(item, _)| item))
    } else {
        Either::Small(integers::iter(buffer).map(Item::Integer))
    }
}

/// Whether `member` is new, or `None` if the set must become large to take it.
fn insert_packed(buffer: &mut Buffer, member: &[u8], limits: &Limits) -> Option<bool> {
    let (item, count) = (Item::new(member), buffer.count() + 1);
    buffer.has_room_for(member.len()).then_some(())?;
    if let (false, Item::Integer(number)) = (buffer.is_marked(), item) {
        let Err(index) = integers::search(buffer, number) else { return Some(false) };
        if count <= limits.set_max_intset_entries {
            integers::insert(buffer, index, number);
            return Some(true);
        }
        // An intset that has outgrown its limit skips the listpack, as in Redis.
        (count == 1).then_some(())?;
    }
    if packed_members(buffer).any(|stored| stored == item) {
        return Some(false);
    }
    let fits = |member: &[u8]| member.len() <= limits.set_max_listpack_value;
    (count <= limits.set_max_listpack_entries && fits(member)).then_some(())?;
    if !buffer.is_marked() {
        let items: Vec<_> = integers::iter(buffer).map(Item::Integer).collect();
        items.iter().all(|&item| fits(&Element::from(item))).then_some(())?;
        *buffer = Buffer::marked();
        buffer.replace(0..0, &items, items.len());
    }
    buffer.replace(buffer.end(), &[item], count);
    Some(true)
}

impl Set {
    #[inline]
    pub fn contains(&self, member: &[u8]) -> bool {
        match &self.0 {
            Collection::Packed(buffer) => match Item::new(member) {
                item if buffer.is_marked() => buffer.find_item(item).is_some(),
                Item::Integer(number) => integers::search(buffer, number).is_ok(),
                Item::Bytes(_) => false,
            },
            Collection::Large(records) => records.get(member).is_some(),
        }
    }

    /// Adds a member, and tells whether it is new.
    #[inline]
    pub fn insert(&mut self, member: &[u8], limits: &Limits) -> bool {
        if let Collection::Packed(buffer) = &mut self.0
            && let Some(is_new) = insert_packed(buffer, member, limits)
        {
            return is_new;
        }
        let records = self.0.enlarge(|buffer, records| {
            packed_members(buffer).for_each(|item| _ = records.put(Fields::named(&Element::from(item))));
        });
        records.put(Fields::named(member)).is_none()
    }

    pub fn remove(&mut self, member: &[u8]) -> bool {
        match &mut self.0 {
            Collection::Packed(buffer) => match Item::new(member) {
                item if buffer.is_marked() => {
                    buffer.find_item(item).map(|span| buffer.replace(span, &[], buffer.count() - 1)).is_some()
                }
                Item::Integer(number) => {
                    integers::search(buffer, number).map(|index| integers::remove(buffer, index)).is_ok()
                }
                Item::Bytes(_) => false,
            },
            Collection::Large(records) => records.remove(member),
        }
    }
}

impl Members for Set {
    type Member<'a> = Element<'a>;

    #[inline]
    fn name<'a>(member: Self::Member<'a>) -> Element<'a>
    where
        Self: 'a,
    {
        member
    }

    #[inline]
    fn len(&self) -> usize {
        self.0.len()
    }

    fn iter(&self) -> impl Iterator<Item = Element<'_>> {
        match &self.0 {
            Collection::Packed(buffer) => Either::Small(packed_members(buffer).map(Element::from)),
            Collection::Large(records) => Either::Large(records.iter().map(|fields| fields.name.into())),
        }
    }

    fn random(&self, rng: &mut impl Rng) -> Option<Element<'_>> {
        match &self.0 {
            Collection::Packed(buffer) if buffer.is_marked() => {
                buffer.items().nth(buffer.random_index(rng)?).map(|(item, _)| item.into())
            }
            Collection::Packed(buffer) => Some(integers::get(buffer, buffer.random_index(rng)?).into()),
            Collection::Large(records) => records.random(rng).map(|fields| fields.name.into()),
        }
    }

    fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
        match &self.0 {
            Collection::Packed(_) => self.iter().for_each(visit),
            Collection::Large(records) => return records.scan(cursor, |fields| visit(fields.name.into())),
        }
        0
    }
}

impl ValueType for Set {
    delegate_to_collection!();

    fn type_name(&self) -> &'static str {
        "set"
    }

    fn encoding(&self) -> &'static str {
        match &self.0 {
            Collection::Packed(buffer) if buffer.is_marked() => "listpack",
            Collection::Packed(_) => "intset",
            Collection::Large(_) => "hashtable",
        }
    }

    fn capture(&mut self) -> Capture {
        self.0.capture(Outline::Set { len: self.len() })
    }
}
