//! Hashes: packed pairs while small and free of deadlines, then records stamped with their deadlines.

#[cfg(test)]
mod tests;

use rand::Rng;

use crate::packed::{Either, Element, Item, Limits, Pair, Storage};
use crate::records::{Collection, Fields, Members, delegate_to_collection};
use crate::{Capture, Outline, ValueType};

/// A hash. It has no clock: a field stays, past its deadline, until it is removed.
#[derive(Clone, Default)]
pub struct Hash(pub(crate) Collection);

#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    pub name: Element<'a>,
    pub value: Element<'a>,
    /// In Unix milliseconds. The field lives through this millisecond.
    pub deadline: Option<u64>,
}

impl Field<'_> {
    #[inline]
    pub fn is_live(&self, now_ms: u64) -> bool {
        self.deadline.is_none_or(|deadline| deadline >= now_ms)
    }
}

impl<'a> From<Pair<'a>> for Field<'a> {
    #[inline]
    fn from(pair: Pair<'a>) -> Self {
        Self { name: pair.name.into(), value: pair.value.into(), deadline: None }
    }
}

impl<'a> From<Fields<'a>> for Field<'a> {
    #[inline]
    fn from(fields: Fields<'a>) -> Self {
        Self { name: fields.name.into(), value: fields.value.into(), deadline: fields.stamp }
    }
}

impl Hash {
    #[inline]
    pub fn get(&self, name: &[u8]) -> Option<Field<'_>> {
        match &self.0 {
            Collection::Packed(buffer) => buffer.find_pair(name).map(Field::from),
            Collection::Large(records) => records.get(name).map(Field::from),
        }
    }

    /// Sets a field's value and deadline, and tells whether the field is new.
    #[inline]
    pub fn insert(&mut self, name: &[u8], value: &[u8], deadline: Option<u64>, limits: &Limits) -> bool {
        if let Collection::Packed(buffer) = &mut self.0
            && deadline.is_none()
            && name.len().max(value.len()) <= limits.hash_max_listpack_value
            && buffer.has_room_for(name.len() + value.len())
        {
            let old = buffer.find_pair(name).map(|pair| pair.span);
            let is_new = old.is_none();
            let count = buffer.count() + usize::from(is_new);
            if count <= limits.hash_max_listpack_entries {
                buffer.replace(old.unwrap_or(buffer.end()), &[Item::new(name), Item::new(value)], count);
                return is_new;
            }
        }
        let records = self.0.enlarge(|buffer, records| {
            for Field { name, value, .. } in buffer.pairs().map(Field::from) {
                records.put(Fields { name: &name, value: &value, stamp: None });
            }
        });
        records.put(Fields { name, value, stamp: deadline }).is_none()
    }

    /// Changes the deadline of a field, if it exists.
    pub fn set_deadline(&mut self, name: &[u8], deadline: Option<u64>, limits: &Limits) {
        if let Some(value) = self.get(name).map(|field| field.value.to_vec()) {
            self.insert(name, &value, deadline, limits);
        }
    }

    pub fn remove(&mut self, name: &[u8]) -> bool {
        match &mut self.0 {
            Collection::Packed(buffer) => buffer.remove_pair(name),
            Collection::Large(records) => records.remove(name),
        }
    }

    /// How many fields are past their deadlines, in logarithmic time.
    #[inline]
    pub fn expired_count(&self, now_ms: u64) -> usize {
        self.0.records().map_or(0, |records| records.count_by_stamp(|deadline| deadline < now_ms))
    }

    /// The names of the fields that are past their deadlines, longest overdue first.
    pub fn expired(&self, now_ms: u64) -> impl Iterator<Item = &[u8]> {
        let ranks = 0..self.expired_count(now_ms);
        self.0.records().map(|records| records.ranked(ranks)).into_iter().flatten().map(|(_, name)| name)
    }
}

impl Members for Hash {
    type Member<'a> = Field<'a>;

    #[inline]
    fn name<'a>(field: Self::Member<'a>) -> Element<'a>
    where
        Self: 'a,
    {
        field.name
    }

    #[inline]
    fn len(&self) -> usize {
        self.0.len()
    }

    fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        match &self.0 {
            Collection::Packed(buffer) => Either::Small(buffer.pairs().map(Field::from)),
            Collection::Large(records) => Either::Large(records.iter().map(Field::from)),
        }
    }

    fn random(&self, rng: &mut impl Rng) -> Option<Field<'_>> {
        match &self.0 {
            Collection::Packed(buffer) => buffer.pairs().nth(buffer.random_index(rng)?).map(Field::from),
            Collection::Large(records) => records.random(rng).map(Field::from),
        }
    }

    fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Field<'a>)) -> u64 {
        match &self.0 {
            Collection::Packed(_) => self.iter().for_each(visit),
            Collection::Large(records) => return records.scan(cursor, |fields| visit(fields.into())),
        }
        0
    }
}

impl ValueType for Hash {
    delegate_to_collection!();

    fn type_name(&self) -> &'static str {
        "hash"
    }

    fn encoding(&self) -> &'static str {
        self.0.records().map_or("listpack", |_| "hashtable")
    }

    fn capture(&mut self) -> Capture {
        self.0.capture(Outline::Hash { len: self.len(), next_deadline: self.next_deadline() })
    }

    #[inline]
    fn next_deadline(&self) -> Option<u64> {
        self.0.records()?.least_stamp()
    }
}
