//! Value types beyond Redis's own. One takes an [`Extension`] impl and an [`ExtensionKind`].

use std::any::Any;

use super::{Capture, Typed, Value, ValueMut, ValueRef, ValueType};

/// Names an extension type and reads its stored form.
pub struct ExtensionKind {
    /// The answer to `TYPE`.
    pub type_name: &'static str,
    /// The nine characters that name the type in an RDB file.
    pub stored_name: &'static str,
    /// The version of the stored form.
    pub version: u16,
    pub load: Loader,
}

/// Reads what [`Extension::save`] wrote. The pieces are untrusted: `None` means that they are damaged.
type Loader = fn(Vec<Vec<u8>>) -> Option<Box<dyn Extension>>;

pub trait Extension: Any + Send {
    fn kind(&self) -> &'static ExtensionKind;

    /// The memory that the value takes.
    fn memory_usage(&self) -> usize;

    /// An independent copy. Snapshots take one of a large value, so it should share its chunks.
    fn duplicate(&self) -> Box<dyn Extension>;

    /// Emits the stored form, in pieces.
    fn save(&self, piece: &mut dyn FnMut(&[u8]));
}

/// About the size of one of an extension's allocations.
const CHUNK_BYTES: usize = 4096;
const MAX_WHOLE_CAPTURE_BYTES: usize = 64 * 1024;

impl Clone for Box<dyn Extension> {
    fn clone(&self) -> Self {
        self.duplicate()
    }
}

impl ValueType for Box<dyn Extension> {
    fn type_name(&self) -> &'static str {
        self.kind().type_name
    }

    fn encoding(&self) -> &'static str {
        "raw"
    }

    fn is_vacant(&self) -> bool {
        false
    }

    fn heap_bytes(&self) -> usize {
        self.memory_usage()
    }

    fn free_effort(&self) -> usize {
        1 + self.memory_usage() / CHUNK_BYTES
    }

    fn capture(&mut self) -> Capture {
        if self.memory_usage() > MAX_WHOLE_CAPTURE_BYTES {
            Capture::Copy(Value::Extension(self.duplicate()))
        } else {
            Capture::Whole
        }
    }
}

impl<E: Extension> Typed for E {
    type View = E;

    fn view(value: ValueRef<'_>) -> Option<&E> {
        let ValueRef::Extension(value) = value else { return None };
        (&**value as &dyn Any).downcast_ref()
    }

    fn view_mut(value: ValueMut<'_>) -> Option<&mut E> {
        let ValueMut::Extension(value) = value else { return None };
        (&mut **value as &mut dyn Any).downcast_mut()
    }

    fn into_value(self) -> Value {
        Value::Extension(Box::new(self))
    }
}
