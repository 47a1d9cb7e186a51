use picket_tests::{Launch, Server};

#[test]
fn calls_and_errors_are_counted() {
    let node = Server::node();
    let mut client = node.client();
    client.pipeline(["CONFIG RESETSTAT", "SET a x", "INCR a", "INCR"]);
    let info = client.run("INFO commandstats errorstats").text();
    let line = info.lines().find(|line| line.starts_with("cmdstat_incr:calls=1,")).unwrap();
    assert!(
        line.ends_with("rejected_calls=1,failed_calls=1") && info.contains("errorstat_ERR:count=2"),
        "{info}"
    );
}

#[test]
fn monitor_quotes_what_it_shows() {
    let node = Server::node();
    let mut monitor = node.client();
    monitor.ok("MONITOR");
    node.client().ok(["SET", "a", "x\r\n+forged"]);
    assert!(monitor.read().text().ends_with(r#"] "SET" "a" "x\r\n+forged""#));
}

#[test]
fn a_slow_command_is_logged() {
    let node = Launch::node().set("enable-debug-command", "yes").set("latency-monitor-threshold", 20).start();
    let mut client = node.client();
    client.ok("DEBUG SLEEP 0.03");
    assert!(client.run("SLOWLOG GET").items().iter().any(|entry| entry[3] == ["DEBUG", "SLEEP", "0.03"]));
    assert!(client.run("LATENCY HISTORY command")[0][1].int() >= 30);
}

#[test]
fn a_client_cannot_forge_a_log_line() {
    for format in ["text", "json"] {
        let node = Launch::node().set("enable-debug-command", "yes").set("log-format", format).start();
        node.client().ok(["DEBUG", "LOG", "a\nforged"]);
        node.wait_for_log(r"a\nforged");
    }
}
