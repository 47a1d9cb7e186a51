use picket_tests::{Client, Launch, NIL, Server};

use crate::in_both_modes;

fn blocked(node: &Server, command: &str) -> Client {
    let (mut client, before) = (node.client(), node.client().info_number("blocked_clients"));
    client.send(command);
    node.wait_for_info("blocked_clients", before + 1);
    client
}

#[test]
fn waiters_are_served_in_the_order_that_they_came() {
    in_both_modes(Launch::node, |node| {
        let mut waiters = [0, 1, 2].map(|_| blocked(node, "BLPOP jobs 0"));
        node.client().check("RPUSH jobs a b c", 3);
        assert_eq!(waiters.each_mut().map(|waiter| waiter.read().texts()[1].clone()), ["a", "b", "c"]);
    });
}

#[test]
fn requests_behind_a_blocked_one_wait_their_turn() {
    in_both_modes(Launch::node, |node| {
        let mut client = blocked(node, "BLMOVE from to LEFT LEFT 0");
        client.send("LRANGE to 0 -1");
        node.client().check("RPUSH from a", 1);
        assert_eq!(client.read(), "a");
        assert_eq!(client.read(), ["a"]);
    });
}

#[test]
fn a_wait_ends_by_time_or_by_order() {
    let node = Server::node();
    let mut client = node.client();
    client.check("BLPOP jobs 0.01", NIL);
    let id = client.run("CLIENT ID").int();
    client.send("BZPOPMIN jobs 0");
    node.client().wait_for(format!("CLIENT UNBLOCK {id} ERROR"), 1);
    assert!(client.read().is_error("UNBLOCKED"));
    assert_eq!(node.info("total_blocking_keys"), "0");
}

#[test]
fn a_waiter_that_has_left_takes_nothing() {
    let node = Server::node();
    drop(blocked(&node, "BLPOP jobs 0"));
    node.wait_for_info("blocked_clients", 0);
    node.client().check("RPUSH jobs a", 1);
    node.client().check("LLEN jobs", 1);
}

#[test]
fn a_pause_holds_writes_and_lets_reads_through() {
    let node = Server::node();
    let mut admin = node.client();
    admin.ok("CLIENT PAUSE 600000 WRITE");
    let mut writer = blocked(&node, "SET a 1");
    admin.check("GET a", NIL);
    admin.ok("CLIENT UNPAUSE");
    assert_eq!(writer.read(), "OK");
}
