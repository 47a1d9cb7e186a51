//! Picket's Lua 5.1 sandbox for scripts and functions.
