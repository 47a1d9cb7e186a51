use picket_keyspace::{Element, Field, Hash, Key, Members};
use rand::Rng;

use crate::{Db, Error};

/// A hash without its expired fields, which stay stored until the master's expiry cycle removes them.
#[derive(Clone, Copy)]
pub(crate) struct Live<'a> {
    pub hash: &'a Hash,
    pub now_ms: u64,
}

impl<'a> Live<'a> {
    #[inline]
    pub fn read(db: &'a mut Db, key: Key<'_>) -> Result<Option<Self>, Error> {
        let now_ms = db.expiry_clock_ms();
        Ok(db.get::<Hash>(key)?.map(|hash| Self { hash, now_ms }))
    }

    #[inline]
    pub fn get(self, name: &[u8]) -> Option<Field<'a>> {
        self.hash.get(name).filter(|field| field.is_live(self.now_ms))
    }
}

impl Members for Live<'_> {
    type Member<'a>
        = Field<'a>
    where
        Self: 'a;

    fn name<'a>(field: Self::Member<'a>) -> Element<'a>
    where
        Self: 'a,
    {
        field.name
    }

    fn len(&self) -> usize {
        self.hash.len() - self.hash.expired_count(self.now_ms)
    }

    fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        self.hash.iter().filter(|field| field.is_live(self.now_ms))
    }

    fn random(&self, rng: &mut impl Rng) -> Option<Field<'_>> {
        if self.is_empty() {
            return None;
        }
        std::iter::from_fn(|| self.hash.random(rng)).find(|field| field.is_live(self.now_ms))
    }

    fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Field<'a>)) -> u64 {
        self.hash.scan(cursor, |field| {
            if field.is_live(self.now_ms) {
                visit(field);
            }
        })
    }
}
