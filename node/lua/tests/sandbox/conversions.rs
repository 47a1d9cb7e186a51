use picket_lua::{ScriptFlag, Scripts};

use crate::{EchoHost, assert_failures, assert_replies, eval_in, run};

#[test]
fn lua_values_become_replies() {
    assert_replies(&[
        ("return {1, -2.9, 'a', true, false, {}, nil, 7}", "*6 :1 :-2 $1 a :1 _ *0"),
        ("redis.setresp(3) return {true, false}", "*2 #t #f"),
        ("return {{ok='a\\r\\nb'}, {err='E x'}, {double=1.5}, {big_number='12'}}", "*4 +a  b -E x ,1.5 (12"),
        ("return {{map={a=1}}, {set={b=true}}}", "*2 %1 $1 a :1 ~1 $1 b"),
        ("return {verbatim_string={format='md', string='hi'}}", "=6 md :hi"),
        ("return {ok=1, 'plain'}", "*1 $5 plain"),
        ("return setmetatable({}, {__index=function() error('ran') end})", "*0"),
        ("return redis.error_reply('lone')", "-ERR lone"),
        ("return redis.error_reply('-MINE two words')", "-MINE two words"),
    ]);
}

#[test]
fn replies_survive_a_round_trip_through_lua() {
    let program = Scripts::default().load(b"redis.setresp(3) return redis.pcall('raw', KEYS[1])").unwrap();
    for reply in ["*3 :-5 +OK $2 ab", "%1 $1 k ~1 :1", ",-inf", "#f", "_", "(123", "=6 txt:hi", "-BAD thing"]
    {
        let encoded = reply.replace(' ', "\r\n").replace("BAD\r\n", "BAD ") + "\r\n";
        assert_eq!(run(&program, &mut EchoHost::default(), &[encoded.as_bytes()]), reply);
    }
    assert_replies(&[
        ("return redis.call('raw', '$-1\\r\\n') == false", ":1"),
        ("return redis.call('raw', '|1\\r\\n+a\\r\\n+b\\r\\n:3\\r\\n')", ":3"),
    ]);
}

#[test]
fn commands_get_their_arguments_exactly() {
    assert_replies(&[
        ("return redis.call('e', 2^53 - 1, 0.1, 1/0)", "*3 $16 9007199254740991 $3 0.1 $3 inf"),
        ("local a = {} for i = 1, 7999 do a[i] = i end return #redis.call('e', 'k', unpack(a))", ":8000"),
        ("return redis.pcall('e', {})", "-ERR Command arguments must be strings or integers"),
        ("return {redis.acl_check_cmd('get', 'k'), redis.acl_check_cmd('set')}", "*2 :1 _"),
    ]);
    let program = Scripts::default().load(b"redis.set_repl(redis.REPL_AOF) return {KEYS, ARGV}").unwrap();
    assert_eq!(run(&program, &mut EchoHost::default(), &[b"k", b"a", b"b"]), "*2 *1 $1 k *2 $1 a $1 b");
}

#[test]
fn errors_name_their_line() {
    assert_replies(&[
        ("\nerror('x')", "-ERR user_script:2: x script: NAME, on @user_script:2."),
        (
            "#!lua\n\nreturn redis.call('raw', '-OOM full\\r\\n')",
            "-OOM full script: NAME, on @user_script:3.",
        ),
        ("error({})", "-ERR unknown error script: NAME, on @user_script:1."),
        ("return {pcall(redis.call, 'raw', '-E x\\r\\n')}", "*2 _ $3 E x"),
        ("return {xpcall(function() redis.call() end, type)}", "*2 _ $5 table"),
        ("return +", "-ERR Error compiling script (new function): user_script:1: unexpected symbol near '+'"),
    ]);
}

#[test]
fn a_shebang_declares_flags() {
    let mut scripts = Scripts::default();
    assert_eq!(scripts.load(b"return 1").unwrap().flags, None);
    let flags = scripts.load(b"#!lua flags=no-writes,allow-stale\r\nreturn 1").unwrap().flags.unwrap();
    assert!(flags.has(ScriptFlag::NoWrites) && !flags.has(ScriptFlag::AllowOom));
    assert_eq!(flags.names(), ["no-writes", "allow-stale"]);
    assert_failures(&[
        ("#!lua", "Invalid script shebang"),
        ("#!js\n", "Unexpected engine in script shebang: #!js"),
        ("#!lua a=b\n", "Unknown lua shebang option: a=b"),
        ("#!lua flags=what\n", "Unexpected flag in script shebang: what"),
    ]);
}

#[test]
fn only_the_least_recently_used_eval_script_is_evicted() {
    let mut scripts = Scripts::default();
    let [loaded, used, unused] = ["return -1", "return -2", "return -3"]
        .map(|source| scripts.prepare(source.as_bytes()).unwrap().name.to_uppercase());
    scripts.load(b"return -1").unwrap();
    scripts.find(used.as_bytes()).unwrap();
    for number in 0..499 {
        assert_eq!(eval_in(&mut scripts, &format!("return {number}")), format!(":{number}"));
    }
    assert_eq!([loaded, used, unused].map(|sha| scripts.find(sha.as_bytes()).is_some()), [true, true, false]);
    assert_eq!((scripts.count(), scripts.evicted), (501, 1));
}
