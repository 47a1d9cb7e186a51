use std::collections::BTreeSet;

use picket_tests::{NIL, Server, wait_until};

use crate::{debuggable, for_each};

#[test]
fn keys_are_counted_and_deleted() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("MSET a 1 b 2 c 3");
    client.check("EXISTS a a b missing", 3);
    client.check("TOUCH a missing", 1);
    client.check("TYPE a", "string");
    client.check("TYPE missing", "none");
    client.check("DEL a a missing", 1);
    client.check("UNLINK b", 1);
    client.check("RANDOMKEY", "c");
    client.fails("FLUSHALL SOON", "ERR syntax error");
    client.check("DBSIZE", 1);
    client.ok("FLUSHALL ASYNC");
    client.check("RANDOMKEY", NIL);
}

#[test]
fn a_value_keeps_its_expiry_when_renamed_copied_or_moved() {
    let node = Server::node();
    let mut client = node.client();
    client.check("RPUSH list a b", 2);
    client.check("EXPIREAT list 4000000000", 1);
    client.ok("SET taken x");
    client.check("RENAMENX list taken", 0);
    client.ok("RENAME list taken");
    client.fails("RENAME list other", "ERR no such key");
    client.check("COPY taken copy DB 3", 1);
    client.check("COPY taken copy DB 3", 0);
    client.fails("COPY taken taken", "ERR source and destination objects are the same");
    client.fails("MOVE taken 16", "ERR DB index is out of range");
    client.check("RPUSH taken c", 3);
    client.check("MOVE taken 3", 1);
    client.check("DBSIZE", 0);
    client.ok("SWAPDB 0 3");
    client.check("LRANGE copy 0 -1", ["a", "b"]);
    client.check("LRANGE taken 0 -1", ["a", "b", "c"]);
    client.check("EXPIRETIME copy", 4_000_000_000);
    client.check("EXPIRETIME taken", 4_000_000_000);
}

#[test]
fn a_scan_returns_each_lasting_key_once_while_the_table_grows_and_shrinks() {
    let node = Server::node();
    let mut client = node.client();
    for_each(&mut client, 300, |index| format!("SET lasting:{index} x"));
    let (mut cursor, mut seen) = ("0".to_owned(), BTreeSet::new());
    for round in 0.. {
        let reply = client.run(format!("SCAN {cursor} MATCH lasting:* COUNT 100"));
        assert!(reply[1].texts().into_iter().all(|key| seen.insert(key)));
        cursor = reply[0].text();
        if cursor == "0" {
            break;
        }
        let churn = |index| {
            if round % 2 == 0 { format!("SET passing:{index} x") } else { format!("DEL passing:{index}") }
        };
        for_each(&mut client, 2000, churn);
    }
    assert_eq!(seen.len(), 300);
}

#[test]
fn listing_filters_by_pattern_and_type_and_refuses_bad_options() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("MSET one 1 two 2");
    client.check("SADD three x", 1);
    assert_eq!(client.run("KEYS t*").sorted(), ["three", "two"]);
    client.shows("SCAN 0 TYPE SET", r#"["0", ["three"]]"#);
    client.shows("SCAN 18446744073709551615 COUNT 9223372036854775807", r#"["0", []]"#);
    client.fails("SCAN -1", "ERR invalid cursor");
    client.fails("SCAN 0 COUNT 0", "ERR syntax error");
    client.fails("SCAN 0 TYPE table", "ERR unknown type name 'table'");
}

#[test]
fn object_reports_encoding_and_usage() {
    let node = Server::node();
    let mut client = node.client();
    client.ok(format!("MSET number 12 short 012 long {}", "x".repeat(45)));
    for (key, encoding) in [("number", "int"), ("short", "embstr"), ("long", "raw")] {
        client.check(format!("OBJECT ENCODING {key}"), encoding);
    }
    wait_until("the key is idle", || client.run("OBJECT IDLETIME short").int() > 0);
    client.fails("OBJECT FREQ short", "ERR An LFU maxmemory policy is not selected");
    client.ok("CONFIG SET maxmemory-policy allkeys-lfu lfu-log-factor 0 lfu-decay-time 0");
    client.ok("SET counted x");
    for_each(&mut client, 10, |_| "GET counted".to_owned());
    client.check("OBJECT FREQ counted", 15);
}

#[test]
fn a_digest_depends_on_the_data_and_not_on_how_it_came_about() {
    let (first, second) = (debuggable().start(), debuggable().set("set-max-listpack-entries", 0).start());
    let empty = first.call("DEBUG DIGEST");
    assert_eq!(empty, "0".repeat(40));
    let commands = [
        "SADD set a",
        "SADD set b",
        "HSET hash f v",
        "HSET hash g w",
        "ZADD zset 1 a",
        "XADD stream 1-1 f v",
    ];
    first.client().pipeline(commands);
    second.client().pipeline(commands.into_iter().rev());
    assert_eq!(first.call("DEBUG DIGEST"), second.call("DEBUG DIGEST"));

    let mut digests = BTreeSet::from([empty.text(), first.call("DEBUG DIGEST").text()]);
    let changes =
        ["ZADD zset 2 a", "HSET hash f w g v", "EXPIRE set 1000", "XGROUP CREATE stream g 0", "MOVE set 1"];
    for change in changes {
        first.call(change);
        assert!(digests.insert(first.call("DEBUG DIGEST").text()), "{change}");
    }
}
