//! One field or member in one allocation, behind a thin pointer.
#![allow(unsafe_code)]

use std::cmp::Ordering;
use std::ops::Range;
use std::ptr::NonNull;
use std::slice;

use super::Fields;

const STAMPED: u8 = 0x80;
/// In place of the name's length: both lengths follow, as words.
const LONG: u8 = 0x7f;
const WORD: usize = size_of::<usize>();
const STAMP: usize = size_of::<u64>();

/// Where the parts of a record lie: two header bytes, long lengths if any, the stamp if any, name, value.
#[derive(PartialEq)]
struct Shape {
    stamped: bool,
    name: Range<usize>,
    size: usize,
}

impl Shape {
    #[inline]
    fn new(stamped: bool, name_len: usize, value_len: usize) -> Self {
        let lengths = if Self::is_long(name_len, value_len) { 2 * WORD } else { 0 };
        let start = 2 + lengths + if stamped { STAMP } else { 0 };
        Self { stamped, name: start..start + name_len, size: start + name_len + value_len }
    }

    #[inline]
    fn of(fields: Fields<'_>) -> Self {
        Self::new(fields.stamp.is_some(), fields.name.len(), fields.value.len())
    }

    #[inline]
    fn is_long(name_len: usize, value_len: usize) -> bool {
        name_len >= usize::from(LONG) || value_len > usize::from(u8::MAX)
    }
}

/// Invariant: the pointer is an owned `Box<[u8]>` whose header gives its shape, and so its length.
pub(super) struct Record(NonNull<u8>);

// SAFETY: a record owns its bytes like the box that it was, and changes them only through `&mut self`.
unsafe impl Send for Record {}
// SAFETY: as above.
unsafe impl Sync for Record {}

impl Record {
    #[inline]
    pub fn new(fields: Fields<'_>) -> Self {
        let Fields { name, value, stamp } = fields;
        let flag = if stamp.is_some() { STAMPED } else { 0 };
        let mut bytes = Vec::with_capacity(Shape::of(fields).size);
        if Shape::is_long(name.len(), value.len()) {
            bytes.extend_from_slice(&[flag | LONG, 0]);
            bytes.extend_from_slice(&name.len().to_ne_bytes());
            bytes.extend_from_slice(&value.len().to_ne_bytes());
        } else {
            bytes.extend_from_slice(&[flag | name.len() as u8, value.len() as u8]);
        }
        if let Some(stamp) = stamp {
            bytes.extend_from_slice(&stamp.to_ne_bytes());
        }
        bytes.extend_from_slice(name);
        bytes.extend_from_slice(value);
        Self(NonNull::from(Box::leak(bytes.into_boxed_slice())).cast())
    }

    #[inline]
    pub fn fields(&self) -> Fields<'_> {
        // SAFETY: the record lives, unchanged, for as long as it is borrowed.
        unsafe { read(self.0) }
    }

    #[inline]
    pub fn name(&self) -> &[u8] {
        self.fields().name
    }

    #[inline]
    pub fn address(&self) -> *const u8 {
        self.0.as_ptr()
    }

    #[inline]
    pub fn size(&self) -> usize {
        Shape::of(self.fields()).size
    }

    /// Takes the value and stamp of `fields`, whose name is this record's. The record may move.
    #[inline]
    pub fn assign(&mut self, fields: Fields<'_>) {
        let shape = Shape::of(self.fields());
        if shape != Shape::of(fields) {
            *self = Self::new(fields);
            return;
        }
        // SAFETY: the allocation is `size` long and exclusively borrowed. The header is left alone.
        let bytes = unsafe { slice::from_raw_parts_mut(self.0.as_ptr(), shape.size) };
        if let Some(stamp) = fields.stamp {
            bytes[shape.name.start - STAMP..shape.name.start].copy_from_slice(&stamp.to_ne_bytes());
        }
        bytes[shape.name.end..].copy_from_slice(fields.value);
    }

    /// # Safety
    /// Neither the link nor a copy of it may be used once this record has been assigned to or dropped.
    #[inline]
    pub unsafe fn link(&self) -> Link {
        Link(self.0)
    }
}

/// # Safety
/// `start` must point to a record that lives unchanged for `'a`.
#[inline]
unsafe fn read<'a>(start: NonNull<u8>) -> Fields<'a> {
    // SAFETY: by the invariant, every read lies within the allocation that the header describes.
    unsafe {
        let [first, second] = start.cast::<[u8; 2]>().read();
        let [name_len, value_len] = match first & !STAMPED {
            LONG => start.add(2).cast::<[usize; 2]>().read_unaligned(),
            name_len => [name_len.into(), second.into()],
        };
        let shape = Shape::new(first & STAMPED != 0, name_len, value_len);
        let name = start.add(shape.name.start);
        Fields {
            name: slice::from_raw_parts(name.as_ptr(), name_len),
            value: slice::from_raw_parts(name.add(name_len).as_ptr(), value_len),
            stamp: shape.stamped.then(|| name.sub(STAMP).cast::<u64>().read_unaligned()),
        }
    }
}

impl Drop for Record {
    fn drop(&mut self) {
        // SAFETY: this is the box that `new` leaked, with its length.
        drop(unsafe { Box::from_raw(std::ptr::slice_from_raw_parts_mut(self.0.as_ptr(), self.size())) });
    }
}

/// Points at a record that something else owns. Links are ordered by their records' names.
#[derive(Clone, Copy)]
pub(super) struct Link(NonNull<u8>);

// SAFETY: a link only reads, and the contract of `Record::link` keeps the record still meanwhile.
unsafe impl Send for Link {}
// SAFETY: as above.
unsafe impl Sync for Link {}

impl Link {
    #[inline]
    pub fn fields(&self) -> Fields<'_> {
        // SAFETY: the contract of `Record::link`.
        unsafe { read(self.0) }
    }
}

impl Ord for Link {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        self.fields().name.cmp(other.fields().name)
    }
}

impl PartialOrd for Link {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Link {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Link {}
