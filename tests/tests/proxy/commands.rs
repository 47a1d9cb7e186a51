use std::collections::BTreeSet;

use picket_tests::{Client, Cluster, NIL};

use crate::{finish_move, migrate_keys, open_slot, proxied};

#[test]
fn keys_are_routed_split_and_merged() {
    let (cluster, proxy) = proxied(3, 0);
    for mut client in [proxy.client(), proxy.client3()] {
        client.ok("FLUSHALL");
        client.ok("MSET a 1 b 2 c 3 {a}x 4");
        client.shows("MGET c absent {a}x a b", r#"["3", nil, "4", "1", "2"]"#);
        assert_eq!(cluster.call("b", "GET b"), "2");
        client.check("DBSIZE", 4);
        assert_eq!(client.run("KEYS ?").sorted(), ["a", "b", "c"]);
        assert!(client.run("INFO").text().contains("db0:keys=4,expires=0"));
        client.check("DEL a b absent", 2);
        client.fails("MSETNX a 1 b 2", "CROSSSLOT");
        client.fails("RENAME c a", "CROSSSLOT");
        client.fails("MSET a 1 b", "ERR wrong number of arguments");
        client.fails("NOPE", "ERR unknown command 'NOPE'");
        client.fails("MONITOR", "ERR 'monitor' is not available through the proxy");
        client.fails("PROXY CHAIN 5", "ERR 'proxy|chain' is not available");
        client.check("EXISTS a b c {a}x", 2);
    }
}

#[test]
fn a_long_pipeline_keeps_its_order() {
    let (_cluster, proxy) = proxied(3, 0);
    let (mut client, big) = (proxy.client(), "x".repeat(3_000_000));
    let replies = client.pipeline((0..6000).map(|index| format!("INCR key:{}", index % 30)));
    assert!(replies.iter().enumerate().all(|(index, reply)| reply.int() == index as i64 / 30 + 1));
    // Its first request is too large for a client that has not logged in.
    let replies = proxy.client().pipeline([vec!["SET", "a", &big], vec!["PING"], vec!["GET", "a"]]);
    assert!(replies[2] == big.as_str());
    client.send_raw("SET inline 'a b'\r\nGET inline\r\n*x\r\n");
    assert_eq!(
        client.wait_for_close(),
        b"+OK\r\n$3\r\na b\r\n-ERR Protocol error: invalid multibulk length\r\n"
    );
}

#[test]
fn transactions_open_no_new_links() {
    let (_cluster, proxy) = proxied(3, 0);
    let mut client = proxy.client();
    let transactions = |client: &mut Client, count: usize| {
        let plain = ["MULTI", "INCR a", "INCR {a}x", "EXEC"].repeat(count * 9 / 10);
        let watched = ["WATCH b", "GET b", "MULTI", "INCR b", "EXEC"].repeat(count / 10);
        client.pipeline(plain.into_iter().chain(watched));
    };
    transactions(&mut client, 10);
    let opened = client.info("proxy_links_opened");
    transactions(&mut client, 10_000);
    client.check("MGET a {a}x b", ["9009", "9009", "1001"]);
    assert_eq!(client.info("proxy_links_opened"), opened);
}

#[test]
fn a_transaction_fails_as_on_one_server() {
    let (_cluster, proxy) = proxied(3, 0);
    let mut client = proxy.client();
    client.ok("WATCH a");
    proxy.client().ok("SET a other");
    assert_eq!(client.pipeline(["MULTI", "SET a mine", "EXEC"])[2], NIL);
    assert!(client.pipeline(["MULTI", "SET a mine", "GET", "EXEC"])[3].is_error("EXECABORT"));
    assert!(client.pipeline(["MULTI", "SET a mine", "SET b mine", "EXEC"])[3].is_error("CROSSSLOT"));
    client.fails("EXEC", "ERR EXEC without MULTI");
    client.check("GET a", "other");
}

#[test]
fn one_shard_can_span_slots() {
    let cluster = Cluster::plan(1, 1).sentinels(1).start();
    let proxy = cluster.proxy().set("allow-cross-slot", "yes").start();
    let mut client = proxy.client();
    client.ok("WATCH a b");
    assert_eq!(client.pipeline(["MULTI", "RPUSH a x", "LMOVE a b LEFT LEFT", "EXEC"])[3][1], "x");
    client.check("BLPOP a b 0", ["b", "x"]);
    cluster.nodes[0].client().fails("RENAME a b", "CROSSSLOT");

    let former_master = &cluster.nodes[cluster.master_of("a")];
    client.send("BLPOP a b 0");
    former_master.wait_for_info("blocked_clients", 1);
    crate::switch_master(&cluster, "a");
    proxy.client().check("RPUSH b y", 1);
    assert_eq!(client.read(), ["b", "y"]);
    let mut link = former_master.client();
    link.ok(format!("PROXY HELLO {} CROSSSLOT", former_master.call("CLUSTER MYID").text()));
    link.fails("RENAME a b", "NOTRUN MOVED");
}

#[test]
fn a_script_is_given_to_a_node_that_lacks_it() {
    let (cluster, proxy) = proxied(3, 0);
    let mut client = proxy.client();
    let sha = client.run(["SCRIPT", "LOAD", "return redis.call('INCR', KEYS[1])"]).text();
    assert_eq!(cluster.call("b", "SCRIPT FLUSH"), "OK");
    let replies = client.pipeline([format!("EVALSHA {sha} 1 b"), "INCR b".to_owned()]);
    assert_eq!((replies[0].int(), replies[1].int()), (1, 2));
    client.ok("SCRIPT FLUSH");
    client.fails(format!("EVALSHA {sha} 1 b"), "NOSCRIPT");
}

#[test]
fn a_script_that_has_run_is_not_repeated_for_its_error() {
    let (_cluster, proxy) = proxied(1, 0);
    let mut client = proxy.client();
    client.fails(
        ["EVAL", "redis.call('INCR', KEYS[1]) return redis.error_reply('TRYAGAIN x')", "1", "a"],
        "TRYAGAIN",
    );
    client.check("GET a", "1");
}

#[test]
fn a_scan_misses_nothing_across_proxies_moves_and_failovers() {
    let (cluster, proxy) = proxied(3, 1);
    let proxies = [proxy, cluster.proxy().start()];
    let keys: BTreeSet<String> = (0..600)
        .map(|index| if index < 300 { format!("{{b}}{index}") } else { format!("key:{index}") })
        .collect();
    proxies[0].client().pipeline(keys.iter().map(|key| format!("SET {key} 1")));
    let (mut cursor, mut seen, mut stage, mut open) = ("0".to_owned(), BTreeSet::new(), 0, None);
    for step in 0.. {
        let page = proxies[step % 2].call(["SCAN", &cursor, "COUNT", "20"]);
        cursor = page[0].text();
        seen.extend(page[1].texts());
        // Each upheaval comes while the cursor is inside the crowded slot.
        if page[1].texts().last().is_some_and(|key| key.starts_with("{b}")) {
            stage += 1;
            let target = cluster.master_of("a");
            match stage {
                2 => crate::switch_master(&cluster, "b"),
                5 => {
                    migrate_keys(&cluster, *open.insert(open_slot(&cluster, "b", target)), target, 150);
                }
                14 => finish_move(&cluster, open.unwrap(), target),
                _ => {}
            }
        }
        if cursor == "0" {
            break;
        }
    }
    assert!(stage >= 14);
    assert_eq!(seen, keys);
}

#[test]
fn reads_can_go_to_replicas_and_wait_counts_them() {
    let (cluster, proxy) = proxied(1, 1);
    let mut client = proxy.client();
    client.ok("SET a 1");
    client.check("WAIT 1 0", 1);
    client.ok("READONLY");
    client.wait_for("GET a", "1");
    assert_ne!(cluster.nodes[cluster.replica_of("a")].info("keyspace_hits"), "0");
    assert_eq!(client.pipeline(["SET a 2", "GET a"])[1], "2");
}
