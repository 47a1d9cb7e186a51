//! redis-py's `Sentinel` client, across the failover of a monitored master.

use picket_tests::{Launch, Monitored, Peer, pytest};

fn redis_py_follows_a_failover(server: impl Fn() -> Launch) {
    let mut set = Monitored::start(server, "");
    pytest("test_sentinel.py", &[("sentinel", &set.sentinels[0])]);
    let master = set.successor_of(0);
    set.servers[0].restart();
    set.servers[0].wait_for_info("master_port", set.servers[master].port());
}

#[test]
fn redis_py_follows_a_failover_of_picket() {
    redis_py_follows_a_failover(Launch::node);
}

#[test]
fn redis_py_follows_a_failover_of_redis() {
    redis_py_follows_a_failover(|| Launch::peer(Peer::Redis8).set("repl-diskless-sync-delay", 0));
}
