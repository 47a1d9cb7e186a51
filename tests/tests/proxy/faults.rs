use std::sync::atomic::{AtomicBool, AtomicI64, Ordering::Relaxed};

use picket_tests::{Cluster, Server, wait_until};

use crate::{move_slot, proxied, switch_master};

/// Increments one key in pipelines while `upheaval` runs. Gives how many outcomes were unknown.
fn count_through(proxy: &Server, upheaval: impl FnOnce(&dyn Fn())) -> i64 {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (stop, latest) = (AtomicBool::new(false), AtomicI64::new(0));
    std::thread::scope(|scope| {
        let writer = scope.spawn(|| {
            let (mut client, mut unknown, mut unknown_since_latest) = (proxy.client(), 0, 0);
            while !stop.load(Relaxed) {
                for reply in client.pipeline(["INCR a"; 8]) {
                    if reply.is_error("UNCERTAIN") {
                        (unknown, unknown_since_latest) = (unknown + 1, unknown_since_latest + 1);
                        continue;
                    }
                    // A lower value is a lost or overtaken write, and a higher one a repeated write.
                    let step = reply.int() - latest.swap(reply.int(), Relaxed);
                    assert!(
                        (1..=1 + std::mem::take(&mut unknown_since_latest)).contains(&step),
                        "{reply:?} is {step} on"
                    );
                }
            }
            unknown
        });
        let stop = Stop(&stop);
        upheaval(&|| {
            let goal = latest.load(Relaxed) + 100;
            wait_until("the writer goes on", || latest.load(Relaxed) > goal || writer.is_finished());
        });
        drop(stop);
        writer.join().unwrap()
    })
}

#[test]
fn planned_switches_and_moves_go_unseen() {
    let (cluster, proxy) = proxied(2, 1);
    let unknown = count_through(&proxy, |progress| {
        for elsewhere in ["b", "x"] {
            progress();
            switch_master(&cluster, "a");
            progress();
            move_slot(&cluster, "a", cluster.master_of(elsewhere));
        }
        progress();
    });
    assert_eq!(unknown, 0);
}

#[test]
fn no_increment_is_lost_or_repeated_when_masters_die() {
    let (mut cluster, proxy) = proxied(2, 1);
    count_through(&proxy, |progress| {
        for elsewhere in ["b", "x"] {
            progress();
            let master = cluster.master_of("a");
            cluster.nodes[master].kill();
            progress();
            cluster.nodes[master].respawn();
            cluster.wait_until_healthy();
            move_slot(&cluster, "a", cluster.master_of(elsewhere));
        }
        let master = cluster.master_of("a");
        cluster.nodes[master].freeze();
        progress();
    });
}

#[test]
fn a_dead_shard_fails_its_requests_in_time_and_spares_the_others() {
    let mut cluster =
        Cluster::plan(2, 0).sentinels(1).node_set("cluster-require-full-coverage", "no").start();
    let proxy = cluster.proxy().set("failover-timeout", 300).start();
    let (mut client, master) = (proxy.client(), cluster.master_of("a"));
    client.ok("SET b 1");
    cluster.nodes[master].kill();
    let replies = client.pipeline(["GET a", "GET b"]);
    assert!(replies[0].is_error("CLUSTERDOWN"));
    assert_eq!(replies[1], "1");
    client.fails("MSET a 2 b 2", "UNCERTAIN");
}

#[test]
fn a_blocked_move_is_not_repeated_when_its_master_dies() {
    let (mut cluster, proxy) = proxied(1, 0);
    let mut waiter = proxy.client();
    waiter.send("BLMOVE a {a}taken LEFT LEFT 0");
    cluster.nodes[0].wait_for_info("blocked_clients", 1);
    cluster.nodes[0].kill();
    assert!(waiter.read().is_error("UNCERTAIN"));
}

#[test]
fn the_proxy_serves_on_without_sentinels() {
    let (mut cluster, proxy) = proxied(2, 0);
    proxy.client().ok("MSET a 1 b 2");
    cluster.sentinels[0].kill();
    proxy.client3().check("MGET a b", ["1", "2"]);
}
