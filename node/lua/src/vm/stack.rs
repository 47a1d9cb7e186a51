//! One frame of Lua's stack. No method here lets Lua raise an error.

use std::ffi::{CStr, CString, c_int, c_void};
use std::{mem, ptr, slice};

use mlua::ffi::{self, lua_State};

use super::native::{self, Guard, Native, Raise};
use super::{Anchor, Shared};
use crate::Host;
use crate::session::Session;

/// A position in the frame, counted from 1. The arguments come first.
pub type Slot = usize;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Value<'a> {
    Nil,
    Boolean(bool),
    Number(f64),
    String(&'a [u8]),
    Table,
    Function,
    Thread,
    /// `cjson.null`, the only userdata there is.
    Null,
}

/// Invariant: `top` is Lua's top, `room` slots are allocated, and the first `arguments` slots never change,
/// so their strings may be borrowed for the whole frame. Misuse is caught by assertions.
pub struct Stack<'frame> {
    lua: *mut lua_State,
    pub(super) shared: &'frame Shared,
    arguments: usize,
    top: usize,
    room: usize,
}

impl<'frame> Stack<'frame> {
    /// # Safety
    /// `lua` belongs to `shared` and is idle, or at the start of a C function or hook. Nothing else uses
    /// the frame during `'frame`.
    pub(super) unsafe fn new(lua: *mut lua_State, shared: &'frame Shared) -> Self {
        // SAFETY: promised by the caller.
        let top = unsafe { ffi::lua_gettop(lua) } as usize;
        Stack { lua, shared, arguments: top, top, room: top + ffi::LUA_MINSTACK as usize }
    }

    pub fn session(&self) -> &'frame Session {
        &self.shared.session
    }

    /// Returns `None` when there is no host, as while a library loads.
    pub fn with_host<T>(&self, work: impl FnOnce(&mut dyn Host) -> T) -> Option<T> {
        let mut host = self.shared.host.take()?;
        // SAFETY: `Vm::enter` holds the borrow behind the pointer, and taking it made this the only use.
        let result = work(unsafe { host.as_mut() });
        self.shared.host.set(Some(host));
        Some(result)
    }

    pub fn top(&self) -> Slot {
        self.top
    }

    pub fn argument_count(&self) -> usize {
        self.arguments
    }

    /// Nil if there is no such argument.
    pub fn argument(&self, slot: Slot) -> Value<'frame> {
        if slot > self.arguments {
            return Value::Nil;
        }
        // SAFETY: arguments stay in place for the whole frame.
        unsafe { self.read(slot) }
    }

    pub fn get(&self, slot: Slot) -> Value<'_> {
        // SAFETY: removing the value takes `&mut self`.
        unsafe { self.read(slot) }
    }

    pub fn last(&self) -> Value<'_> {
        self.get(self.top)
    }

    /// # Safety
    /// The slot keeps its value during `'a`.
    unsafe fn read<'a>(&self, slot: Slot) -> Value<'a> {
        let index = self.index(slot);
        // SAFETY: the index is valid, and each accessor matches the type, so none converts or allocates.
        unsafe {
            match ffi::lua_type(self.lua, index) {
                ffi::LUA_TNIL => Value::Nil,
                ffi::LUA_TBOOLEAN => Value::Boolean(ffi::lua_toboolean(self.lua, index) != 0),
                ffi::LUA_TNUMBER => Value::Number(ffi::lua_tonumber(self.lua, index)),
                ffi::LUA_TSTRING => {
                    let mut length = 0;
                    let bytes = ffi::lua_tolstring(self.lua, index, &mut length);
                    Value::String(slice::from_raw_parts(bytes.cast(), length))
                }
                ffi::LUA_TTABLE => Value::Table,
                ffi::LUA_TFUNCTION => Value::Function,
                ffi::LUA_TTHREAD => Value::Thread,
                _ => Value::Null,
            }
        }
    }

    /// A number, or a string that Lua reads as one.
    pub fn to_number(&self, slot: Slot) -> Option<f64> {
        let index = self.index(slot);
        // SAFETY: the index is valid, and neither call changes the value.
        unsafe { (ffi::lua_isnumber(self.lua, index) != 0).then(|| ffi::lua_tonumber(self.lua, index)) }
    }

    fn index(&self, slot: Slot) -> c_int {
        assert!((1..=self.top).contains(&slot), "no such slot");
        slot as c_int
    }

    fn table_index(&self, slot: Slot) -> c_int {
        let index = self.index(slot);
        // SAFETY: the index is valid.
        assert_eq!(unsafe { ffi::lua_type(self.lua, index) }, ffi::LUA_TTABLE);
        index
    }

    /// Makes room for `slots` more values. A frame starts with room for 20.
    pub fn reserve(&mut self, slots: usize) -> Result<(), Raise> {
        if self.top + slots > self.room {
            // SAFETY: growing can only fail by returning zero, as the heap is not refusing.
            if unsafe { ffi::lua_checkstack(self.lua, slots.min(1 << 20) as c_int) } == 0 {
                return Err(Raise::message("stack overflow"));
            }
            self.room = self.top + slots;
        }
        Ok(())
    }

    /// Accounts for a value about to be pushed.
    fn grow(&mut self) -> *mut lua_State {
        assert!(self.top < self.room, "no room was reserved");
        self.top += 1;
        self.lua
    }

    /// Accounts for values about to be popped.
    fn shrink(&mut self, count: usize) -> *mut lua_State {
        assert!(count <= self.top - self.arguments, "arguments cannot be popped");
        self.top -= count;
        self.lua
    }

    pub fn pop(&mut self, count: usize) {
        // SAFETY: the new top is within the frame.
        unsafe { ffi::lua_settop(self.shrink(count), self.top as c_int) };
    }

    pub fn truncate(&mut self, top: Slot) {
        self.pop(self.top - top);
    }

    pub fn push_nil(&mut self) {
        // SAFETY: `grow` checked for room.
        unsafe { ffi::lua_pushnil(self.grow()) };
    }

    pub fn push_null(&mut self) {
        // SAFETY: `grow` checked for room.
        unsafe { ffi::lua_pushlightuserdata(self.grow(), ptr::null_mut()) };
    }

    pub fn push_boolean(&mut self, value: bool) {
        // SAFETY: `grow` checked for room.
        unsafe { ffi::lua_pushboolean(self.grow(), value.into()) };
    }

    pub fn push_number(&mut self, value: f64) {
        // SAFETY: `grow` checked for room.
        unsafe { ffi::lua_pushnumber(self.grow(), value) };
    }

    pub fn push_bytes(&mut self, bytes: &[u8]) {
        // SAFETY: `grow` checked for room, and Lua copies the bytes.
        unsafe { ffi::lua_pushlstring(self.grow(), bytes.as_ptr().cast(), bytes.len()) };
    }

    pub fn push_copy(&mut self, slot: Slot) {
        let index = self.index(slot);
        // SAFETY: the index is valid, and `grow` checked for room.
        unsafe { ffi::lua_pushvalue(self.grow(), index) };
    }

    /// The sizes are hints, so they may come from untrusted input.
    pub fn push_table(&mut self, elements: usize, fields: usize) -> Slot {
        let hint = |count: usize| count.min(4096) as c_int;
        // SAFETY: `grow` checked for room.
        unsafe { ffi::lua_createtable(self.grow(), hint(elements), hint(fields)) };
        self.top
    }

    pub fn push_native(&mut self, native: Native) {
        self.push_nil();
        self.push_bound_native(native);
    }

    /// Pops a value and pushes a function that can get it back with [`Self::push_bound_value`].
    pub fn push_bound_native(&mut self, native: Native) {
        // SAFETY: there is room, and the two upvalues are those that `call_native` expects.
        unsafe {
            ffi::lua_pushlightuserdata(self.grow(), native as *mut c_void);
            self.shrink(2);
            ffi::lua_pushcclosure(self.grow(), native::call_native, 2);
        }
    }

    pub fn push_pcall(&mut self) {
        // SAFETY: `grow` checked for room, and the function has no upvalues.
        unsafe { ffi::lua_pushcclosure(self.grow(), native::call_protected, 0) };
    }

    pub fn push_bound_value(&mut self) -> Slot {
        // SAFETY: there is room, and a function is running, whose upvalue Lua looks up.
        unsafe {
            assert!(ffi::lua_getstack(self.lua, 0, &mut mem::zeroed()) != 0, "not in a function");
            ffi::lua_pushvalue(self.grow(), native::BOUND_VALUE);
        }
        self.top
    }

    /// Pushes a function that runs `guard`, then the function of Lua's own library in `slot`.
    pub fn push_guarded(&mut self, slot: Slot, guard: Guard) {
        let index = self.index(slot);
        // SAFETY: there is room, and the three upvalues are those that `call_guarded` expects.
        unsafe {
            if ffi::lua_getupvalue(self.grow(), index, 1).is_null() {
                ffi::lua_pushnil(self.lua);
            }
            ffi::lua_pushlightuserdata(self.grow(), guard as *mut c_void);
            ffi::lua_pushvalue(self.grow(), index);
            self.shrink(3);
            ffi::lua_pushcclosure(self.grow(), native::call_guarded, 3);
        }
    }

    pub fn length(&self, table: Slot) -> usize {
        // SAFETY: the index holds a table.
        unsafe { ffi::lua_objlen(self.lua, self.table_index(table)) }
    }

    pub fn push_element(&mut self, table: Slot, position: usize) -> Value<'_> {
        let index = self.table_index(table);
        // SAFETY: the index holds a table, and `grow` checked for room.
        unsafe { ffi::lua_rawgeti_(self.grow(), index, position as c_int) };
        self.last()
    }

    pub fn push_field(&mut self, table: Slot, name: &str) -> Value<'_> {
        let index = self.table_index(table);
        self.push_bytes(name.as_bytes());
        // SAFETY: the index holds a table, and the value takes the key's place.
        unsafe { ffi::lua_rawget_(self.lua, index) };
        self.last()
    }

    /// Pops a value into `table[position]`.
    pub fn set_element(&mut self, table: Slot, position: usize) {
        let index = self.table_index(table);
        // SAFETY: the index holds a table, and `shrink` checked for the value.
        unsafe { ffi::lua_rawseti_(self.shrink(1), index, position as c_int) };
    }

    /// Pops a value into `table[name]`.
    pub fn set_field(&mut self, table: Slot, name: &str) {
        let index = self.table_index(table);
        assert!(table < self.top, "no value was pushed");
        self.push_bytes(name.as_bytes());
        // SAFETY: the index holds a table, below the value and the key, which is a string.
        unsafe {
            ffi::lua_insert(self.shrink(2), -2);
            ffi::lua_rawset(self.lua, index);
        }
    }

    /// Pops a value and the key below it into `table`.
    pub fn set_entry(&mut self, table: Slot) -> Result<(), Raise> {
        match self.get(self.top - 1) {
            Value::Nil => return Err(Raise::Bare("table index is nil")),
            Value::Number(key) if key.is_nan() => return Err(Raise::Bare("table index is NaN")),
            _ => {}
        }
        let index = self.table_index(table);
        // SAFETY: the index holds a table, and Lua accepts the key.
        unsafe { ffi::lua_rawset(self.shrink(2), index) };
        Ok(())
    }

    /// Calls `visit` with the slots of each key and value. It must not add keys to this table.
    pub fn for_each_entry<E>(
        &mut self,
        table: Slot,
        mut visit: impl FnMut(&mut Self, Slot, Slot) -> Result<(), E>,
    ) -> Result<(), E> {
        let (index, before) = (self.table_index(table), self.top);
        self.push_nil();
        let result = loop {
            // SAFETY: there is room, and the key on top is nil or the one that `lua_next` left there.
            if unsafe { ffi::lua_next(self.grow(), index) } == 0 {
                self.top = before;
                break Ok(());
            }
            if let Err(error) = visit(self, before + 1, before + 2) {
                break Err(error);
            }
            assert!(self.top > before, "the key was popped");
            self.truncate(before + 1);
        };
        self.truncate(before);
        result
    }

    /// Pushes nothing if the value has no metatable.
    pub fn push_metatable(&mut self, slot: Slot) -> Option<Slot> {
        let index = self.index(slot);
        // SAFETY: the index is valid, and `grow` checked for room.
        if unsafe { ffi::lua_getmetatable(self.grow(), index) } == 0 {
            self.top -= 1;
            return None;
        }
        Some(self.top)
    }

    /// Pops a table and makes it the metatable of `table`.
    pub fn set_metatable(&mut self, table: Slot) {
        let index = self.table_index(table);
        self.table_index(self.top);
        // SAFETY: both values are tables.
        unsafe { ffi::lua_setmetatable(self.shrink(1), index) };
    }

    pub fn push_globals(&mut self) -> Slot {
        // SAFETY: `grow` checked for room.
        unsafe { ffi::lua_pushvalue(self.grow(), ffi::LUA_GLOBALSINDEX) };
        self.top
    }

    /// Pops a table and makes it the environment of all code compiled from now on.
    pub fn set_globals(&mut self) {
        self.table_index(self.top);
        // SAFETY: the value on top is a table.
        unsafe { ffi::lua_replace(self.shrink(1), ffi::LUA_GLOBALSINDEX) };
    }

    /// Pops a value into the registry.
    pub fn anchor(&mut self) -> Anchor {
        self.grow();
        // SAFETY: there is a value to pop, and room for the one that `luaL_ref` needs meanwhile.
        Anchor(unsafe { ffi::luaL_ref(self.shrink(2), ffi::LUA_REGISTRYINDEX) })
    }

    pub fn push_anchored(&mut self, anchor: Anchor) -> Slot {
        // SAFETY: `grow` checked for room.
        unsafe { ffi::lua_rawgeti_(self.grow(), ffi::LUA_REGISTRYINDEX, anchor.0) };
        self.top
    }

    /// Compiles source text and pushes the function, or pushes a message and returns false.
    pub fn compile(&mut self, source: &[u8], name: &[u8]) -> bool {
        // The virtual machine trusts bytecode, and the lexer counts the length of a token in an `int`.
        if source.first() == ffi::LUA_SIGNATURE.first() || source.len() > 1 << 29 {
            self.push_bytes(b"only source text of up to 512 MB can be loaded");
            return false;
        }
        let name = CString::new(name.split(|&byte| byte == 0).next().unwrap_or_default()).unwrap_or_default();
        // The parser leaves its copy of the name unprotected from the collector. Strings are interned,
        // so holding an equal one protects it.
        self.push_bytes(name.as_bytes());
        self.shared.heap.may_refuse.set(true);
        // SAFETY: there is room, and the parser runs protected and leaves one value.
        let status =
            unsafe { ffi::luaL_loadbuffer(self.grow(), source.as_ptr().cast(), source.len(), name.as_ptr()) };
        self.shared.heap.may_refuse.set(false);
        // SAFETY: the name is right below that value.
        unsafe { ffi::lua_remove(self.shrink(1), -2) };
        status == ffi::LUA_OK
    }

    /// Calls the function below `arguments` values, replacing them all with its first result. If it fails,
    /// returns false, and the result is what the function in slot `handler` made of the error.
    pub fn call(&mut self, arguments: usize, handler: Slot) -> bool {
        let lua = self.shrink(arguments + 1);
        let handler = self.index(handler);
        self.grow();
        self.shared.heap.may_refuse.set(true);
        // SAFETY: the function and its arguments are on top, and the call is protected.
        let status = unsafe { ffi::lua_pcall(lua, arguments as c_int, 1, handler) };
        self.shared.heap.may_refuse.set(false);
        status == ffi::LUA_OK
    }

    /// The source name and line of the innermost running code whose source name `accept`s.
    pub fn location(&self, accept: impl Fn(&[u8]) -> bool) -> Option<(Vec<u8>, i32)> {
        // SAFETY: all zeroes is a valid record, which Lua fills; `source` lives as long as its function runs.
        unsafe {
            let mut record: ffi::lua_Debug = mem::zeroed();
            let mut level = 0;
            while ffi::lua_getstack(self.lua, level, &mut record) != 0 && level < 16 {
                ffi::lua_getinfo(self.lua, c"Sl".as_ptr(), &mut record);
                let source = CStr::from_ptr(record.source).to_bytes();
                if record.currentline > 0 && accept(source) {
                    return Some((source.to_vec(), record.currentline));
                }
                level += 1;
            }
        }
        None
    }

    /// The most that a buffer filled on a script's behalf may hold.
    pub fn memory_limit(&self) -> usize {
        self.shared.heap.limit.get()
    }

    /// Fails if live values fill the heap. Any loop that pushes without bound must call this.
    pub fn check_memory(&mut self) -> Result<(), Raise> {
        let heap = &self.shared.heap;
        if heap.used.get() > heap.limit.get() {
            self.collect_garbage();
            // Without some headroom, every further step would collect again.
            if heap.used.get() > heap.limit.get() / 8 * 7 {
                heap.has_refused.set(true);
                return Err(Raise::OUT_OF_MEMORY);
            }
        }
        Ok(())
    }

    /// Whether Lua has been refused memory since this was last asked.
    pub fn take_refusal(&mut self) -> bool {
        self.shared.heap.has_refused.take()
    }

    pub fn collect_garbage(&mut self) {
        // SAFETY: there are no finalizers, and the heap is not refusing.
        unsafe { ffi::lua_gc(self.lua, ffi::LUA_GCCOLLECT, 0) };
    }

    /// Undoes whatever a script told `collectgarbage`.
    pub fn reset_collector(&mut self) {
        for (setting, value) in
            [(ffi::LUA_GCSETPAUSE, 200), (ffi::LUA_GCSETSTEPMUL, 200), (ffi::LUA_GCRESTART, 0)]
        {
            // SAFETY: these only store a number.
            unsafe { ffi::lua_gc(self.lua, setting, value) };
        }
    }
}
