//! A large string is shared with the request that brought it and the replies that carry it. None may show that.

use picket_tests::{Launch, Server};

use crate::in_both_modes;

const MB: usize = 1 << 20;

/// Text in which a byte out of place shows.
fn text(len: usize, salt: usize) -> String {
    (0..len).map(|index| char::from(b'a' + ((index + salt) % 23) as u8)).collect()
}

fn round_trips(node: &Server) {
    let mut client = node.client();
    for len in [16 * 1024 - 1, 16 * 1024, 33_000, MB, 7 * MB] {
        let (first, second) = (text(len, 0), text(len + 1, 1));
        let replies = client.pipeline([
            vec!["SET", "a", &first, "EX", "1000"],
            vec!["GET", "a"],
            vec!["MSET", "a", &second, "b", &first],
            vec!["MGET", "a", "missing", "b", "a"],
            vec!["SET", "a", &first, "GET"],
            vec!["MULTI"],
            vec!["GET", "a"],
            vec!["APPEND", "a", "!"],
            vec!["GETDEL", "a"],
            vec!["EXEC"],
            vec!["EVAL", "return redis.call('GET', 'b')", "0"],
            vec!["CLIENT", "REPLY", "ON"],
        ]);
        let (many, queued) = (replies[3].items(), replies[9].items());
        let firsts = [&replies[1], &many[2], &queued[0], &replies[10]];
        assert!(firsts.into_iter().all(|reply| *reply == first), "{len}");
        assert!([&many[0], &many[3], &replies[4]].into_iter().all(|reply| *reply == second), "{len}");
        assert!(queued[2] == format!("{first}!") && replies[11] == "OK", "{len}");
    }
}

#[test]
fn replies_are_whole_and_in_order() {
    in_both_modes(Launch::node, round_trips);
}

#[test]
fn so_are_those_that_wait_for_the_disk() {
    in_both_modes(|| Launch::node().set("appendonly", "yes").set("appendfsync", "always"), round_trips);
}

#[test]
fn a_write_leaves_an_unread_reply_as_it_was() {
    in_both_modes(Launch::node, |node| {
        let (mut writer, value) = (node.client(), text(12 * MB, 0));
        for write in ["SETRANGE key 12000000 changed", "SET key short", "FLUSHALL"] {
            writer.ok(["SET", "key", &value]);
            let (mut reader, hits) = (node.client(), writer.info_number("keyspace_hits"));
            reader.send("GET key");
            node.wait_for_info("keyspace_hits", hits + 1);
            writer.run(write);
            assert!(reader.read() == value, "after {write}");
        }
    });
}

#[test]
fn a_skipped_reply_is_not_sent() {
    let node = Server::node();
    let mut client = node.client();
    client.ok(["SET", "key", &text(MB, 0)]);
    client.send("CLIENT REPLY SKIP");
    client.send("GET key");
    client.check("PING", "PONG");
}

#[test]
fn a_string_keeps_no_more_memory_than_its_own() {
    let node = Server::node();
    let (mut client, value) = (node.client(), text(MB - 1000, 0));
    let before = client.info_number("used_memory");
    for index in 0..10 {
        client.ok(["SET", &format!("alone:{index}"), &value]);
        client.ok(["MSET", &format!("kept:{index}"), &value, "dropped", &value]);
    }
    client.run("DEL dropped");
    picket_tests::wait_until("only the strings are held", || {
        client.info_number("used_memory") - before < 22 * MB as u64
    });
}

#[test]
fn unread_replies_count_towards_the_output_limit() {
    let node = Launch::node().set("client-output-buffer-limit", "normal 20mb 0 0").start();
    let mut client = node.client();
    client.ok(["SET", "key", &text(MB, 0)]);
    client.send(format!("MGET{}", " key".repeat(50)));
    assert!(client.wait_for_close().is_empty(), "part of a reply that passes the limit was sent");

    let mut client = node.client();
    client.send_raw("GET key\r\n".repeat(50));
    node.wait_for_info("client_output_buffer_limit_disconnections", 2);
}

#[test]
fn a_save_holds_the_strings_of_its_instant() {
    let mut node = Launch::node().set("save", "").start();
    let mut client = node.client();
    let values = [
        ("replaced", text(MB, 0)),
        ("edited", text(MB, 1)),
        ("kept", text(MB, 2)),
        ("less", text(20_000, 3)),
    ];
    values.iter().for_each(|(key, value)| client.ok(["SET", key, value]));
    client.pipeline(["BGSAVE", "SET replaced new", "SETRANGE edited 0 new"]);
    node.wait_for_info("rdb_saves", 1);
    node.restart();
    assert!(values.iter().all(|(key, value)| node.call(["GET", key]) == *value));
}
