use picket_lua::Scripts;
use proptest::prelude::*;

use crate::{EchoHost, assert_failures, assert_replies, run};

#[test]
fn cjson_reads_and_writes() {
    assert_replies(&[
        (
            r#"return {ok=cjson.encode({'a/"\1', 1e15, 0.1, 1/3, {}, cjson.null, {k=true}})}"#,
            r#"+["a\/\"\u0001",1e+15,0.1,0.33333333333333,{},null,{"k":true}]"#,
        ),
        ("return {ok=cjson.encode({[1]=1, [3]=3})}", "+[1,null,3]"),
        ("local j = cjson.new() j.encode_sparse_array(true) return {ok=j.encode({[20]=1})}", r#"+{"20":1}"#),
        ("return {cjson.encode_sparse_array()}", "*3 _ :2 :10"),
        (r#"return {ok=cjson.decode('"\\u00e9\\ud83d\\ude00\\t."')}"#, "+é😀\t."),
        ("return {ok=table.concat(cjson.decode(' [0x10, +1, -5e3, 0.3e-3] '), ' ')}", "+16 1 -5000 0.0003"),
    ]);
    assert_failures(&[
        ("cjson.encode({1, [20]=1})", "user_script:1: Cannot serialise table: excessively sparse array"),
        ("cjson.encode(0/0)", "Cannot serialise number: must not be NaN or Inf"),
        ("cjson.decode('[1 2]')", "Expected comma or array end but found T_NUMBER at character 4"),
        ("cjson.decode('[1,]')", "Expected value but found T_ARR_END at character 4"),
        (r#"cjson.decode('"\\ud800"')"#, "found invalid unicode escape code at character 2"),
        ("cjson.decode_invalid_numbers(false) cjson.decode('01')", "found invalid number"),
        (
            "cjson.encode_max_depth(0)",
            "bad argument #1 to 'encode_max_depth' (expected integer between 1 and",
        ),
    ]);
}

#[test]
fn cmsgpack_packs_and_unpacks() {
    let hex =
        "local function hex(s) return {ok=s:gsub('.', function(c) return ('%02x'):format(c:byte()) end)} end";
    assert_replies(&[
        (
            &format!("{hex} return hex(cmsgpack.pack(0.1, 1.5, -2^40))"),
            "+cb3fb999999999999aca3fc00000d3ffffff0000000000",
        ),
        (
            &format!("{hex} return hex(cmsgpack.pack({{200, 'a'}}, {{k=false}}, {{}}))"),
            "+92ccc8a16181a16bc290",
        ),
        ("return {cmsgpack.unpack(cmsgpack.pack({1, {'x'}}, -300))}", "*2 *2 :1 *1 $1 x :-300"),
        ("return {cmsgpack.unpack_one('\\1\\2')}", "*2 :1 :1"),
        ("return {cmsgpack.unpack_limit('\\1\\2\\3', 5, 1)}", "*3 :-1 :2 :3"),
    ]);
    assert_failures(&[
        ("cmsgpack.unpack('\\221\\255\\255\\255\\255')", "Missing bytes in input."),
        ("cmsgpack.unpack('\\129\\192\\1')", "table index is nil"),
    ]);
}

#[test]
fn struct_packs_and_unpacks() {
    assert_replies(&[
        ("return {struct.pack('>hI3<H', -2, 1, 1):byte(1, -1)}", "*7 :255 :254 :0 :0 :1 :1 :0"),
        (
            "return {struct.unpack('>i3Bc0sd', struct.pack('>i3Bc0sd', -7, 2, 'ab', 'c', 9))}",
            "*5 :-7 $2 ab $1 c :9 :17",
        ),
        ("return {struct.size('!bdlT'), struct.size('bd')}", "*2 :32 :9"),
    ]);
    assert_failures(&[
        ("struct.unpack('b', 'a', 2^40)", "data string too short"),
        ("struct.pack('i99999999999', 1)", "integral size overflow"),
    ]);
}

#[test]
fn bit_and_math_agree_with_redis() {
    assert_replies(&[
        (
            "return {bit.tobit(2^32 + 5), bit.bnot(0), bit.bor(1, 2, 4), bit.arshift(-8, 33)}",
            "*4 :5 :-1 :7 :-4",
        ),
        ("return {bit.tohex(255, -4), bit.tohex(65535, -2^31)}", "*2 $4 00FF $8 0000FFFF"),
        ("math.randomseed(10) return {math.random(1000), math.random(1, 1000)}", "*2 :879 :796"),
    ]);
}

/// Calls every function with every mix of a few awkward values, inside and outside a coroutine.
#[test]
fn no_arguments_break_the_stack() {
    let source = "
        local values = {0, -1, 2^31, 0/0, '', 'i', {}, {{}}, _G, false, type, cjson.null, coroutine.create(function() end)}
        local calls = 0
        local function try_all()
          for _, module in ipairs({redis, cjson.new(), cmsgpack, struct, bit, math, {next, pairs, rawget, unpack, loadstring}}) do
            for _, f in pairs(module) do
              for a = 0, #values do for b = 0, #values do
                pcall(f, unpack({values[a], values[b], values[a]}, 1, (a + b) % 4))
                calls = calls + 1
              end end
            end
          end
        end
        try_all()
        coroutine.wrap(try_all)()
        return calls > 20000";
    assert_replies(&[(source, ":1")]);
}

proptest! {
    #[test]
    fn numbers_are_written_as_lua_writes_them(number: f64, scale in -20..20i32) {
        let source = b"local n = tonumber(KEYS[1]) return {cjson.encode(n), tostring(n)}";
        let program = Scripts::default().load(source).unwrap();
        for number in [number, (number % 1000.0).round() * 10f64.powi(scale)] {
            let reply = run(&program, &mut EchoHost::default(), &[format!("{number:e}").as_bytes()]);
            let words = Vec::from_iter(reply.split(' '));
            prop_assert_eq!(words[2], words[4]);
        }
    }

    #[test]
    fn whatever_decodes_encodes_again(json in r#"[\[\]{}:,"\\u0-9a.e -]{0,12}"#, packed: Vec<u8>) {
        let source = b"
            local ok, value = pcall(cmsgpack.unpack, ARGV[1])
            if ok then cmsgpack.unpack(cmsgpack.pack(value)) end
            pcall(struct.unpack, KEYS[1], ARGV[1])
            cjson.encode_invalid_numbers(true)
            ok, value = pcall(cjson.decode, KEYS[1])
            return not ok or type(cjson.decode(cjson.encode(value))) == type(value)";
        let program = Scripts::default().load(source).unwrap();
        prop_assert_eq!(run(&program, &mut EchoHost::default(), &[json.as_bytes(), &packed]), ":1");
    }
}
