use picket_tests::{Client, NIL, Server, Value};

fn exec(client: &mut Client, commands: &[&str]) -> Value {
    client.pipeline(["MULTI"].iter().chain(commands).chain(&["EXEC"]).copied()).pop().unwrap()
}

#[test]
fn an_error_while_running_spares_the_other_commands() {
    let node = Server::node();
    let replies = exec(&mut node.client(), &["SET a x", "INCR a", "BLPOP none 0", "GET a"]);
    assert!(replies[1].is_error("ERR value is not an integer"));
    assert_eq!(replies[2], NIL);
    assert_eq!(replies[3], "x");
}

#[test]
fn an_error_while_queueing_runs_nothing() {
    let node = Server::node();
    assert!(exec(&mut node.client(), &["SET a 1", "GET"]).is_error("EXECABORT"));
    node.client().check("GET a", NIL);
}

#[test]
fn watch_sees_every_kind_of_change_and_no_other() {
    let node = Server::node();
    let (mut watcher, mut other) = (node.client(), node.client());
    let cases = [
        ("SET a 2", true),
        ("DEL a", true),
        ("PEXPIRE a 100000", true),
        ("RENAME a b", true),
        ("FLUSHALL", true),
        ("SWAPDB 0 1", true),
        ("SET absent 1", true),
        ("SET b 1", false),
        ("SET a 2 NX", false),
        ("DEL absent", false),
    ];
    for (change, aborts) in cases {
        other.pipeline(["FLUSHALL", "SET a 1"]);
        watcher.ok("WATCH a absent");
        other.run(change);
        assert_eq!(exec(&mut watcher, &["PING"]) == NIL, aborts, "{change}");
    }
    assert_eq!(node.info("total_watched_keys"), "0");
}
