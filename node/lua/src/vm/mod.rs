//! A Lua state behind safe types. All of the crate's `unsafe` is in this module.
//!
//! Lua reports errors with `longjmp`, which must never cross a Rust frame that owns anything. The usual
//! cure is a protected call around each operation, which costs more than a short script. Instead, no
//! operation that [`Stack`] offers can raise an error:
//!
//! - table access is raw, so no metamethod runs, and keys are checked first;
//! - the allocator refuses memory only while Lua code runs, and Rust code asks [`Stack::check_memory`];
//! - no userdata exists, so the collector has no finalizer to run;
//! - a native function fails by returning a [`Raise`], which is thrown once its frames are gone.
//!
//! Nothing unwinds either, so it makes no difference whether panics abort.
#![allow(unsafe_code)]

mod heap;
mod native;
mod stack;

use std::cell::{Cell, RefCell};
use std::ptr::NonNull;
use std::rc::Rc;

use mlua::ffi;

use crate::Host;
use crate::session::Session;
use heap::Heap;
pub use heap::MAX_MEMORY_LIMIT;
pub use native::{Guard, Native, Pass, Raise};
pub use stack::{Slot, Stack, Value};

/// What native functions share. Lua hands it back as the allocator's context.
struct Shared {
    heap: Heap,
    /// Set for the length of [`Vm::enter`], and taken out while in use.
    host: Cell<Option<NonNull<dyn Host>>>,
    /// Runs every so many instructions; an error ends the script.
    tick: Native,
    session: Session,
}

/// A value kept alive in the registry.
#[derive(Clone, Copy, Debug)]
pub struct Anchor(i32);

pub struct Vm {
    lua: NonNull<ffi::lua_State>,
    shared: Rc<Shared>,
    entered: Cell<bool>,
    /// Anchors given up since the last entry. Their owners may be dropped while a script runs.
    released: RefCell<Vec<Anchor>>,
}

impl Vm {
    /// A state with Lua's base, table, string and math libraries, not yet fit for untrusted code.
    pub fn new(tick: Native) -> Vm {
        let shared =
            Rc::new(Shared { heap: Heap::new(), host: Cell::new(None), tick, session: Session::new() });
        // SAFETY: `shared` outlives the state, which `drop` closes.
        let lua = unsafe { ffi::lua_newstate(heap::allocate, Rc::as_ptr(&shared).cast_mut().cast()) };
        let lua = NonNull::new(lua).expect("the heap refuses nothing until Lua code runs");
        for open in [ffi::luaopen_base, ffi::luaopen_table, ffi::luaopen_string, ffi::luaopen_math] {
            // SAFETY: a new state has room for one value, and these fail only for want of memory.
            unsafe {
                ffi::lua_pushcfunction(lua.as_ptr(), open);
                ffi::lua_call(lua.as_ptr(), 0, 0);
            }
        }
        // SAFETY: the state is live.
        unsafe { native::tick_every(lua.as_ptr(), native::TICK_INSTRUCTIONS) };
        Vm { lua, shared, entered: Cell::new(false), released: RefCell::default() }
    }

    /// Runs `work` on an empty stack. Returns `None` if called from within another entry.
    pub fn enter<T>(&self, host: Option<&mut dyn Host>, work: impl FnOnce(&mut Stack<'_>) -> T) -> Option<T> {
        if self.entered.replace(true) {
            return None;
        }
        let host = host.map(|host| {
            // SAFETY: only the lifetime changes, and the pointer is withdrawn before the borrow ends.
            unsafe { std::mem::transmute::<NonNull<dyn Host + '_>, NonNull<dyn Host>>(NonNull::from(host)) }
        });
        self.shared.host.set(host);
        for Anchor(index) in self.released.borrow_mut().drain(..) {
            // SAFETY: the state is idle, so its stack has room for the one value this needs.
            unsafe { ffi::luaL_unref(self.lua.as_ptr(), ffi::LUA_REGISTRYINDEX, index) };
        }
        // SAFETY: the state is idle and `entered` keeps this its only stack.
        let mut stack = unsafe { Stack::new(self.lua.as_ptr(), &self.shared) };
        let result = work(&mut stack);
        stack.truncate(0);
        self.shared.host.set(None);
        self.entered.set(false);
        Some(result)
    }

    pub fn release(&self, anchor: Anchor) {
        self.released.borrow_mut().push(anchor);
    }

    pub fn used_bytes(&self) -> usize {
        self.shared.heap.used.get()
    }

    pub fn memory_limit(&self) -> usize {
        self.shared.heap.limit.get()
    }

    pub fn set_memory_limit(&self, bytes: usize) {
        self.shared.heap.limit.set(bytes.min(MAX_MEMORY_LIMIT));
    }
}

impl Drop for Vm {
    fn drop(&mut self) {
        // SAFETY: no `Stack` outlives `enter`, so nothing uses the state any more.
        unsafe { ffi::lua_close(self.lua.as_ptr()) };
    }
}
