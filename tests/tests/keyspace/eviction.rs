use picket_tests::{Client, Server};

use crate::{debuggable, for_each};

const ROOM: u64 = 1 << 20;

/// A node with `ROOM` bytes to spare, and its limit.
fn limited(policy: &str) -> (Server, Client, u64) {
    let node = debuggable().set("maxmemory-policy", policy).start();
    let mut client = node.client();
    let limit = client.info_number("used_memory") + ROOM;
    client.ok(format!("CONFIG SET maxmemory {limit}"));
    (node, client, limit)
}

fn set(key: &str, options: &str) -> String {
    format!("SET {key} {} {options}", "x".repeat(1000))
}

/// Writes keys without an expiry until one is refused, and returns how many were stored.
fn fill_until_refused(client: &mut Client) -> usize {
    let is_refused =
        |index: &usize| client.call(set(&format!("lasting:{index}"), "")).is_error("OOM command not allowed");
    (0..5000).find(is_refused).expect("a refusal")
}

#[test]
fn without_eviction_writes_are_refused_and_nothing_is_lost() {
    let (_node, mut client, _) = limited("noeviction");
    let stored = fill_until_refused(&mut client);
    client.check("DBSIZE", stored as i64);
    client.check("STRLEN lasting:0", 1000);
    client.ok("FLUSHALL SYNC");
    client.ok(set("key", ""));
}

#[test]
fn every_policy_keeps_memory_at_the_limit() {
    let volatile = ["volatile-lru", "volatile-lfu", "volatile-random", "volatile-ttl"];
    for policy in volatile.into_iter().chain(["allkeys-lru", "allkeys-lfu", "allkeys-random"]) {
        let (_node, mut client, limit) = limited(policy);
        (0..3000).for_each(|index| client.ok(set(&format!("key:{index}"), "EX 1000")));
        let (kept, evicted) = (client.run("DBSIZE").int() as u64, client.info_number("evicted_keys"));
        assert!(client.info_number("used_memory") < limit + ROOM / 8, "{policy}");
        assert!(kept > 600 && kept + evicted >= 3000, "{policy}: {kept} kept, {evicted} evicted");
    }
}

#[test]
fn a_volatile_policy_takes_only_keys_that_expire() {
    let (_node, mut client, _) = limited("volatile-lru");
    (0..300).for_each(|index| client.ok(set(&format!("passing:{index}"), "EX 1000")));
    let stored = fill_until_refused(&mut client);
    client.check("DBSIZE", stored as i64);
    assert_eq!(client.info("evicted_keys"), "300");
}

#[test]
fn keys_in_frequent_use_outlast_a_flood() {
    let (_node, mut client, _) = limited("allkeys-lfu");
    client.ok("CONFIG SET lfu-decay-time 0");
    for_each(&mut client, 50, |index| set(&format!("hot:{index}"), ""));
    for_each(&mut client, 500, |index| format!("STRLEN hot:{}", index % 50));
    (0..3000).for_each(|index| client.ok(set(&format!("cold:{index}"), "")));
    assert_eq!(client.run("KEYS hot:*").items().len(), 50);
}

#[test]
fn lowering_the_limit_evicts_with_no_further_command() {
    let (node, mut client, limit) = limited("allkeys-lru");
    client.ok("CONFIG SET maxmemory 0");
    client.ok("DEBUG POPULATE 20000 key 1000");
    client.ok("CONFIG SET notify-keyspace-events Ee");
    let mut listener = node.client();
    listener.run("SUBSCRIBE __keyevent@0__:evicted");
    client.ok(format!("CONFIG SET maxmemory {}", limit + 4 * ROOM));
    (0..10_000).for_each(|_| assert_eq!(listener.read()[1], "__keyevent@0__:evicted"));
}
