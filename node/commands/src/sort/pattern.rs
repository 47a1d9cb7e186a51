use picket_keyspace::{Element, Layout, ValueRef};

use crate::Db;
use crate::hash::Live;

/// Names something to read for each element: `weight_*`, `user_*->age`, or `#` for the element itself.
#[derive(Clone, Copy)]
pub(super) enum Pattern<'a> {
    Element,
    /// It has no `*`, so it names nothing.
    Constant,
    Key {
        prefix: &'a [u8],
        suffix: &'a [u8],
        field: Option<&'a [u8]>,
    },
}

impl<'a> Pattern<'a> {
    pub fn new(text: &'a [u8]) -> Self {
        let Some(star) = text.iter().position(|&byte| byte == b'*') else {
            return if text == b"#" { Self::Element } else { Self::Constant };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match rest.windows(2).position(|pair| pair == b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Self::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Self::Key { prefix, suffix: rest, field: None },
        }
    }

    /// Whether every key that the pattern can name is in `slot`: its hash tag must come before the `*`.
    pub fn stays_in(self, db: &Db, slot: u16) -> bool {
        let (Self::Key { prefix, .. }, Layout::PerSlot) = (self, db.layout()) else { return true };
        let mut from_brace = prefix.iter().skip_while(|&&byte| byte != b'{');
        from_brace.position(|&byte| byte == b'}').is_some_and(|close| close > 1)
            && db.key(prefix).slot() == slot
    }

    /// `name` is scratch space.
    pub fn read<'d>(self, db: &'d Db, element: Element<'d>, name: &mut Vec<u8>) -> Option<Element<'d>> {
        let Self::Key { prefix, suffix, field } = self else {
            return matches!(self, Self::Element).then_some(element);
        };
        name.clear();
        [prefix, &element, suffix].iter().for_each(|part| name.extend_from_slice(part));
        match (db.peek(db.key(name))?.value(), field) {
            (ValueRef::String(value), None) => Some(value.into()),
            (ValueRef::Hash(hash), Some(field)) => {
                Some(Live { hash, now_ms: db.expiry_clock_ms() }.get(field)?.value)
            }
            _ => None,
        }
    }
}
