//! Which of a command's arguments are keys.

use picket_proto::number::parse_u64;
use smallvec::SmallVec;

use super::{KeyFlag, KeyFlags, Spec};
use crate::Args;

/// The index of each key, with what the command does to it.
pub type KeyPositions = SmallVec<[(usize, KeyFlags); 8]>;

/// Gets arguments of the right arity, but otherwise unchecked. Finds nothing in ones that make no sense.
pub type KeyFinder = fn(Args<'_>, &mut KeyPositions);

/// One run of keys: a key specification, in `COMMAND`'s terms.
#[derive(Clone, Copy, Debug)]
pub struct Keys {
    pub begin: Begin,
    pub find: Find,
    pub flags: KeyFlags,
}

#[derive(Clone, Copy, Debug)]
pub enum Begin {
    Index(usize),
    /// After this word, sought from an index on or, if that is negative, backwards from the end.
    Keyword(&'static str, i32),
    Unknown,
}

#[derive(Clone, Copy, Debug)]
pub enum Find {
    /// `last` counts from the first key or, if negative, from the end. A `limit` of 2 takes half.
    Range {
        last: i32,
        step: usize,
        limit: usize,
    },
    /// The number of keys comes first, and they follow it `step` apart.
    Counted {
        step: usize,
    },
    Unknown,
}

impl Keys {
    const ONE: Find = Find::Range { last: 0, step: 1, limit: 0 };

    /// The one key at `index`.
    pub const fn at(index: usize, flags: &[KeyFlag]) -> Self {
        Self { begin: Begin::Index(index), find: Self::ONE, flags: KeyFlags::of(flags) }
    }

    /// Every argument from `index` on.
    pub const fn from(index: usize, flags: &[KeyFlag]) -> Self {
        Self::at(index, flags).until(-1)
    }

    /// As many keys as the argument at `index` says, right after it.
    pub const fn counted(index: usize, flags: &[KeyFlag]) -> Self {
        Self { find: Find::Counted { step: 1 }, ..Self::at(index, flags) }
    }

    /// The one key after `word`, which is sought from `start` on.
    pub const fn after(word: &'static str, start: i32, flags: &[KeyFlag]) -> Self {
        Self { begin: Begin::Keyword(word, start), ..Self::at(0, flags) }
    }

    /// Keys that only the row's finder can locate.
    pub const fn unknown(flags: &[KeyFlag]) -> Self {
        Self { begin: Begin::Unknown, find: Find::Unknown, flags: KeyFlags::of(flags) }
    }

    /// Up to `last`: -1 is the last argument, -2 the one before it, and 1 the second key.
    pub const fn until(self, last: i32) -> Self {
        Self { find: Find::Range { last, step: 1, limit: 0 }, ..self }
    }

    /// Only every `step`th argument is a key.
    pub const fn step(mut self, every: usize) -> Self {
        if let Find::Range { step, .. } | Find::Counted { step } = &mut self.find {
            *step = every;
        }
        self
    }

    /// The first half of the remaining arguments, as in `XREAD`.
    pub const fn first_half(self) -> Self {
        Self { find: Find::Range { last: -1, step: 1, limit: 2 }, ..self }
    }

    /// `None` if the arguments do not fit this specification.
    fn locate(&self, args: Args<'_>, found: &mut KeyPositions) -> Option<()> {
        let first = match self.begin {
            Begin::Index(index) => index,
            Begin::Keyword(word, start) => {
                let is_word = |index: &usize| args.is(*index, word);
                let position = match usize::try_from(start) {
                    Ok(start) => (start..args.len() - 1).find(is_word),
                    Err(_) => (1..=args.len().saturating_add_signed(start as isize)).rev().find(is_word),
                };
                let Some(position) = position else { return Some(()) };
                position + 1
            }
            Begin::Unknown => return Some(()),
        };
        let (first, end, step) = match self.find {
            Find::Range { last: last @ 0.., step, .. } => (first, first + last as usize + 1, step),
            Find::Range { last, step, limit } => {
                let available = args.len().checked_sub(first)? / limit.max(1);
                (first, (first + available).checked_add_signed(last as isize + 1)?, step)
            }
            Find::Counted { step } => {
                let count = usize::try_from(parse_u64(args.get(first)?)?).ok()?;
                (first + 1, count.checked_mul(step)?.checked_add(first + 1)?, step)
            }
            Find::Unknown => return Some(()),
        };
        (end <= args.len()).then(|| found.extend((first..end).step_by(step).map(|index| (index, self.flags))))
    }
}

impl Spec {
    /// The keys among `args`; none if the arguments are malformed, which the handler then reports.
    pub fn key_positions(&self, args: Args<'_>) -> KeyPositions {
        let mut found = KeyPositions::new();
        match self.find_keys {
            Some(finder) => finder(args, &mut found),
            None if self.keys.iter().all(|keys| keys.locate(args, &mut found).is_some()) => {}
            None => found.clear(),
        }
        found
    }

    /// The first key, last key and step that old clients route by, and whether those miss some keys.
    pub fn legacy_key_range(&self) -> ((usize, i32, usize), bool) {
        let (mut range, mut movable) = ((0, 0, 0), false);
        for keys in self.keys {
            let (Begin::Index(first), Find::Range { last, step, .. }) = (keys.begin, keys.find) else {
                movable = true;
                continue;
            };
            let last = if last < 0 { last } else { first as i32 + last };
            match range {
                (0, ..) => range = (first, last, step),
                (start, end, 1) if step == 1 && end + 1 == first as i32 => range = (start, last, 1),
                _ => movable = true,
            }
            movable |= keys.flags.has(KeyFlag::Incomplete);
        }
        (range, movable)
    }
}

#[cfg(test)]
mod tests {
    use picket_keyspace::Layout;

    use super::*;
    use crate::{Command, OwnedArgs};

    fn positions(keys: &'static [Keys], line: &str) -> Vec<usize> {
        let args = OwnedArgs::from_iter(line.split(' '));
        let spec = Command::new("test", -1, ()).keys(keys).spec;
        spec.key_positions(args.args(Layout::Single)).iter().map(|(index, _)| *index).collect()
    }

    #[test]
    fn each_kind_of_specification_finds_its_keys() {
        assert_eq!(positions(const { &[Keys::from(1, &[]).step(2)] }, "mset a 1 b 2"), [1, 3]);
        assert_eq!(positions(const { &[Keys::at(1, &[]).until(-2)] }, "blpop a b 0"), [1, 2]);
        assert_eq!(
            positions(const { &[Keys::after("STREAMS", 1, &[]).first_half()] }, "x streams a b 0 0"),
            [2, 3]
        );
        assert_eq!(positions(const { &[Keys::at(1, &[]), Keys::counted(2, &[])] }, "z d 2 a b x"), [1, 3, 4]);
    }

    #[test]
    fn a_lying_count_finds_nothing() {
        for line in ["eval s 3 a", "eval s -1 a", "eval s 18446744073709551615 a", "eval s"] {
            assert!(positions(const { &[Keys::counted(2, &[])] }, line).is_empty(), "{line}");
        }
    }
}
