//! The stored form of each type of value.

mod collections;
mod extension;
mod stream;

pub(crate) use collections::Shape;
pub(crate) use extension::skip_module_state;
use picket_keyspace::stream::ChunkLimits;
use picket_keyspace::{ExtensionKind, Limits, Value, ValueRef};

use crate::error::Result;
use crate::format::{Version, tag};
use crate::input::Input;
use crate::output::Chunk;

/// How values that are read are to be built.
#[derive(Clone, Copy, Default)]
pub struct Rules {
    pub limits: Limits,
    pub stream_limits: ChunkLimits,
    pub extensions: &'static [&'static ExtensionKind],
}

pub enum StoredValue<'a> {
    /// Borrowed, so that a short one is copied once, straight into its entry.
    String(&'a [u8]),
    Other(Value),
}

impl StoredValue<'_> {
    pub fn as_ref(&self) -> ValueRef<'_> {
        match self {
            Self::String(text) => ValueRef::String(text),
            Self::Other(value) => value.as_ref(),
        }
    }

    pub fn into_value(self) -> Value {
        match self {
            Self::String(text) => Value::String(text.to_vec()),
            Self::Other(value) => value,
        }
    }
}

#[inline]
pub(crate) fn read<'a>(
    input: &'a mut Input<'_>,
    tag: u8,
    version: Version,
    rules: &Rules,
) -> Result<StoredValue<'a>> {
    Ok(StoredValue::Other(match tag {
        tag::STRING => return input.string().map(StoredValue::String),
        tag::MODULE => Value::Extension(extension::read(input, rules.extensions)?),
        tag::STREAM_1 | tag::STREAM_2 | tag::STREAM_3 => {
            Value::Stream(stream::read(input, tag, rules.stream_limits)?)
        }
        _ => collections::read(input, tag, version, &rules.limits)?,
    }))
}

/// Writes the type, the key's name if there is one, and the value. `pause` is called wherever the
/// output of a large value may be cut.
pub(crate) fn write(
    out: &mut Chunk,
    name: Option<&[u8]>,
    value: ValueRef<'_>,
    version: Version,
    pause: &mut dyn FnMut(&mut Chunk),
) {
    match value {
        ValueRef::String(text) => {
            open(out, tag::STRING, name);
            out.string(text);
        }
        ValueRef::List(list) => {
            open(out, tag::LIST, name);
            out.number(list.len() as u64);
            for element in list.iter() {
                out.string(&element);
                pause(out);
            }
        }
        ValueRef::Set(set) => collections::write_set(out, name, set),
        ValueRef::Hash(hash) => collections::write_hash(out, name, hash, version),
        ValueRef::SortedSet(set) => collections::write_sorted_set(out, name, set),
        ValueRef::Stream(stream) => {
            open(out, tag::STREAM_3, name);
            stream::write(out, stream, pause);
        }
        ValueRef::Extension(value) => {
            open(out, tag::MODULE, name);
            extension::write(out, &**value, pause);
        }
    }
}

fn open(out: &mut Chunk, tag: u8, name: Option<&[u8]>) {
    out.byte(tag);
    if let Some(name) = name {
        out.string(name);
    }
}
