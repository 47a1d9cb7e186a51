//! Calls from Lua into Rust. The frames here own nothing, so an error may jump out of them.

use std::borrow::Cow;
use std::ffi::{c_int, c_void};
use std::{mem, ptr};

use mlua::ffi::{self, lua_State};

use super::{Shared, Slot, Stack};

/// A function written in Rust. It pushes its results and returns how many there are.
pub type Native = fn(&mut Stack<'_>) -> Result<usize, Raise>;

/// A check that runs before one of Lua's own functions, on the same arguments.
pub type Guard = fn(&mut Stack<'_>) -> Result<Pass, Raise>;

/// How a [`Guard`] lets a call go on.
pub enum Pass {
    Unchanged,
    /// The value on top of the stack takes the place of the first argument.
    WithFirstReplaced,
}

/// An error for the calling script.
#[derive(Debug)]
pub enum Raise {
    /// A message, to be prefixed with the caller's source and line.
    Message(Cow<'static, str>),
    /// What is wrong with the numbered argument.
    Argument(Slot, Cow<'static, str>),
    /// A message as it stands.
    Bare(&'static str),
    /// The value on top of the stack.
    Pushed,
}

impl Raise {
    pub const OUT_OF_MEMORY: Raise = Raise::Bare("not enough memory");

    pub fn message(text: impl Into<Cow<'static, str>>) -> Raise {
        Raise::Message(text.into())
    }

    pub fn argument(slot: Slot, text: impl Into<Cow<'static, str>>) -> Raise {
        Raise::Argument(slot, text.into())
    }
}

pub const TICK_INSTRUCTIONS: c_int = 10_000;

/// A native closure's upvalues: a value of its own, the Rust function, and for a guard the guarded one.
/// The value comes first because that is where a guarded function looks for its own.
pub const BOUND_VALUE: c_int = ffi::lua_upvalueindex(1);
const RUST_FUNCTION: c_int = ffi::lua_upvalueindex(2);
const GUARDED_FUNCTION: c_int = ffi::lua_upvalueindex(3);

/// An error whose value is on top of the stack.
#[derive(Clone, Copy)]
enum Throw {
    Value,
    Located,
    Argument(c_int),
}

/// Runs Rust code on the current frame. Whatever it owned is dropped by the time this returns.
///
/// # Safety
/// `lua` is a thread of a [`super::Vm`], inside a C function or hook that has pushed nothing yet.
unsafe fn run<T>(
    lua: *mut lua_State,
    work: impl FnOnce(&mut Stack<'_>) -> Result<T, Raise>,
) -> Result<T, Throw> {
    let mut shared = ptr::null_mut();
    // SAFETY: the allocator's context is the `Shared` of this state.
    let mut stack = unsafe {
        ffi::lua_getallocf(lua, &mut shared);
        Stack::new(lua, &*shared.cast::<Shared>())
    };
    let heap = &stack.shared.heap;
    heap.may_refuse.set(false);
    let arguments = stack.top();
    let result = work(&mut stack).map_err(|raise| {
        let (text, throw) = match raise {
            Raise::Pushed => {
                assert!(stack.top() > arguments, "no error value was pushed");
                return Throw::Value;
            }
            Raise::Bare(text) => (text.into(), Throw::Value),
            Raise::Message(text) => (text, Throw::Located),
            Raise::Argument(slot, text) => (text, Throw::Argument(slot as c_int)),
        };
        stack.truncate(arguments);
        stack.push_bytes(text.as_bytes());
        throw
    });
    heap.may_refuse.set(true);
    result
}

/// # Safety
/// `throw` came from [`run`] on this frame, and no frame between here and Lua owns anything.
unsafe fn throw(lua: *mut lua_State, throw: Throw) -> ! {
    // SAFETY: `run` left the error's value on top, and for a message there is room to spare.
    unsafe {
        match throw {
            Throw::Value => {}
            Throw::Located => {
                ffi::luaL_where(lua, 1);
                ffi::lua_insert(lua, -2);
                ffi::lua_concat(lua, 2);
            }
            Throw::Argument(slot) => {
                ffi::luaL_argerror(lua, slot, ffi::lua_tostring(lua, -1));
            }
        }
        ffi::lua_error(lua)
    }
}

/// # Safety
/// Called by Lua, as a closure made by [`Stack::push_bound_native`].
pub unsafe extern "C-unwind" fn call_native(lua: *mut lua_State) -> c_int {
    // SAFETY: the upvalue was made from a `Native`, and scripts cannot reach upvalues.
    unsafe {
        let native = mem::transmute::<*mut c_void, Native>(ffi::lua_touserdata(lua, RUST_FUNCTION));
        let result = run(lua, |stack| {
            let results = native(stack)?;
            assert!(results <= stack.top(), "fewer results than announced");
            stack.check_memory()?;
            Ok(results as c_int)
        });
        match result {
            Ok(results) => results,
            Err(error) => throw(lua, error),
        }
    }
}

/// # Safety
/// Called by Lua, as a closure made by [`Stack::push_guarded`].
pub unsafe extern "C-unwind" fn call_guarded(lua: *mut lua_State) -> c_int {
    // SAFETY: the upvalues were made from a `Guard` and a C function, which finds the frame as it expects.
    unsafe {
        let guard = mem::transmute::<*mut c_void, Guard>(ffi::lua_touserdata(lua, RUST_FUNCTION));
        let arguments = ffi::lua_gettop(lua);
        match run(lua, guard) {
            Ok(Pass::WithFirstReplaced) if arguments > 0 => ffi::lua_replace(lua, 1),
            Ok(_) => {}
            Err(error) => throw(lua, error),
        }
        ffi::lua_settop(lua, arguments);
        match ffi::lua_tocfunction(lua, GUARDED_FUNCTION) {
            Some(guarded) => guarded(lua),
            None => 0,
        }
    }
}

/// `pcall`. Lua's own pushes its flag after the results, which may have filled the frame.
///
/// # Safety
/// Called by Lua.
pub unsafe extern "C-unwind" fn call_protected(lua: *mut lua_State) -> c_int {
    // SAFETY: a new frame has room for the flag, and for another beside the one value of an error.
    unsafe {
        ffi::luaL_checkany(lua, 1);
        ffi::lua_pushboolean(lua, 1);
        ffi::lua_insert(lua, 1);
        if ffi::lua_pcall(lua, ffi::lua_gettop(lua) - 2, ffi::LUA_MULTRET, 0) != ffi::LUA_OK {
            ffi::lua_pushboolean(lua, 0);
            ffi::lua_replace(lua, 1);
        }
        ffi::lua_gettop(lua)
    }
}

/// # Safety
/// `lua` is a live thread of a [`super::Vm`].
pub unsafe fn tick_every(lua: *mut lua_State, instructions: c_int) {
    // SAFETY: promised by the caller.
    unsafe { ffi::lua_sethook(lua, Some(hook), ffi::LUA_MASKCOUNT, instructions) };
}

unsafe extern "C-unwind" fn hook(lua: *mut lua_State, _: *mut ffi::lua_Debug) {
    // SAFETY: Lua gives a hook the same room as a C function, and restores the top afterwards.
    unsafe {
        match run(lua, |stack| (stack.shared.tick)(stack)) {
            Ok(_) => tick_every(lua, TICK_INSTRUCTIONS),
            Err(error) => {
                // Failing again at the very next instruction keeps `pcall` from saving the script.
                tick_every(lua, 1);
                throw(lua, error)
            }
        }
    }
}
