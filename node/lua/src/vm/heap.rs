//! Lua's allocator: it counts, and refuses to pass the limit.

use std::alloc::{GlobalAlloc, Layout, System, handle_alloc_error};
use std::cell::Cell;
use std::ffi::c_void;
use std::ptr;

use super::Shared;

/// Lua 5.1 keeps many sizes in an `int`, and raises an error for a table of over 2^26 hashed entries.
/// Neither can be reached within this much memory.
pub const MAX_MEMORY_LIMIT: usize = 1 << 31;

/// Lua's widest fields are doubles and pointers.
const ALIGNMENT: usize = 8;

pub struct Heap {
    pub used: Cell<usize>,
    pub limit: Cell<usize>,
    /// True while Lua code runs. A refusal jumps out of the caller, so Rust code must never meet one.
    pub may_refuse: Cell<bool>,
    pub has_refused: Cell<bool>,
}

impl Heap {
    pub fn new() -> Heap {
        Heap {
            used: Cell::new(0),
            limit: Cell::new(crate::DEFAULT_MEMORY_LIMIT),
            may_refuse: Cell::new(false),
            has_refused: Cell::new(false),
        }
    }
}

/// Uses the system allocator rather than the node's, so that a script's garbage never evicts a key.
///
/// # Safety
/// `shared` points to a live `Shared`, and `block` is null or came from here with size `old_size`.
pub unsafe extern "C" fn allocate(
    shared: *mut c_void,
    block: *mut c_void,
    old_size: usize,
    new_size: usize,
) -> *mut c_void {
    // SAFETY: promised by the caller.
    let heap = unsafe { &(*shared.cast::<Shared>()).heap };
    let used = (heap.used.get() - old_size).saturating_add(new_size);
    if new_size > old_size && used > heap.limit.get() && heap.may_refuse.get() {
        heap.has_refused.set(true);
        return ptr::null_mut();
    }
    let (Ok(old), Ok(new)) =
        (Layout::from_size_align(old_size, ALIGNMENT), Layout::from_size_align(new_size, ALIGNMENT))
    else {
        return ptr::null_mut();
    };
    // SAFETY: `old` is the layout that `block` was given, and no size passed on is zero.
    let moved = unsafe {
        match (block.is_null(), new_size) {
            (true, 0) => ptr::null_mut(),
            (true, _) => System.alloc(new),
            (false, 0) => {
                System.dealloc(block.cast(), old);
                ptr::null_mut()
            }
            (false, _) => System.realloc(block.cast(), old, new_size),
        }
    };
    if !moved.is_null() || new_size == 0 {
        heap.used.set(used);
    } else if !heap.may_refuse.get() {
        handle_alloc_error(new);
    }
    moved.cast()
}
