use picket_tests::{Client, Cluster, NIL, wait_until};

use crate::{move_slot, proxied, switch_master};

fn wait_until_blocked(cluster: &Cluster, key: &str) {
    wait_until("the client blocks on the master", || {
        cluster.nodes[cluster.master_of(key)].info("blocked_clients") == "1"
    });
}

#[test]
fn a_blocked_client_follows_its_slot() {
    let (mut cluster, proxy) = proxied(2, 1);
    let mut waiter = proxy.client();
    waiter.check("BLPOP a 0.01", NIL);
    waiter.send("BLPOP a 600");
    wait_until_blocked(&cluster, "a");
    switch_master(&cluster, "a");
    wait_until_blocked(&cluster, "a");
    move_slot(&cluster, "a", cluster.master_of("b"));
    wait_until_blocked(&cluster, "a");
    let master = cluster.master_of("a");
    cluster.nodes[master].kill();
    cluster.wait_until_serving();
    proxy.client().check("RPUSH a job", 1);
    assert_eq!(waiter.read(), ["a", "job"]);
}

#[test]
fn a_blocked_client_that_leaves_or_is_released_takes_nothing() {
    let (cluster, proxy) = proxied(1, 0);
    let mut waiter = proxy.client();
    let id = waiter.run("CLIENT ID").int();
    waiter.send("XREAD BLOCK 0 STREAMS a $");
    proxy.client().wait_for(format!("CLIENT UNBLOCK {id}"), 1);
    assert_eq!(waiter.read(), NIL);
    cluster.nodes[0].wait_for_info("blocked_clients", 0);
    waiter.send("BLPOP a 0");
    wait_until_blocked(&cluster, "a");
    drop(waiter);
    cluster.nodes[0].wait_for_info("blocked_clients", 0);
}

/// Nothing else has come, since the next thing read is the answer to this.
fn assert_quiet(listener: &mut Client) {
    listener.check("PING", ["pong", ""]);
}

#[test]
fn each_message_arrives_once_also_after_a_failover() {
    let (mut cluster, proxy) = proxied(3, 1);
    let (mut listener, mut speaker) = (proxy.client(), proxy.client());
    let confirmations = listener.pipeline(["SUBSCRIBE a", "PSUBSCRIBE [b]", "SSUBSCRIBE {a}s"]);
    assert_eq!(confirmations.iter().map(|confirmation| confirmation[2].int()).collect::<Vec<_>>(), [1, 2, 1]);
    listener.fails("GET a", "ERR Can't execute 'get'");
    for round in ["before", "after"] {
        for (command, channel) in [("PUBLISH", "a"), ("PUBLISH", "b"), ("SPUBLISH", "{a}s")] {
            speaker.wait_for([command, channel, round], 1);
            // A try that found no subscriber on its own node may still have reached it on another.
            while listener.read().texts().iter().rev().take(2).ne([round, channel]) {}
        }
        if round == "before" {
            assert_quiet(&mut listener);
            let master = cluster.master_of("a");
            cluster.nodes[master].kill();
            cluster.wait_until_serving();
        }
    }
}

#[test]
fn keyspace_events_come_from_every_shard() {
    let cluster = Cluster::plan(3, 0).sentinels(1).node_set("notify-keyspace-events", "E$").start();
    let proxy = cluster.proxy().start();
    let mut listener = proxy.client();
    listener.call("SUBSCRIBE __keyevent@0__:set");
    for key in ["a", "b", "c"] {
        proxy.client().ok(["SET", key, "1"]);
        assert_eq!(listener.read()[2], key);
    }
    assert_quiet(&mut listener);
    assert_eq!(listener.call("UNSUBSCRIBE")[2], 0);
    listener.check("GET a", "1");
}

#[test]
fn caches_are_invalidated_from_every_shard() {
    let (_cluster, proxy) = proxied(3, 0);
    let (mut cache, mut broadcast, mut old, mut inbox) =
        (proxy.client3(), proxy.client3(), proxy.client(), proxy.client());
    cache.fails("CLIENT TRACKING ON PREFIX a", "ERR PREFIX option requires BCAST");
    cache.pipeline(["CLIENT TRACKING ON OPTIN", "GET c", "CLIENT CACHING YES", "MGET a b"]);
    broadcast.ok("CLIENT TRACKING ON BCAST");
    old.ok(format!("CLIENT TRACKING ON REDIRECT {}", inbox.run("CLIENT ID").int()));
    inbox.call("SUBSCRIBE __redis__:invalidate");
    old.check("GET c", NIL);
    for key in ["c", "a", "b"] {
        proxy.client().ok(["SET", key, "1"]);
        assert_eq!(broadcast.read()[1], [key]);
        assert_eq!(if key == "c" { inbox.read()[2].clone() } else { cache.read()[1].clone() }, [key]);
    }
}
