use picket_tests::{Launch, Server};

use crate::in_both_modes;

#[test]
fn each_kind_of_subscription_gets_its_messages() {
    in_both_modes(Launch::node, |node| {
        let (mut listener, mut speaker) = (node.client(), node.client());
        listener.pipeline(["SUBSCRIBE news", "PSUBSCRIBE n*", "SSUBSCRIBE news"]);
        speaker.check("PUBLISH news a", 2);
        speaker.check("SPUBLISH news b", 1);
        assert_eq!(listener.read(), ["message", "news", "a"]);
        assert_eq!(listener.read(), ["pmessage", "n*", "news", "a"]);
        assert_eq!(listener.read(), ["smessage", "news", "b"]);
        listener.fails("GET a", "ERR Can't execute 'get'");
        drop(listener);
        speaker.wait_for("PUBLISH news c", 0);
    });
}

#[test]
fn a_message_to_oneself_follows_the_reply() {
    let node = Server::node();
    let mut client = node.client3();
    client.call("SUBSCRIBE news");
    client.send("PUBLISH news a");
    client.receives_raw(":1\r\n>3\r\n$7\r\nmessage\r\n");
}

#[test]
fn expiry_is_announced() {
    let node = Launch::node().set("notify-keyspace-events", "Ex").start();
    let mut listener = node.client();
    listener.call("SUBSCRIBE __keyevent@0__:expired");
    node.client().ok("SET a 1 PX 1");
    assert_eq!(listener.read(), ["message", "__keyevent@0__:expired", "a"]);
}
