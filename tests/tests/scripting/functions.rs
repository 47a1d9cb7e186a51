use picket_tests::{Launch, Server};

use crate::library;

#[test]
fn a_library_is_loaded_listed_replaced_and_deleted() {
    let node = Server::node();
    let mut client = node.client();
    let first = library("get", "'no-writes'", "return {keys[1], args[1]}");
    client.check(["FUNCTION", "LOAD", &first], "get");
    client.check("FCALL_RO get 1 k a", ["k", "a"]);
    let listed = client.run("FUNCTION LIST LIBRARYNAME g* WITHCODE");
    assert_eq!(listed[0].field("library_code").text(), first);
    assert_eq!(listed[0].field("functions")[0].field("flags").texts(), ["no-writes"]);

    let second = library("get", "", "return 2");
    client.fails(["FUNCTION", "LOAD", &second], "ERR Library 'get' already exists");
    client.check(["FUNCTION", "LOAD", "REPLACE", &second], "get");
    client.fails("FCALL_RO get 0", "ERR Can not execute a script with write flag");
    client.ok("FLUSHALL");
    client.check("FCALL get 0", 2);
    client.ok("FUNCTION DELETE get");
    client.fails("FCALL get 0", "ERR Function not found");
}

#[test]
fn a_dump_is_restored_whole_or_not_at_all() {
    let node = Server::node();
    let mut client = node.client();
    for name in ["a", "b"] {
        client.run(["FUNCTION", "LOAD", &library(name, "", "return 'old'")]);
    }
    let dump = client.run("FUNCTION DUMP");
    client.ok("FUNCTION FLUSH");
    client.run(["FUNCTION", "LOAD", &library("b", "", "return 'new'")]);
    client.fails([b"FUNCTION", &b"RESTORE"[..], dump.bytes()], "ERR Library b already exists");
    client.fails([b"FUNCTION", &b"RESTORE"[..], &dump.bytes()[1..]], "ERR DUMP payload version or checksum");
    client.fails("FCALL a 0", "ERR Function not found");
    client.ok([b"FUNCTION", &b"RESTORE"[..], dump.bytes(), b"REPLACE"]);
    assert_eq!(client.pipeline(["FCALL a 0", "FCALL b 0"]), ["old", "old"]);
}

#[test]
fn libraries_and_their_writes_survive_a_restart() {
    for append_only in ["yes", "no"] {
        let mut node = Launch::node().set("appendonly", append_only).set("appendfsync", "always").start();
        let mut client = node.client();
        let body = "redis.call('sadd', 'set', 1, 2, 3, 4) return redis.call('spop', 'set')";
        client.run(["FUNCTION", "LOAD", &library("draw", "", body)]);
        client.run("FCALL draw 0");
        let left = client.run("SMEMBERS set").sorted();
        if append_only == "no" {
            client.ok("SAVE");
        }
        node.restart();
        node.wait_for_info("loading", 0);
        assert_eq!(node.call("SMEMBERS set").sorted(), left);
        node.client().run("FCALL draw 0");
    }
}
