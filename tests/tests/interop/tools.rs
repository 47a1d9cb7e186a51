//! The tools that operators point at Redis work unchanged.

use std::process::Command;

use picket_tests::{
    Certificates, Launch, Peer, Port, Process, Server, eventually, http_get, installed, pytest, redis_cli,
    run,
};

fn node_with_one_large_key() -> Server {
    let node = Launch::node().set("maxmemory-policy", "allkeys-lfu").start();
    let mut client = node.client();
    client.pipeline((0..100).map(|i| format!("SET small:{i} x")));
    client.ok(format!("SET large {}", "x".repeat(10_000)));
    client.check("RPUSH queue a b c", 3);
    node
}

#[track_caller]
fn assert_has_line(output: &str, words: &[&str]) {
    let found = output.lines().any(|line| words.iter().all(|word| line.contains(word)));
    assert!(found, "no line has {words:?} in\n{output}");
}

#[test]
fn redis_cli_finds_big_and_hot_keys() {
    let node = node_with_one_large_key();
    let report = redis_cli(&node, &["--bigkeys"]);
    assert_has_line(&report, &["Biggest string found", "large", "10000 bytes"]);
    assert_has_line(&report, &["Biggest   list found", "queue", "3 items"]);
    assert_has_line(&redis_cli(&node, &["--memkeys"]), &["Biggest string found '", "large"]);

    node.client().pipeline((0..2000).map(|_| "GET small:7"));
    let report = redis_cli(&node, &["--hotkeys"]);
    let hottest = report.lines().find(|line| line.starts_with("hot key found with counter"));
    assert_has_line(hottest.unwrap_or(&report), &["small:7"]);
}

#[test]
fn redis_cli_downloads_a_snapshot() {
    let node = node_with_one_large_key();
    let reader = Launch::peer(Peer::Valkey9);
    redis_cli(&node, &["--rdb", reader.dir().join("dump.rdb").to_str().unwrap()]);
    assert_eq!(reader.start().call("DBSIZE"), 102);
}

#[test]
fn redis_cli_speaks_tls() {
    let (certificates, port) = (Certificates::new(), Port::reserve());
    let _node = certificates.apply(Launch::node()).set("tls-port", port.number()).start();
    let mut cli = Command::new(installed("redis-cli"));
    cli.args(["--tls", "-p", &port.number().to_string()]).arg("--cacert").arg(certificates.authority());
    cli.arg("--cert").arg(certificates.certificate()).arg("--key").arg(certificates.key());
    assert_eq!(run(cli.arg("PING")).success().trim(), "PONG");
}

#[test]
fn the_prometheus_exporter_scrapes_a_node() {
    let (node, port) = (node_with_one_large_key(), Port::reserve());
    let mut command = Command::new(installed("redis-exporter"));
    command.args(["-redis.addr", &node.url(), "-web.listen-address", &port.addr()]);
    let _exporter = Process::spawn("the exporter", &mut command);
    let metrics = eventually("the exporter answers", || http_get(&port.addr(), "/metrics", &[])).body;
    for sample in [
        "redis_up 1",
        r#"redis_exporter_last_scrape_error{err=""} 0"#,
        r#"redis_db_keys{db="db0"} 102"#,
        r#"redis_commands_total{cmd="set"} 101"#,
        "redis_memory_used_bytes ",
        "redis_config_maxclients ",
        "redis_slowlog_length ",
    ] {
        assert!(metrics.lines().any(|line| line.starts_with(sample)), "no {sample} in\n{metrics}");
    }
}

#[test]
fn redis_py_caches_on_the_client_side() {
    pytest("test_client_cache.py", &[("node", &Server::node())]);
}
