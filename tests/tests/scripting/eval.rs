use picket_tests::{Launch, NIL, Server};

use crate::eval;

#[test]
fn a_stock_client_runs_a_script_and_reloads_it_after_a_flush() {
    let node = Server::node();
    let mut stock = node.stock_client();
    let script = redis::Script::new("return redis.call('incrby', KEYS[1], ARGV[1])");
    assert_eq!(script.key("n").arg(2).invoke(&mut stock), Ok(2));
    let (mut client, sha) = (node.client(), script.get_hash());
    client.shows(["SCRIPT", "EXISTS", sha, "other"], "[1, 0]");
    client.ok("SCRIPT FLUSH");
    client.fails(["EVALSHA", sha, "0"], "NOSCRIPT");
    assert_eq!(script.key("n").arg(3).invoke(&mut stock), Ok(5));
}

#[test]
fn bad_calls_are_refused() {
    let node = Server::node();
    let mut client = node.client();
    client.fails(eval("return 1", "-1"), "ERR Number of keys can't be negative");
    client.fails(eval("return 1", "2 k"), "ERR Number of keys can't be greater");
    for (call, error) in [
        ("'nope'", "ERR Unknown command called from script script: "),
        ("'config', 'nope'", "ERR Unknown command called from script"),
        ("'get'", "ERR Wrong number of args calling command from script"),
        ("'multi'", "ERR This Redis command is not allowed from script"),
        ("'eval', 'return 1', 0", "ERR This Redis command is not allowed from script"),
    ] {
        client.fails(eval(&format!("return redis.call({call})"), "0"), error);
    }
}

#[test]
fn a_script_neither_blocks_nor_moves_its_caller() {
    let node = Server::node();
    let mut client = node.client();
    client.check(eval("return redis.call('blpop', 'empty', 0)", "0"), NIL);
    client.ok(eval("redis.call('select', 3) return redis.call('set', 'undeclared', 'v')", "0"));
    client.check("GET undeclared", NIL);
    client.ok("SELECT 3");
    client.check("GET undeclared", "v");
}

#[test]
fn others_see_a_script_as_one_step() {
    let node = Server::node();
    let (mut client, mut waiter, mut watcher) = (node.client(), node.client(), node.client());
    watcher.ok("WATCH list");
    waiter.send("BLPOP list 0");
    node.wait_for_info("blocked_clients", 1);
    client.check(eval("redis.call('lpush', 'list', 'a') return redis.call('lpush', 'list', 'b')", "0"), 2);
    assert_eq!(waiter.read().texts(), ["list", "b"]);
    watcher.ok("MULTI");
    watcher.check("EXEC", NIL);
}

#[test]
fn time_stands_still_in_a_script() {
    let script = "redis.call('set', 'k', 'v', 'px', 1)
        local before, start = redis.call('time'), os.clock()
        while os.clock() - start < 0.02 do end
        return {redis.call('get', 'k'), tostring(redis.call('time')[2] == before[2])}";
    Server::node().client().check(eval(script, "0"), ["v", "true"]);
}

#[test]
fn a_read_only_script_cannot_write() {
    let node = Server::node();
    let mut client = node.client();
    let refusal = "ERR Write commands are not allowed from read-only scripts";
    client.fails(["EVAL_RO", "redis.call('set', 'k', 'v')", "0"], refusal);
    client.fails(eval("#!lua flags=no-writes\nredis.call('publish', 'c', 'm')", "0"), refusal);
    client.fails(["EVAL_RO", "#!lua\nreturn 1", "0"], "ERR Can not execute a script with write flag");
    client.check("DBSIZE", 0);
}

#[test]
fn full_memory_stops_a_script_before_its_first_write_or_not_at_all() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("SET old v");
    client.ok("CONFIG SET maxmemory 1");
    client.fails(eval("#!lua\nreturn 1", "0"), "OOM");
    client.fails(eval("return redis.call('set', 'k', 'v')", "0"), "OOM");
    client.check(eval("#!lua flags=no-writes\nreturn redis.call('get', 'old')", "0"), "v");
    client.ok(eval("redis.call('del', 'old') return redis.call('set', 'k', 'v')", "0"));
    client.ok(eval("#!lua flags=allow-oom\nreturn redis.call('set', 'k', 'w')", "0"));
}

#[test]
fn a_greedy_or_deep_script_fails_alone() {
    let node = Launch::node().set("lua-memory-limit", "4mb").start();
    let mut client = node.client();
    client.fails(eval("local s = 'x' while true do s = s .. s end", "0"), "ERR not enough memory");
    // The deepest that C calls go, with the deepest conversion on top.
    let deep = "local function f(n)
          if n == 0 then return cjson.encode(cjson.decode(('['):rep(999) .. (']'):rep(999))) end
          return (('x'):gsub('.', function() return f(n - 1) end))
        end
        return #f(tonumber(ARGV[1]))";
    client.check(eval(deep, "0 190"), 1998);
    client.fails(eval(deep, "0 1000"), "ERR C stack overflow");
}

#[test]
fn a_commands_error_is_counted_once() {
    let node = Server::node();
    node.client()
        .fails(eval("return redis.call('select', 99)", "0"), "ERR DB index is out of range script: ");
    assert_eq!(node.info("total_error_replies"), "1");
    assert!(node.info("cmdstat_eval").ends_with("rejected_calls=0,failed_calls=1"));
}
