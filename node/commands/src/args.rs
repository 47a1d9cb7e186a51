//! A command's arguments, borrowed from the buffer that they were read into.

use std::ops::{Index, RangeInclusive};

use picket_keyspace::{Key, Layout};
use picket_proto::number::{parse_f64, parse_i64};
use picket_proto::resp::Span;
use picket_proto::slot::Slot;

use crate::Error;

/// The command's name is argument 0. The dispatcher has checked the row's arity.
#[derive(Clone, Copy)]
pub struct Args<'a> {
    bytes: &'a [u8],
    spans: &'a [Span],
    layout: Layout,
    hashed: HashedKey,
}

/// A key's slot and hash, worked out on an I/O thread. Index 0 stands for none.
#[derive(Clone, Copy, Debug, Default)]
pub struct HashedKey {
    pub hash: u64,
    pub index: u32,
    pub slot: Slot,
}

impl<'a> Args<'a> {
    #[inline]
    pub fn new(bytes: &'a [u8], spans: &'a [Span], layout: Layout) -> Self {
        Self { bytes, spans, layout, hashed: HashedKey::default() }
    }

    #[inline]
    pub fn with_hashed_key(self, hashed: HashedKey) -> Self {
        Self { hashed, ..self }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    pub fn is_empty(&self) -> bool {
        self.spans.is_empty()
    }

    pub fn layout(&self) -> Layout {
        self.layout
    }

    /// Like `&args[index]`, but borrowed from the buffer rather than from `args`.
    #[inline]
    pub fn at(&self, index: usize) -> &'a [u8] {
        self.spans[index].of(self.bytes)
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&'a [u8]> {
        self.spans.get(index).map(|span| span.of(self.bytes))
    }

    #[inline(always)]
    pub fn key(&self, index: usize) -> Key<'a> {
        if index == self.hashed.index as usize {
            Key::from_parts(self.at(index), self.hashed.slot, self.hashed.hash)
        } else {
            Key::new(self.at(index), self.layout)
        }
    }

    /// Whether there is an argument at `index` and it is `word`, in any letter case.
    #[inline]
    pub fn is(&self, index: usize, word: &str) -> bool {
        self.get(index).is_some_and(|arg| arg.eq_ignore_ascii_case(word.as_bytes()))
    }

    #[inline]
    pub fn integer(&self, index: usize) -> Result<i64, Error> {
        parse_i64(self.at(index)).ok_or(Error::NOT_INTEGER)
    }

    pub fn integer_in(&self, index: usize, range: RangeInclusive<i64>) -> Result<i64, Error> {
        let value = self.integer(index)?;
        if range.contains(&value) {
            return Ok(value);
        }
        let (min, max) = range.into_inner();
        Err(format!("ERR value is out of range, value must between {min} and {max}").into())
    }

    /// A count of zero or more.
    pub fn count(&self, index: usize) -> Result<usize, Error> {
        parse_i64(self.at(index)).and_then(|count| usize::try_from(count).ok()).ok_or(Error::NOT_POSITIVE)
    }

    #[inline]
    pub fn float(&self, index: usize) -> Result<f64, Error> {
        parse_f64(self.at(index)).ok_or(Error::NOT_FLOAT)
    }

    /// A blocking command's timeout, given in seconds, as milliseconds. `None` is for ever.
    pub fn timeout_seconds(&self, index: usize) -> Result<Option<u64>, Error> {
        let seconds =
            self.float(index).map_err(|_| Error::new("ERR timeout is not a float or out of range"))?;
        checked_timeout((seconds * 1000.0).ceil() as i64)
    }

    /// A blocking command's timeout, given in milliseconds. `None` is for ever.
    pub fn timeout_millis(&self, index: usize) -> Result<Option<u64>, Error> {
        let error = Error::new("ERR timeout is not an integer or out of range");
        checked_timeout(parse_i64(self.at(index)).ok_or(error)?)
    }

    pub fn iter(&self) -> Rest<'a> {
        self.rest(0)
    }

    /// The arguments from `index` on, as an iterator that can also read options.
    #[inline]
    pub fn rest(&self, index: usize) -> Rest<'a> {
        Rest { args: *self, next: index.min(self.len()) }
    }

    /// Every argument from `index` on, as a key.
    pub fn keys(&self, index: usize) -> impl ExactSizeIterator<Item = Key<'a>> + Clone + use<'a> {
        let args = *self;
        (index..args.len()).map(move |index| args.key(index))
    }

    /// The arguments from `index` on, two at a time. An odd one out is left.
    pub fn pairs(
        &self,
        index: usize,
    ) -> impl ExactSizeIterator<Item = (&'a [u8], &'a [u8])> + Clone + use<'a> {
        let bytes = self.bytes;
        let spans = self.spans.get(index..).unwrap_or_default();
        spans.chunks_exact(2).map(move |pair| (pair[0].of(bytes), pair[1].of(bytes)))
    }

    /// About the size of the request, without adding its arguments up.
    #[inline]
    pub fn extent(&self) -> usize {
        self.spans.last().map_or(0, |span| span.end as usize)
    }

    pub fn to_owned(&self) -> OwnedArgs {
        OwnedArgs::from_iter(self.iter())
    }
}

/// Leaves room to add the current time without overflow.
const MAX_TIMEOUT_MS: i64 = i64::MAX - (1 << 43);

fn checked_timeout(millis: i64) -> Result<Option<u64>, Error> {
    match millis {
        ..0 => Err(Error::new("ERR timeout is negative")),
        0 => Ok(None),
        1..=MAX_TIMEOUT_MS => Ok(Some(millis as u64)),
        _ => Err(Error::new("ERR timeout is out of range")),
    }
}

impl Index<usize> for Args<'_> {
    type Output = [u8];

    #[inline]
    fn index(&self, index: usize) -> &[u8] {
        self.at(index)
    }
}

/// The arguments not read yet. A value that is missing is a syntax error.
#[derive(Clone)]
pub struct Rest<'a> {
    args: Args<'a>,
    next: usize,
}

impl<'a> Rest<'a> {
    /// The index of the next argument.
    pub fn position(&self) -> usize {
        self.next
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn peek(&self) -> Option<&'a [u8]> {
        self.args.get(self.next)
    }

    /// Takes the next argument if it is `word`.
    pub fn flag(&mut self, word: &str) -> bool {
        self.option(word, 0)
    }

    /// Takes the next argument if it is `word` and at least `values` more follow it.
    pub fn option(&mut self, word: &str, values: usize) -> bool {
        let found = self.len() > values && self.args.is(self.next, word);
        self.next += usize::from(found);
        found
    }

    /// Takes the next argument if it is one of the words, and gives that word's value.
    pub fn choice<T: Copy>(&mut self, choices: &[(&str, T)]) -> Option<T> {
        choices.iter().find(|(word, _)| self.flag(word)).map(|(_, value)| *value)
    }

    pub fn value(&mut self) -> Result<&'a [u8], Error> {
        self.next().ok_or(Error::SYNTAX)
    }

    /// Takes the next argument and gives its index, for any of [`Args`]' readers.
    pub fn index(&mut self) -> Result<usize, Error> {
        self.value().map(|_| self.next - 1)
    }

    pub fn key(&mut self) -> Result<Key<'a>, Error> {
        self.index().map(|index| self.args.key(index))
    }

    pub fn integer(&mut self) -> Result<i64, Error> {
        self.index().and_then(|index| self.args.integer(index))
    }

    pub fn float(&mut self) -> Result<f64, Error> {
        self.index().and_then(|index| self.args.float(index))
    }

    /// A syntax error unless every argument has been read.
    pub fn finish(&self) -> Result<(), Error> {
        if self.is_empty() { Ok(()) } else { Err(Error::SYNTAX) }
    }
}

impl<'a> Iterator for Rest<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        self.peek().inspect(|_| self.next += 1)
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        let left = self.args.len() - self.next;
        (left, Some(left))
    }
}

impl ExactSizeIterator for Rest<'_> {}

/// Arguments that outlive the read buffer: those of a queued or blocked command, or of a script's call.
#[derive(Clone, Debug, Default)]
pub struct OwnedArgs {
    bytes: Vec<u8>,
    spans: Vec<Span>,
}

impl OwnedArgs {
    /// The caller keeps the total under 4 GiB, as the request parser does.
    pub fn push(&mut self, arg: impl AsRef<[u8]>) {
        let start = self.bytes.len() as u32;
        self.bytes.extend_from_slice(arg.as_ref());
        self.spans.push(Span { start, end: self.bytes.len() as u32 });
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.spans.clear();
    }

    pub fn args(&self, layout: Layout) -> Args<'_> {
        Args::new(&self.bytes, &self.spans, layout)
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>()
    }
}

impl<T: AsRef<[u8]>> FromIterator<T> for OwnedArgs {
    fn from_iter<I: IntoIterator<Item = T>>(args: I) -> Self {
        let mut owned = Self::default();
        args.into_iter().for_each(|arg| owned.push(arg));
        owned
    }
}
