use picket_tests::{Client, Launch, Server, ToCommand, wait_until};

use crate::{eval, library};

fn impatient_node() -> Server {
    Launch::node().set("busy-reply-threshold", 1).start()
}

/// Returns the client whose command is running.
fn keep_busy(node: &Server, observer: &mut Client, command: impl ToCommand) -> Client {
    let mut runner = node.client();
    runner.send(command);
    wait_until("the node is busy", || observer.call("PING").is_error("BUSY"));
    runner
}

#[test]
fn a_killed_script_leaves_its_connection_in_order() {
    let node = impatient_node();
    let mut client = node.client();
    let mut runner =
        keep_busy(&node, &mut client, eval("while true do pcall(redis.call, 'get', 'k') end", "0"));
    runner.send("ECHO next");
    client.fails("FUNCTION KILL", "BUSY");
    Client::connect(&node.addr()).ok("SCRIPT KILL");
    assert!(runner.read().is_error("ERR Script killed by user"));
    assert_eq!(runner.read(), "next");
    client.fails("SCRIPT KILL", "NOTBUSY");
}

#[test]
fn a_running_function_is_described_and_killed() {
    let node = impatient_node();
    let mut client = node.client();
    client.run(["FUNCTION", "LOAD", &library("spin", "", "while true do end")]);
    let mut runner = keep_busy(&node, &mut client, "FCALL spin 0 x");
    let stats = client.run("FUNCTION STATS");
    assert_eq!(stats.field("running_script").field("command").texts(), ["FCALL", "spin", "0", "x"]);
    client.fails("SCRIPT KILL", "BUSY");
    client.ok("FUNCTION KILL");
    assert!(runner.read().is_error("ERR Script killed by user"));
}

#[test]
fn only_a_shutdown_stops_a_script_that_has_written() {
    let node = impatient_node();
    let mut client = node.client();
    let mut runner =
        keep_busy(&node, &mut client, eval("redis.call('set', 'k', 'v') while true do end", "0"));
    client.fails("SCRIPT KILL", "UNKILLABLE");
    client.fails("GET k", "BUSY");
    client.send("SHUTDOWN NOSAVE");
    assert_eq!(runner.wait_for_close(), b"");
}

#[test]
fn a_script_outlives_its_client() {
    let node = impatient_node();
    let mut client = node.client();
    drop(keep_busy(&node, &mut client, eval("while true do redis.call('ping') end", "0")));
    client.fails("PING", "BUSY");
    client.ok("SCRIPT KILL");
    client.wait_for("PING", "PONG");
}
