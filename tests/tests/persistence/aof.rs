use std::fs;

use picket_tests::{Launch, NIL, ToCommand, wait_until};

use crate::{aof_file, file_names, fill, rewrite, wait_for_rewrite, with_aof, write_keys};

#[test]
fn every_type_survives_as_commands_and_as_a_base() {
    let mut node = with_aof("everysec").set("enable-debug-command", "yes").start();
    let check = fill(&mut node.client());
    node.restart();
    check(&node);
    rewrite(&node);
    let parts = ["appendonly.aof.2.base.rdb", "appendonly.aof.2.incr.aof", "appendonly.aof.manifest"];
    assert_eq!(file_names(node.dir().join("appendonlydir")), parts);
    node.client().ok("DEBUG LOADAOF");
    check(&node);
}

#[test]
fn writes_during_a_rewrite_are_applied_once_and_in_their_database() {
    let mut node = with_aof("no").start();
    let mut client = node.client();
    client.ok("SELECT 3");
    write_keys(&mut client, 5000);
    client.pipeline([
        "INCR n",
        "BGREWRITEAOF",
        "INCR n",
        "MULTI",
        "INCR n",
        "BGREWRITEAOF",
        "INCR n",
        "EXEC",
    ]);
    wait_for_rewrite(&node);
    client.run("INCR n");
    node.restart();
    assert_eq!(node.client().pipeline(["SELECT 3", "GET n"])[1], "5");
}

#[test]
fn replay_does_not_expire_a_key_that_was_later_kept() {
    let commands = ["SET kept 1 PXAT 1000", "INCR kept", "PERSIST kept", "SET gone 1 PXAT 1000"];
    let node = with_aof("no").file("appendonly.aof", commands.map(|line| line.encoded()).concat()).start();
    node.client().check("GET kept", "2");
    node.client().check("GET gone", NIL);
    assert!(aof_file(&node, "manifest").exists());
}

#[test]
fn it_is_rewritten_when_it_has_grown() {
    let node = with_aof("everysec").set("auto-aof-rewrite-min-size", "64kb").start();
    let mut client = node.client();
    client.pipeline((0..100).map(|_| format!("SET k {}", "x".repeat(1000))));
    wait_until("it has shrunk", || client.info_number("aof_current_size") < 64 << 10);
}

#[test]
fn turning_it_on_keeps_what_was_there() {
    let mut node = Launch::node().start();
    let mut client = node.client();
    client.pipeline(["SET before 1", "CONFIG SET appendonly yes", "SET during 1"]);
    client.check("WAITAOF 1 0 0", [1, 0]);
    client.pipeline(["CONFIG SET appendonly no", "SET unlogged 1"]);
    client
        .fails("WAITAOF 1 0 0", "ERR WAITAOF cannot be used when numlocal is set but appendonly is disabled");
    node.set("appendonly", "yes");
    node.restart();
    assert_eq!(node.call("KEYS *").sorted(), ["before", "during"]);
}

#[test]
fn a_first_start_with_it_takes_over_the_snapshot() {
    let mut node = Launch::node().start();
    node.client().pipeline(["SET k v", "SAVE"]);
    node.set("appendonly", "yes");
    node.restart();
    fs::remove_file(node.dir().join("dump.rdb")).unwrap();
    node.restart();
    node.client().check("GET k", "v");
}
