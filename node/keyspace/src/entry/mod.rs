//! A key with its value and expiry, in one allocation.
//!
//! ```text
//! header | expiry? | length of a long key? | key | a short string, or padding and a value
//! ```
//!
//! Invariant: the header describes the allocation. Its form says what the payload is, the payload is
//! initialised and owned by the entry, and [`Shape`] gives every offset and the allocation's size.
#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::cell::{Cell, UnsafeCell};
use std::mem::ManuallyDrop;
use std::ptr::NonNull;
use std::sync::Arc;
use std::{ptr, slice};

use bytes::Bytes;

use crate::table::{Item, prefetch};
use crate::value::{Kind, Stored, WithType, WithValue};
use crate::{Str, Typed, Value, ValueMut, ValueRef, hash_bytes};

const WORD: usize = 8;
const MAX_INLINE_LEN: usize = u8::MAX as usize;
/// In place of a key's length, says that the length has a word of its own.
const LONG_KEY: u16 = u16::MAX;

const FORM_MASK: u32 = 0xf;
/// The form of a large string that replies may hold too. Forms below these three are [`Kind`]s.
const BLOB: u32 = 13;
/// The form of a string that lies in the entry.
const INLINE: u32 = 14;
/// The form of a value that a snapshot holds, or has held, too.
const SHARED: u32 = 15;
const HAS_EXPIRY: u32 = 0x10;
const USAGE_SHIFT: u32 = 5;
pub(crate) const USAGE_BITS: u32 = 32 - USAGE_SHIFT;

const _: () = assert!(Kind::ALL.len() <= BLOB as usize);

#[repr(C, align(8))]
struct Header {
    /// The usage stamp, `HAS_EXPIRY` and the form.
    bits: Cell<u32>,
    /// One bit for each snapshot that must pass over this entry.
    marks: u8,
    inline_len: u8,
    key_len: u16,
}

/// A value that outlives its key for as long as a snapshot still reads it.
pub(crate) struct Shared(UnsafeCell<Value>);

// SAFETY: the value is reached only through the one keyspace that holds both the entry and the snapshot.
// An entry that leaves the keyspace is only ever dropped, which touches just the `Arc`'s count.
unsafe impl Sync for Shared {}

impl Shared {
    /// Callers hold the keyspace, so no write to the value's entry can overlap the borrow.
    pub fn value(&self) -> ValueRef<'_> {
        // SAFETY: the only writer is `Entry::value_mut`, which needs the keyspace exclusively.
        unsafe { &*self.0.get() }.as_ref()
    }
}

#[derive(Clone, Copy)]
struct Shape {
    form: u32,
    has_expiry: bool,
    key_len: usize,
    inline_len: usize,
}

impl Shape {
    #[inline]
    fn key_offset(self) -> usize {
        WORD * (1 + usize::from(self.has_expiry) + usize::from(self.key_len >= usize::from(LONG_KEY)))
    }

    #[inline]
    fn payload_offset(self) -> usize {
        let key_end = self.key_offset() + self.key_len;
        if self.form == INLINE { key_end } else { key_end.next_multiple_of(WORD) }
    }

    #[inline]
    fn payload_len(self) -> usize {
        struct SizeOf;
        impl WithType for SizeOf {
            type Output = usize;
            fn call<T: Stored>(self) -> usize {
                const { assert!(align_of::<T>() <= WORD) };
                size_of::<T>()
            }
        }
        match self.form {
            INLINE => self.inline_len,
            BLOB => size_of::<Bytes>(),
            SHARED => size_of::<Arc<Shared>>(),
            kind => Kind::ALL[kind as usize].with_type(SizeOf),
        }
    }

    #[inline]
    fn size(self) -> usize {
        (self.payload_offset() + self.payload_len()).next_multiple_of(WORD)
    }

    fn layout(self) -> Layout {
        Layout::from_size_align(self.size(), WORD).expect("a key fits in memory")
    }
}

pub struct Entry(NonNull<Header>);

// SAFETY: an entry owns its allocation, and every payload is `Send`.
unsafe impl Send for Entry {}

impl Entry {
    pub(crate) fn new(key: &[u8], value: Value, expires_at: Option<u64>) -> Self {
        struct Build<'a>(&'a [u8], Option<u64>);
        impl WithValue for Build<'_> {
            type Output = Entry;
            fn call<T: Stored>(self, value: T) -> Entry {
                let value = ManuallyDrop::new(value);
                // SAFETY: the form is the value's own, and the value is moved by not being dropped.
                unsafe { Entry::assemble(self.0, self.1, T::KIND as u32, 0, ptr::from_ref(&*value).cast()) }
            }
        }
        value.with_value(Build(key, expires_at))
    }

    pub(crate) fn string(key: &[u8], value: &[u8], expires_at: Option<u64>) -> Self {
        if value.len() > MAX_INLINE_LEN {
            return Self::new(key, Value::String(value.to_vec()), expires_at);
        }
        // SAFETY: the payload is `value.len()` plain bytes.
        unsafe { Self::assemble(key, expires_at, INLINE, value.len(), value.as_ptr()) }
    }

    pub(crate) fn of_blob(key: &[u8], blob: Bytes, expires_at: Option<u64>) -> Self {
        const { assert!(align_of::<Bytes>() <= WORD) };
        let blob = ManuallyDrop::new(blob);
        // SAFETY: the payload is a `Bytes`, which is moved by not being dropped.
        unsafe { Self::assemble(key, expires_at, BLOB, 0, ptr::from_ref(&*blob).cast()) }
    }

    /// # Safety
    /// `payload` points to what `form` and `inline_len` describe, and the caller gives up owning it.
    #[inline]
    unsafe fn assemble(
        key: &[u8],
        expires_at: Option<u64>,
        form: u32,
        inline_len: usize,
        payload: *const u8,
    ) -> Self {
        let shape = Shape { form, has_expiry: expires_at.is_some(), key_len: key.len(), inline_len };
        let header = Header {
            bits: Cell::new(form | if shape.has_expiry { HAS_EXPIRY } else { 0 }),
            marks: 0,
            inline_len: inline_len as u8,
            key_len: u16::try_from(key.len()).unwrap_or(LONG_KEY),
        };
        let layout = shape.layout();
        // SAFETY: the layout is not empty, and `shape` puts each write inside it, aligned.
        unsafe {
            let start =
                NonNull::new(alloc::alloc(layout)).unwrap_or_else(|| alloc::handle_alloc_error(layout));
            if let Some(expires_at) = expires_at {
                start.add(WORD).cast().write(expires_at);
            }
            if header.key_len == LONG_KEY {
                start.add(shape.key_offset() - WORD).cast().write(key.len());
            }
            start.cast().write(header);
            start.add(shape.key_offset()).as_ptr().copy_from_nonoverlapping(key.as_ptr(), key.len());
            start.add(shape.payload_offset()).as_ptr().copy_from_nonoverlapping(payload, shape.payload_len());
            Self(start.cast())
        }
    }

    #[inline]
    fn header(&self) -> &Header {
        // SAFETY: the allocation starts with the header.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn header_mut(&mut self) -> &mut Header {
        // SAFETY: the allocation starts with the header, and the entry owns it.
        unsafe { self.0.as_mut() }
    }

    #[inline]
    fn at<T>(&self, offset: usize) -> *mut T {
        self.0.as_ptr().wrapping_byte_add(offset).cast()
    }

    #[inline]
    fn shape(&self) -> Shape {
        let header = self.header();
        let has_expiry = header.bits.get() & HAS_EXPIRY != 0;
        let key_len = match header.key_len {
            // SAFETY: a long key's length follows the expiry.
            LONG_KEY => unsafe { *self.at(WORD * (1 + usize::from(has_expiry))) },
            len => usize::from(len),
        };
        Shape {
            form: header.bits.get() & FORM_MASK,
            has_expiry,
            key_len,
            inline_len: header.inline_len.into(),
        }
    }

    #[inline]
    pub fn key(&self) -> &[u8] {
        let shape = self.shape();
        // SAFETY: the shape gives the key's place.
        unsafe { slice::from_raw_parts(self.at(shape.key_offset()), shape.key_len) }
    }

    /// The last Unix millisecond in which the key exists.
    #[inline]
    pub fn expires_at(&self) -> Option<u64> {
        // SAFETY: the flag says that the expiry follows the header.
        (self.header().bits.get() & HAS_EXPIRY != 0).then(|| unsafe { *self.at(WORD) })
    }

    #[inline]
    pub fn is_expired(&self, now_ms: u64) -> bool {
        self.expires_at().is_some_and(|expires_at| expires_at < now_ms)
    }

    #[inline]
    pub fn value(&self) -> ValueRef<'_> {
        struct Borrow<'a>(&'a Entry, usize);
        impl<'a> WithType for Borrow<'a> {
            type Output = ValueRef<'a>;
            #[inline]
            fn call<T: Stored>(self) -> ValueRef<'a> {
                // SAFETY: the form says that the payload is a `T`.
                unsafe { &*self.0.at::<T>(self.1) }.as_value_ref()
            }
        }
        let shape = self.shape();
        let offset = shape.payload_offset();
        match shape.form {
            // SAFETY: the form says that the payload is this many bytes.
            INLINE => ValueRef::String(unsafe { slice::from_raw_parts(self.at(offset), shape.inline_len) }),
            // SAFETY: the form says that the payload is a `Bytes`.
            BLOB => ValueRef::String(unsafe { &*self.at::<Bytes>(offset) }),
            // SAFETY: the form says that the payload is this `Arc`.
            SHARED => unsafe { &*self.at::<Arc<Shared>>(offset) }.value(),
            kind => Kind::ALL[kind as usize].with_type(Borrow(self, offset)),
        }
    }

    /// The value, if it is a string that can be kept without a copy. A write leaves what was kept as it is.
    #[inline]
    pub fn blob(&self) -> Option<&Bytes> {
        let is_blob = self.header().bits.get() & FORM_MASK == BLOB;
        // SAFETY: the form says that the payload is a `Bytes`.
        is_blob.then(|| unsafe { &*self.at(self.shape().payload_offset()) })
    }

    /// The value, unless it is a string that cannot be edited where it is.
    #[inline]
    pub(crate) fn value_mut(&mut self) -> Option<ValueMut<'_>> {
        struct Borrow<'a>(&'a mut Entry, usize);
        impl<'a> WithType for Borrow<'a> {
            type Output = ValueMut<'a>;
            #[inline]
            fn call<T: Stored>(self) -> ValueMut<'a> {
                // SAFETY: the form says that the payload is a `T`, and the entry is borrowed exclusively.
                unsafe { &mut *self.0.at::<T>(self.1) }.as_value_mut()
            }
        }
        let shape = self.shape();
        let offset = shape.payload_offset();
        match shape.form {
            INLINE | BLOB => None,
            // SAFETY: the payload is this `Arc`, and snapshots read it only while the keyspace is not writing.
            SHARED => Some(unsafe { &mut *(&*self.at::<Arc<Shared>>(offset)).0.get() }.as_mut()),
            kind => Some(Kind::ALL[kind as usize].with_type(Borrow(self, offset))),
        }
    }

    /// The value if it is a `T`. A short string or a blob first moves to where it can grow.
    #[inline]
    pub(crate) fn typed_mut<T: Typed>(&mut self) -> Option<&mut T> {
        if matches!(self.shape().form, INLINE | BLOB) {
            T::view(self.value())?;
            self.make_editable();
        }
        T::view_mut(self.value_mut()?)
    }

    fn make_editable(&mut self) {
        let shape = self.shape();
        let value = match shape.form {
            BLOB => {
                // SAFETY: the form says that the payload is a `Bytes`, and the entry is borrowed exclusively.
                let blob: &mut Bytes = unsafe { &mut *self.at(shape.payload_offset()) };
                // This keeps the allocation, unless a reply still holds it.
                Value::String(std::mem::take(blob).into())
            }
            _ => self.value().to_value(),
        };
        self.succeed_with(Self::new(self.key(), value, self.expires_at()));
    }

    /// Replaces the value with a string, in place if the allocation suits it. Returns whether it did.
    #[inline]
    pub(crate) fn overwrite(&mut self, value: &[u8], expires_at: Option<u64>) -> bool {
        let old = self.shape();
        if old.has_expiry != expires_at.is_some() {
            return false;
        }
        if value.len() > MAX_INLINE_LEN {
            let suits =
                |text: &&mut Str| (value.len()..=value.len() + value.len() / 8).contains(&text.capacity());
            let Some(text) = self.value_mut().and_then(Str::view_mut).filter(suits) else { return false };
            text.clear();
            text.extend_from_slice(value);
        } else if old.form == INLINE && (Shape { inline_len: value.len(), ..old }).size() == old.size() {
            self.header_mut().inline_len = value.len() as u8;
            // SAFETY: the new shape has the same size, so the bytes fit.
            unsafe {
                self.at::<u8>(old.payload_offset()).copy_from_nonoverlapping(value.as_ptr(), value.len())
            };
        } else {
            return false;
        }
        self.set_expiry(expires_at);
        true
    }

    #[inline]
    pub(crate) fn set_expiry(&mut self, expires_at: Option<u64>) {
        match (self.expires_at(), expires_at) {
            (None, None) => {}
            // SAFETY: the entry has an expiry, and it follows the header.
            (Some(_), Some(expires_at)) => unsafe { *self.at(WORD) = expires_at },
            _ => self.reallocate(None, expires_at),
        }
    }

    /// Moves the entry to a new allocation, under another key if one is given.
    pub(crate) fn reallocate(&mut self, key: Option<&[u8]>, expires_at: Option<u64>) {
        let shape = self.shape();
        let key = key.unwrap_or(self.key());
        // SAFETY: the payload moves to the new entry, and the old one is freed without dropping it.
        unsafe {
            let moved = Self::assemble(
                key,
                expires_at,
                shape.form,
                shape.inline_len,
                self.at(shape.payload_offset()),
            );
            self.succeed_with(moved).free_without_payload();
        }
    }

    /// Lets a snapshot keep the value for as long as it needs, whatever becomes of the key.
    pub(crate) fn share(&mut self) -> Option<Arc<Shared>> {
        struct Take(*const u8);
        impl WithType for Take {
            type Output = Value;
            fn call<T: Stored>(self) -> Value {
                // SAFETY: the form says that the payload is a `T`; `share` does not drop it again.
                unsafe { self.0.cast::<T>().read() }.into_value()
            }
        }
        let shape = self.shape();
        match shape.form {
            INLINE | BLOB => None,
            // SAFETY: the form says that the payload is this `Arc`.
            SHARED => Some(Arc::clone(unsafe { &*self.at(shape.payload_offset()) })),
            kind => {
                let value = Kind::ALL[kind as usize].with_type(Take(self.at(shape.payload_offset())));
                let shared = ManuallyDrop::new(Arc::new(Shared(UnsafeCell::new(value))));
                // SAFETY: the `Arc` moves to the new entry, and the old payload has moved into the `Arc`.
                unsafe {
                    let entry = Self::assemble(
                        self.key(),
                        self.expires_at(),
                        SHARED,
                        0,
                        ptr::from_ref(&*shared).cast(),
                    );
                    self.succeed_with(entry).free_without_payload();
                }
                self.share()
            }
        }
    }

    /// Puts `successor` in this entry's place, with its usage and marks, and returns the old entry.
    pub(crate) fn succeed_with(&mut self, mut successor: Self) -> Self {
        successor.set_usage_stamp(self.usage_stamp());
        successor.set_marks(self.marks());
        std::mem::replace(self, successor)
    }

    fn free_without_payload(self) {
        let entry = ManuallyDrop::new(self);
        // SAFETY: the allocation was made with this layout, and the entry is not dropped.
        unsafe { alloc::dealloc(entry.at(0), entry.shape().layout()) };
    }

    /// The memory that the key and its value take.
    pub fn memory_usage(&self) -> usize {
        let shape = self.shape();
        shape.size() + if shape.form == INLINE { 0 } else { self.value().heap_bytes() }
    }

    /// The answer to `OBJECT ENCODING`.
    pub fn encoding(&self) -> &'static str {
        match self.value() {
            ValueRef::String(_) if self.shape().form != INLINE => "raw",
            value => value.encoding(),
        }
    }

    pub fn address(&self) -> *const u8 {
        self.at(0)
    }

    #[inline]
    pub(crate) fn usage_stamp(&self) -> u32 {
        self.header().bits.get() >> USAGE_SHIFT
    }

    /// An unchanged stamp is not written, so that reading a hot key does not dirty its cache line.
    #[inline]
    pub(crate) fn set_usage_stamp(&self, stamp: u32) {
        let bits = &self.header().bits;
        let updated = bits.get() & (FORM_MASK | HAS_EXPIRY) | stamp << USAGE_SHIFT;
        if updated != bits.get() {
            bits.set(updated);
        }
    }

    #[inline]
    pub(crate) fn marks(&self) -> u8 {
        self.header().marks
    }

    #[inline]
    pub(crate) fn set_marks(&mut self, marks: u8) {
        self.header_mut().marks = marks;
    }
}

impl Drop for Entry {
    fn drop(&mut self) {
        struct DropPayload(*mut u8);
        impl WithType for DropPayload {
            type Output = ();
            fn call<T: Stored>(self) {
                // SAFETY: the form says that the payload is a `T`, and the entry is going.
                unsafe { self.0.cast::<T>().drop_in_place() }
            }
        }
        let shape = self.shape();
        match shape.form {
            INLINE => {}
            // SAFETY: the form says that the payload is a `Bytes`.
            BLOB => unsafe { self.at::<Bytes>(shape.payload_offset()).drop_in_place() },
            // SAFETY: the form says that the payload is this `Arc`.
            SHARED => unsafe { self.at::<Arc<Shared>>(shape.payload_offset()).drop_in_place() },
            kind => Kind::ALL[kind as usize].with_type(DropPayload(self.at(shape.payload_offset()))),
        }
        Self(self.0).free_without_payload();
    }
}

impl Item for Entry {
    #[inline]
    fn hash(&self) -> u64 {
        hash_bytes(self.key())
    }

    /// A small entry often straddles two cache lines.
    #[inline]
    fn prefetch(&self) {
        prefetch(self.address());
        prefetch(self.at::<u8>(5 * WORD - 1));
    }
}

#[cfg(test)]
mod tests;
