//! What the keyspace needs from a value, and the list of value types.

mod capture;
mod extension;
mod string;

pub use capture::{Capture, Outline, Piece, Pieces};
pub use extension::{Extension, ExtensionKind};
pub use string::Str;

/// A kind of value. It is stored inside its key's entry, so it should be small: a pointer or two.
/// `Clone` makes the independent copy that `COPY` stores.
pub trait ValueType: Clone + Send + 'static {
    /// The answer to `TYPE`.
    fn type_name(&self) -> &'static str;

    /// The answer to `OBJECT ENCODING`.
    fn encoding(&self) -> &'static str;

    /// Whether a write has left nothing, so that the key is to be removed.
    fn is_vacant(&self) -> bool;

    /// The memory that the value points to.
    fn heap_bytes(&self) -> usize;

    /// Roughly how many allocations dropping the value frees. Above a few dozen, another thread does it.
    fn free_effort(&self) -> usize;

    /// Fixes the present content for a snapshot, in about constant time.
    fn capture(&mut self) -> Capture {
        Capture::Whole
    }

    /// The earliest time at which a part of the value expires. It may be too early, never too late.
    fn next_deadline(&self) -> Option<u64> {
        None
    }

    /// Reallocates a bounded number of the allocations whose address `should_move` picks, and returns
    /// the cursor to go on from: 0 starts and 0 ends.
    fn defrag(&mut self, _cursor: u64, _should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
        0
    }
}

/// A type that commands can ask a key for.
pub trait Typed: Sized {
    /// What readers get: `[u8]` for a string, else the type itself.
    type View: ?Sized;

    fn view(value: ValueRef<'_>) -> Option<&Self::View>;
    fn view_mut(value: ValueMut<'_>) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

/// Generic code over the type that a [`Kind`] stands for.
pub(crate) trait WithType {
    type Output;

    fn call<T: Stored>(self) -> Self::Output;
}

/// A type that has a variant of its own in [`Value`].
pub(crate) trait Stored: ValueType + Typed {
    const KIND: Kind;

    fn as_value_ref(&self) -> ValueRef<'_>;
    fn as_value_mut(&mut self) -> ValueMut<'_>;
}

/// Generic code over the content of a [`Value`].
pub(crate) trait WithValue {
    type Output;

    fn call<T: Stored>(self, value: T) -> Self::Output;
}

macro_rules! value_types {
    ($($variant:ident($type:ty) as $view:ty,)*) => {
        /// A value that is not in the keyspace.
        #[derive(Clone)]
        pub enum Value {
            $($variant($type),)*
        }

        #[derive(Clone, Copy)]
        pub enum ValueRef<'a> {
            $($variant(&'a $view),)*
        }

        pub enum ValueMut<'a> {
            $($variant(&'a mut $type),)*
        }

        #[derive(Clone, Copy)]
        pub(crate) enum Kind {
            $($variant,)*
        }

        impl Kind {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            #[inline]
            pub fn with_type<F: WithType>(self, function: F) -> F::Output {
                match self {
                    $(Self::$variant => function.call::<$type>(),)*
                }
            }
        }

        impl Value {
            pub fn as_ref(&self) -> ValueRef<'_> {
                match self {
                    $(Self::$variant(value) => value.as_value_ref(),)*
                }
            }

            pub fn as_mut(&mut self) -> ValueMut<'_> {
                match self {
                    $(Self::$variant(value) => value.as_value_mut(),)*
                }
            }

            pub(crate) fn with_value<F: WithValue>(self, function: F) -> F::Output {
                match self {
                    $(Self::$variant(value) => function.call(value),)*
                }
            }
        }

        impl ValueRef<'_> {
            /// An independent copy.
            pub fn to_value(self) -> Value {
                match self {
                    $(Self::$variant(value) => Value::$variant(value.to_owned()),)*
                }
            }
        }

        impl ValueMut<'_> {
            pub(crate) fn capture(self) -> Capture {
                match self {
                    $(Self::$variant(value) => ValueType::capture(value),)*
                }
            }

            pub(crate) fn defrag(self, cursor: u64, should_move: &mut dyn FnMut(*const u8) -> bool) -> u64 {
                match self {
                    $(Self::$variant(value) => ValueType::defrag(value, cursor, should_move),)*
                }
            }
        }

        value_types!(@describe [$($variant)*] type_name -> &'static str);
        value_types!(@describe [$($variant)*] encoding -> &'static str);
        value_types!(@describe [$($variant)*] is_vacant -> bool);
        value_types!(@describe [$($variant)*] heap_bytes -> usize);
        value_types!(@describe [$($variant)*] free_effort -> usize);
        value_types!(@describe [$($variant)*] next_deadline -> Option<u64>);

        $(
            impl Stored for $type {
                const KIND: Kind = Kind::$variant;

                #[inline]
                fn as_value_ref(&self) -> ValueRef<'_> {
                    ValueRef::$variant(self)
                }

                #[inline]
                fn as_value_mut(&mut self) -> ValueMut<'_> {
                    ValueMut::$variant(self)
                }
            }

            impl Typed for $type {
                type View = $view;

                #[inline]
                fn view(value: ValueRef<'_>) -> Option<&$view> {
                    if let ValueRef::$variant(value) = value { Some(value) } else { None }
                }

                #[inline]
                fn view_mut(value: ValueMut<'_>) -> Option<&mut Self> {
                    if let ValueMut::$variant(value) = value { Some(value) } else { None }
                }

                fn into_value(self) -> Value {
                    Value::$variant(self)
                }
            }
        )*
    };
    (@describe [$($variant:ident)*] $method:ident -> $output:ty) => {
        impl ValueRef<'_> {
            #[doc = concat!("See [`ValueType::", stringify!($method), "`].")]
            #[inline]
            pub fn $method(self) -> $output {
                match self {
                    $(Self::$variant(value) => Describe::$method(value),)*
                }
            }
        }
    };
}

/// The reading half of [`ValueType`], which a string's bare bytes have too.
trait Describe {
    fn type_name(&self) -> &'static str;
    fn encoding(&self) -> &'static str;
    fn is_vacant(&self) -> bool;
    fn heap_bytes(&self) -> usize;
    fn free_effort(&self) -> usize;
    fn next_deadline(&self) -> Option<u64>;
}

impl<T: ValueType> Describe for T {
    fn type_name(&self) -> &'static str {
        ValueType::type_name(self)
    }

    fn encoding(&self) -> &'static str {
        ValueType::encoding(self)
    }

    fn is_vacant(&self) -> bool {
        ValueType::is_vacant(self)
    }

    fn heap_bytes(&self) -> usize {
        ValueType::heap_bytes(self)
    }

    fn free_effort(&self) -> usize {
        ValueType::free_effort(self)
    }

    fn next_deadline(&self) -> Option<u64> {
        ValueType::next_deadline(self)
    }
}

value_types! {
    String(Str) as [u8],
    List(crate::List) as crate::List,
    Hash(crate::Hash) as crate::Hash,
    Set(crate::Set) as crate::Set,
    SortedSet(crate::SortedSet) as crate::SortedSet,
    Stream(crate::stream::Stream) as crate::stream::Stream,
    Extension(Box<dyn Extension>) as Box<dyn Extension>,
}
