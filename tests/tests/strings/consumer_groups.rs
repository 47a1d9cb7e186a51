use picket_tests::{Client, NIL, Server};

use crate::streams::{fill, ids};

/// A stream of five entries, of which the consumer `first` has been handed three.
fn with_pending(node: &Server) -> Client {
    let mut client = node.client();
    fill(&mut client, 5);
    client.ok("XGROUP CREATE s g 0");
    client.run("XREADGROUP GROUP g first COUNT 3 STREAMS s >");
    client
}

#[test]
fn entries_stay_pending_until_acknowledged() {
    let node = Server::node();
    let mut client = with_pending(&node);
    client.shows("XREADGROUP GROUP g second COUNT 1 STREAMS s >", r#"[["s", [["4-0", ["n", "4"]]]]]"#);
    client.fails("XACK s g 1 nonsense", "ERR Invalid stream ID");
    client.check("XACK s g 1 1 5", 1);
    client.shows("XPENDING s g", r#"[3, "2-0", "4-0", [["first", "2"], ["second", "1"]]]"#);
    assert_eq!(client.run("XINFO GROUPS s")[0].field("lag").int(), 1);

    client.check("XDEL s 2", 1);
    client.shows("XREADGROUP GROUP g first STREAMS s 0", r#"[["s", [["2-0", nil], ["3-0", ["n", "3"]]]]]"#);
    assert_eq!(client.run("XPENDING s g 3 3 1 first")[0][3], 2);
    client.check("XGROUP DELCONSUMER s g first", 2);
    client.run("XREADGROUP GROUP g second NOACK STREAMS s >");
    assert_eq!(ids(&mut client, "XPENDING s g - + 10"), ["4-0"]);
    client.check("XREADGROUP GROUP g second STREAMS s >", NIL);
}

#[test]
fn lag_is_unknown_while_a_deleted_entry_lies_ahead() {
    let node = Server::node();
    let mut client = with_pending(&node);
    client.check("XDEL s 4", 1);
    assert_eq!(*client.run("XINFO GROUPS s")[0].field("lag"), NIL);
    client.run("XREADGROUP GROUP g first STREAMS s >");
    assert_eq!(client.run("XINFO GROUPS s")[0].field("lag").int(), 0);
}

#[test]
fn only_idle_entries_are_claimed() {
    let node = Server::node();
    let mut client = with_pending(&node);
    client.shows("XCLAIM s g second 3600000 1 2 3", "[]");
    client.check("XCLAIM s g first 0 1 3 IDLE 7200000 JUSTID", ["1-0", "3-0"]);
    client.check("XDEL s 2", 1);
    client.shows("XAUTOCLAIM s g second 3600000 - COUNT 2 JUSTID", r#"["3-0", ["1-0"], ["2-0"]]"#);
    client.shows("XAUTOCLAIM s g second 3600000 3-0", r#"["0-0", [["3-0", ["n", "3"]]], []]"#);
    client.shows("XPENDING s g", r#"[2, "1-0", "3-0", [["second", "2"]]]"#);
}

#[test]
fn blocked_consumers_are_served_in_turn() {
    let node = Server::node();
    let mut client = node.client();
    client.ok("XGROUP CREATE s g $ MKSTREAM");
    let mut consumers = [1, 2].map(|turn| {
        let mut consumer = node.client();
        consumer.send(format!("XREADGROUP GROUP g consumer{turn} BLOCK 0 STREAMS s >"));
        node.wait_for_info("blocked_clients", turn);
        consumer
    });
    for (consumer, id) in consumers.iter_mut().zip(["1-0", "2-0"]) {
        client.check(format!("XADD s {id} a b"), id);
        assert_eq!(consumer.read()[0][1][0][0], id);
    }
}

#[test]
fn a_blocked_consumer_learns_that_its_group_is_gone() {
    let node = Server::node();
    let (mut client, mut consumer) = (node.client(), node.client());
    for (command, error) in [
        ("XGROUP DESTROY s g", "NOGROUP"),
        ("DEL s", "NOGROUP"),
        ("FLUSHALL", "NOGROUP"),
        ("SET s text", "WRONGTYPE"),
    ] {
        client.ok("XGROUP CREATE s g $ MKSTREAM");
        consumer.send("XREADGROUP GROUP g c BLOCK 0 STREAMS s >");
        node.wait_for_info("blocked_clients", 1);
        client.run(command);
        assert!(consumer.read().is_error(error), "{command}");
    }
}
