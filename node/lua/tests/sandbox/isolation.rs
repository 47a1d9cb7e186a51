use picket_lua::Scripts;

use crate::{EchoHost, assert_failures, assert_replies, eval_in, run};

#[test]
fn the_globals_are_exactly_these() {
    let names = "ARGV KEYS _G _VERSION assert bit cjson cmsgpack collectgarbage coroutine error gcinfo getmetatable \
                 ipairs load loadstring math next os pairs pcall rawequal rawget rawset redis select server \
                 setmetatable string struct table tonumber tostring type unpack xpcall";
    let list = "local names = {} for name in pairs(_G) do names[#names + 1] = name end table.sort(names)";
    assert_replies(&[
        (&format!("{list} return {{ok=table.concat(names, ' ')}}"), &format!("+{names}")),
        ("return {next(os), next(os, 'clock')}", "*1 $5 clock"),
        ("return rawget(_G, 'redis') == server", ":1"),
    ]);
    assert_failures(&[("return io", "Script attempted to access nonexistent global variable 'io'")]);
}

#[test]
fn nothing_shared_can_be_changed() {
    let attempts = [
        "x = 1",
        "redis = 1",
        "redis.call = 1",
        "string.rep = 1",
        "rawset(_G, 'x', 1)",
        "rawset(cjson, 'encode', 1)",
        "table.insert(math, 1)",
        "setmetatable(_G, nil)",
        "getmetatable(_G).__index = {}",
        "getmetatable(getmetatable(_G)).__index = {}",
        "getmetatable('').__index = {}",
        "getmetatable('').__index.rep = 1",
        "rawget(_G, 'table').sort = 1",
        "select(2, next(_G, nil)); select(2, pairs(_G)).bit.band = 1",
        "loadstring('x = 1')()",
        "coroutine.wrap(function() loadstring('x = 1')() end)()",
    ];
    assert_failures(&attempts.map(|source| (source, "Attempt to modify a readonly table")));
    assert_replies(&[("select(2, pairs(bit)).band = nil return bit.band(3, 1)", ":1")]);
}

#[test]
fn only_source_text_loads() {
    assert_replies(&[
        ("return loadstring('return 4')()", ":4"),
        ("local parts = {'5', 'return '} return load(function() return table.remove(parts) end)()", ":5"),
        ("return loadstring(string.dump(function() end)) == nil", ":1"),
        (
            "local d = {string.dump(function() end)} return load(function() return table.remove(d) end) == nil",
            ":1",
        ),
    ]);
    assert_failures(&[("\x1bLuaQ", "only source text")]);
}

#[test]
fn nesting_is_limited() {
    assert_failures(&[
        ("local function f() return 1 + f() end f()", "stack overflow"),
        ("return ('a'):rep(300000):find(('a?'):rep(300000))", "pattern too complex"),
        ("return unpack({}, -2^31, 2^31 - 1)", "too many results to unpack"),
        ("return unpack({}, 0, 2^32 + 5)", "too many results to unpack"),
        ("return cjson.decode(('['):rep(1e5))", "too many nested data structures (1001)"),
        (
            "cjson.encode_max_depth(2^30) local a = {} a[1] = a return cjson.encode(a)",
            "excessive nesting (1001)",
        ),
        ("return cmsgpack.unpack(('\\145'):rep(1e5))", "nested more than 1000"),
        ("return cmsgpack.unpack(('\\1'):rep(1e5))", "stack overflow"),
        ("return struct.unpack(('b'):rep(1e5), ('x'):rep(1e5))", "stack overflow"),
    ]);
    let cycle = eval_in(&mut Scripts::default(), "local a = {} a[1] = a a[2] = a return a");
    assert_eq!(cycle.matches("-ERR reached lua stack limit").count(), 1001);
}

#[test]
fn memory_is_limited_and_comes_back() {
    let mut scripts = Scripts::default();
    scripts.set_memory_limit(1 << 20);
    let shared = "local a = {('x'):rep(1000)} for i = 1, 14 do a = {a, a, a, a} end";
    for source in [
        "local t = {} for i = 1, 1e9 do t[i] = {} end",
        "return ('x'):rep(1e9)",
        "local s, t = ('x'):rep(1e4), {} for i = 1, 1e9 do t[i] = redis.call('e', s .. i) end",
        "return cjson.decode('[' .. ('{},'):rep(5e4) .. '1]')",
        &format!("{shared} return a"),
        &format!("{shared} return cjson.encode(a)"),
        &format!("{shared} return cmsgpack.pack(a)"),
    ] {
        assert!(eval_in(&mut scripts, source).starts_with("-ERR not enough memory"), "{source}");
        assert_eq!(eval_in(&mut scripts, "return #('x'):rep(1e5)"), ":100000", "after {source}");
    }
}

#[test]
fn a_stopped_collector_is_started_again() {
    let mut scripts = Scripts::default();
    eval_in(&mut scripts, "collectgarbage('stop')");
    eval_in(&mut scripts, "for i = 1, 1e5 do local garbage = {} end");
    assert!(scripts.vm_bytes() < 200_000, "{}", scripts.vm_bytes());
}

#[test]
fn no_script_outlives_a_kill() {
    let mut scripts = Scripts::default();
    for body in [
        "spin()",
        "while true do pcall(spin) end",
        "while true do xpcall(spin, spin) end",
        "while true do coroutine.resume(coroutine.create(spin)) end",
        "local function f(n) for i = 1, n do coroutine.resume(coroutine.create(f), n - 1) end end f(50)",
    ] {
        let program =
            scripts.load(format!("local function spin() while true do end end {body}").as_bytes()).unwrap();
        let reply = run(&program, &mut EchoHost { ticks_until_kill: Some(3) }, &[]);
        assert!(reply.starts_with("-ERR Script killed by user"), "{body} gave {reply}");
        assert_eq!(eval_in(&mut scripts, "for i = 1, 1e5 do end return 1"), ":1");
    }
}

/// An unoptimised build has Lua assert that no C function pushes past its frame.
#[test]
fn a_protected_call_passes_on_any_number_of_results() {
    let source = "
        for count = 0, 100 do
          local function many() return unpack({}, 1, count) end
          assert(select('#', pcall(many)) == count + 1 and select('#', xpcall(many, type)) == count + 1)
          assert(select('#', coroutine.resume(coroutine.create(many))) == count + 1)
        end
        return {pcall(error, 'cause', 0)}";
    assert_eq!(eval_in(&mut Scripts::default(), source), "*2 _ $5 cause");
    assert_failures(&[("pcall()", "bad argument #1 to 'pcall' (value expected)")]);
}
