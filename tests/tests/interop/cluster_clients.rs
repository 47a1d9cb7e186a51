//! Stock cluster clients work with their default options.

use std::process::Command;

use picket_tests::{Cluster, installed, pytest, redis_cli, run};
use redis::Commands;

#[test]
fn redis_cli_follows_redirects_and_finds_the_cluster_sound() {
    let cluster = Cluster::start(3, 1);
    for (index, key) in ["a", "b", "c"].into_iter().enumerate() {
        assert_eq!(redis_cli(&cluster.nodes[index], &["-c", "SET", key, key]).trim(), "OK");
        assert_eq!(redis_cli(&cluster.nodes[index + 3], &["-c", "GET", key]).trim(), key);
    }
    let report = redis_cli(&cluster.nodes[0], &["--cluster", "check", &cluster.nodes[0].addr()]);
    for line in
        ["3 keys in 3 masters", "All nodes agree about slots configuration", "All 16384 slots covered"]
    {
        assert!(report.contains(line), "{report}");
    }
}

#[test]
fn redis_benchmark_loads_every_shard() {
    let cluster = Cluster::start(3, 1);
    let mut benchmark = Command::new(installed("redis-benchmark"));
    benchmark.args(["--cluster", "-n", "500", "-q", "-p", &cluster.nodes[0].port().to_string()]);
    let outcome = run(&mut benchmark);
    assert!(!outcome.stderr.contains("WARN") && !outcome.stderr.contains("ERR"), "{}", outcome.stderr);
    assert!(outcome.success().contains("MSET (10 keys)"));
    for master in cluster.masters() {
        assert_ne!(cluster.nodes[master].call("DBSIZE"), 0);
    }
}

#[test]
fn the_redis_crate_routes_splits_and_fans_out() {
    let cluster = Cluster::start(3, 1);
    let mut client = cluster.stock_client();
    let () = client.mset(&[("a", 1), ("b", 2), ("c", 3)]).unwrap();
    assert_eq!(client.mget::<_, Vec<i64>>(&["a", "b", "c"]).unwrap(), [1, 2, 3]);
    assert_eq!(redis::cmd("DBSIZE").query::<i64>(&mut client).unwrap(), 3);
}

#[test]
fn python_cluster_clients() {
    let cluster = Cluster::start(3, 1);
    pytest("test_cluster_clients.py", &[("node", &cluster.nodes[0])]);
}

#[test]
fn redis_py_follows_a_failover() {
    let cluster = Cluster::plan(3, 1).sentinel_set("down-after-milliseconds", 3000).start();
    pytest("test_cluster_failover.py", &[("node", &cluster.nodes[0])]);
}
